import type { V1Node } from "@kubernetes/client-node";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import type { Named } from "../../../lib/kubernetes/objects.ts";
import type { Log } from "../../../lib/log.ts";
import type { Config } from "../../config/settings.ts";
import type { Tell } from "../../pods/events.ts";
import type { Runtime } from "../../pods/runtime/runtime.ts";
import type { Volumes } from "../../volumes/assemble.ts";
import type { Api } from "../api/api.ts";

export type Node = Named<V1Node>;

/** What makes an object go when the node does. */
export interface Owner {
  apiVersion: string;
  kind: string;
  name: string;
  uid: string;
}

/** The Node as it was last seen. */
export interface KnownNode {
  readonly node: Node | undefined;
  /** Takes a version from an answer. */
  see(node: Node): void;
}

export interface KeeperParts extends Pick<Volumes, "handshake" | "populator"> {
  api: Api;
  config: Config;
  machine: Machine;
  runtime?: Runtime;
  log: Log;
  tell: Tell;
  /** The Node has been registered, for the first time or anew. */
  onRegistered(): void;
  /** The Node has been read for the first time, or its labels or what it has for pods have changed. */
  onFacts(): void;
}

export const nodePath = ({ name }: Machine): string => `/api/v1/nodes/${name}`;

export const attachedVolumes = (node: V1Node): Map<string, string> =>
  new Map((node.status?.volumesAttached ?? []).map(({ name, devicePath }) => [name, devicePath]));
