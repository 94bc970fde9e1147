import { join } from "node:path";
import type { V1CSIDriverSpec, V1SecretReference } from "@kubernetes/client-node";
import { VolumeError } from "../../lib/errors.ts";
import { type Objects, type Pod, secretValues } from "../../lib/kubernetes/objects.ts";
import type { Layout } from "../host/layout.ts";
import type { Description, Handle, VolumeSpec } from "../plugin.ts";
import type { Use } from "./capability.ts";
import { type CsiPaths, inlineHandle, PLUGIN } from "./paths.ts";

type Secrets = Record<string, string>;

/** All that the calls for one volume need. */
export interface CsiVolume extends Use {
  driver: string;
  id: string;
  /** All that the PersistentVolume lists. The node's calls go by the first. */
  accessModes: string[];
  inline: boolean;
  readOnly: boolean;
  /** The storage itself is to be attached read-only. */
  attachReadOnly: boolean;
  context: Record<string, string>;
  /** What is added to the context when it is published. */
  podContext: Record<string, string>;
  secrets: Record<"attach" | "stage" | "publish", Secrets> & { expand: Secrets | Error };
  /** The agent applies `fsGroup`, unless the driver does. */
  ownable: boolean;
  republish: boolean;
  tokenRequests: NonNullable<V1CSIDriverSpec["tokenRequests"]>;
}

export interface DescribeContext {
  layout: Layout;
  paths: CsiPaths;
  standalone: boolean;
}

function expectMode(driver: string, spec: V1CSIDriverSpec | undefined, mode: "Persistent" | "Ephemeral"): void {
  if ((spec?.volumeLifecycleModes?.length ? spec.volumeLifecycleModes : ["Persistent"]).includes(mode)) return;
  const cause = spec
    ? `the volumeLifecycleModes of CSIDriver "${driver}" do not include ${mode}`
    : `there is no CSIDriver "${driver}" with ${mode} in its volumeLifecycleModes`;
  throw new VolumeError(
    "VolumeLifecycleMode",
    `${mode === "Ephemeral" ? "an inline" : "a persistent"} CSI volume cannot be used: ${cause}`,
  );
}

function expectNoTokens(driver: string, spec: V1CSIDriverSpec | undefined): void {
  if (!spec?.tokenRequests?.length) return;
  const message = `CSIDriver "${driver}" has tokenRequests, and a service account token needs a cluster to issue it`;
  throw new VolumeError("TokenNeedsCluster", message);
}

const podInfo = ({ metadata, spec }: Pod, volume: VolumeSpec): Record<string, string> => ({
  "csi.storage.k8s.io/pod.name": metadata.name,
  "csi.storage.k8s.io/pod.namespace": metadata.namespace,
  "csi.storage.k8s.io/pod.uid": metadata.uid,
  "csi.storage.k8s.io/serviceAccount.name": spec.serviceAccountName ?? "",
  "csi.storage.k8s.io/ephemeral": String(!!volume.inline?.csi),
});

/** For a Secret that matters only if the volume is ever grown. */
function secretOrError(objects: Objects, ref: V1SecretReference | undefined): Secrets | Error {
  try {
    return secretValues(objects, ref);
  } catch (error) {
    return error as Error;
  }
}

export function describeVolume(
  spec: VolumeSpec,
  pod: Pod,
  objects: Objects,
  { layout, paths, standalone }: DescribeContext,
): Description<CsiVolume> {
  const { name, block, persistent } = spec;
  const { uid, namespace } = pod.metadata;
  const own = spec.inline?.csi;
  const source = persistent?.spec.csi;
  const {
    driver = "",
    fsType = "",
    volumeAttributes: context = {},
    readOnly: attachReadOnly = false,
  } = own ?? source ?? {};
  const settings = objects.get("CSIDriver", driver)?.spec;
  expectMode(driver, settings, own ? "Ephemeral" : "Persistent");
  if (standalone) expectNoTokens(driver, settings);

  const id = source?.volumeHandle ?? inlineHandle(uid, name);
  const attach = !own && (settings?.attachRequired ?? true);
  const accessModes = persistent?.spec.accessModes ?? ["ReadWriteOnce"];
  const readOnly = spec.readOnly || attachReadOnly;
  const policy = settings?.fsGroupPolicy ?? "ReadWriteOnceWithFSType";
  const singleNode = accessModes.some((mode) => mode.startsWith("ReadWriteOnce"));
  const secret = (ref: V1SecretReference | undefined): Secrets => secretValues(objects, ref);
  const attachSecret = standalone && attach ? source?.controllerPublishSecretRef : undefined;

  const config: CsiVolume = {
    driver,
    id,
    block,
    fsType,
    context,
    readOnly,
    attachReadOnly,
    inline: !!own,
    accessModes,
    accessMode: accessModes[0] ?? "ReadWriteOnce",
    mountFlags: persistent?.spec.mountOptions ?? [],
    podContext: settings?.podInfoOnMount ? podInfo(pod, spec) : {},
    secrets: {
      attach: secret(attachSecret),
      stage: secret(source?.nodeStageSecretRef),
      publish: secret(own ? { name: own.nodePublishSecretRef?.name, namespace } : source?.nodePublishSecretRef),
      expand: secretOrError(objects, source?.nodeExpandSecretRef),
    },
    ownable: !readOnly && !block && (policy === "File" || (policy !== "None" && fsType !== "" && singleNode)),
    republish: settings?.requiresRepublish ?? false,
    tokenRequests: settings?.tokenRequests ?? [],
  };
  const handle: Handle = { driver, id };
  if (own) handle.inline = "true";
  if (attachSecret) {
    handle.secretName = attachSecret.name;
    handle.secretNamespace = attachSecret.namespace;
  }
  return {
    config,
    handle,
    shared: own
      ? undefined
      : { id: `${driver}^${id}`, attach, path: paths.staging({ block, name, driver, handle: id }) },
    path: block
      ? paths.blockTarget(name, uid)
      : join(layout.volume({ podUid: uid, plugin: PLUGIN, name, block }), "mount"),
    readOnly,
    relabel: !readOnly,
    deletesData: own ? true : undefined,
    summary: own ? `CSI ${driver}, inline` : `CSI ${driver} ${id}`,
    assumption: `assumed that the CSI driver ${driver} is there${attach && !settings ? ", and needs attaching, since it has no CSIDriver" : ""}`,
  };
}
