/** With `--cloud-provider=external`, a cloud controller initializes the Node and owns its addresses. */
import type { V1Node, V1NodeAddress, V1Taint } from "@kubernetes/client-node";
import type { Machine } from "../../../lib/kubernetes/machine.ts";
import type { Config } from "../../config/settings.ts";

const UNINITIALIZED = { key: "node.cloudprovider.kubernetes.io/uninitialized", value: "true", effect: "NoSchedule" };
export const PROVIDED_ADDRESS = "alpha.kubernetes.io/provided-node-ip";

const isExternal = ({ cloudProvider }: Config): boolean => cloudProvider === "external";

/** The taints of a new Node. The controller takes on only a Node that has its taint. */
export function firstTaints(config: Config): V1Taint[] {
  const given = config.taints.some(({ key }) => key === UNINITIALIZED.key);
  return isExternal(config) && !given ? [...config.taints, UNINITIALIZED] : config.taints;
}

/** The annotation that tells the controller of `--node-ip`. */
export function providedAddress(config: Config): string | undefined {
  const given = config.nodeIps.filter((ip) => ip !== "0.0.0.0" && ip !== "::");
  return isExternal(config) && given.length > 0 ? given.join() : undefined;
}

/** The addresses that the node reports. None once a controller may have set them. */
export function addressesToReport(config: Config, machine: Machine, node: V1Node): V1NodeAddress[] | undefined {
  const hostname = { type: "Hostname", address: machine.name };
  if (isExternal(config) && node.status?.addresses?.length) return undefined;
  if (isExternal(config) && config.nodeIps.length === 0) return [hostname];
  return [...machine.addresses.map((address) => ({ type: "InternalIP", address })), hostname];
}

/** The addresses that pods are told of, if a controller has given the Node any: one of each family. */
export function addressesFromCloud(config: Config, node: V1Node): string[] | undefined {
  if (!isExternal(config)) return undefined;
  const ofType = (type: string): string[] =>
    (node.status?.addresses ?? []).filter((it) => it.type === type).map((it) => it.address);
  const [first, ...others] = [...ofType("InternalIP"), ...ofType("ExternalIP")];
  if (first === undefined) return undefined;
  const second = others.find((address) => address.includes(":") !== first.includes(":"));
  return second === undefined ? [first] : [first, second];
}
