/** Provisions with a CSI driver's controller service, as a cluster's external-provisioner would. */
import type { V1SecretReference } from "@kubernetes/client-node";
import { refusal, VolumeError } from "../../../lib/errors.ts";
import { type NodeFacts, type Objects, secretValues } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { capabilityOf } from "../../../plugins/csi/capability.ts";
import { unless } from "../../../plugins/csi/driver.ts";
import type { CsiDrivers, Service } from "../../../plugins/csi/drivers.ts";
import { requestOf } from "../claims/binder.ts";
import type { Order } from "../claims/records.ts";
import type { Made, Provisioner } from "./provisioner.ts";

const PREFIX = "csi.storage.k8s.io/";
const SECRET_USES = [
  "provisioner",
  "controller-publish",
  "node-stage",
  "node-publish",
  "controller-expand",
  "node-expand",
];
/** These are for the provisioner, and do not reach the driver. The last few are for calls that volumelet never makes. */
const OWN_PARAMETERS = [
  "fstype",
  ...["", ...[...SECRET_USES, "controller-modify", "snapshotter"].map((use) => `${use}-`)].flatMap((use) => [
    `${use}secret-name`,
    `${use}secret-namespace`,
  ]),
];

/** Older classes name their Secrets with these, and `Name` or `Namespace` at the end. */
const FORMER_SECRET_KEYS: Record<string, string> = {
  provisioner: "csiProvisionerSecret",
  "controller-publish": "csiControllerPublishSecret",
  "node-stage": "csiNodeStageSecret",
  "node-publish": "csiNodePublishSecret",
};
/** Some drivers tell a provisioned volume from one that was written by hand by this attribute. */
const IDENTITY = "storage.kubernetes.io/csiProvisionerIdentity";

/** The parameters that the driver gets. */
function parametersOf({ name, claim, storageClass, edition }: Order): Record<string, string> {
  const given = Object.entries(storageClass.parameters ?? {}).filter(([key]) => !key.startsWith(PREFIX));
  const parameters = Object.fromEntries(given);
  if (!edition) return parameters;
  parameters[`${PREFIX}pvc/name`] = claim.metadata.name;
  parameters[`${PREFIX}pvc/namespace`] = claim.metadata.namespace;
  parameters[`${PREFIX}pv/name`] = name;
  return parameters;
}

function fsTypeOf({ claim, storageClass, cloneOf, edition }: Order): string | undefined {
  const { parameters = {} } = storageClass;
  const { volumeMode, accessModes = [] } = claim.spec;
  if (volumeMode === "Block") return undefined;
  const named =
    parameters[`${PREFIX}fstype`] ?? Object.entries(parameters).find(([key]) => key.toLowerCase() === "fstype")?.[1];
  if (named || !edition) return named;
  // A clone has the filesystem of its source, whichever that is.
  if (cloneOf) return cloneOf.spec.csi?.fsType;
  // Without a type, fsGroup is not applied. A volume for many nodes is no ext4, and its files are not ours to change.
  const isDisk = accessModes.some((mode) => mode.startsWith("ReadWriteOnce")) && !accessModes.includes("ReadWriteMany");
  return isDisk ? "ext4" : undefined;
}

/** The Secret that a class names for one use, with its templates filled in. */
function secretRef({ name, claim, storageClass }: Order, use: string): V1SecretReference | undefined {
  const { parameters = {} } = storageClass;
  const invalid = (what: string): Error =>
    refusal("InvalidStorageClass", `the class "${storageClass.metadata.name}" ${what}`);
  const former = FORMER_SECRET_KEYS[use];
  const keys = [
    { name: `${PREFIX}${use}-secret-name`, namespace: `${PREFIX}${use}-secret-namespace` },
    ...(former ? [{ name: `${former}Name`, namespace: `${former}Namespace` }] : []),
    { name: `${PREFIX}secret-name`, namespace: `${PREFIX}secret-namespace` },
  ].find((it) => parameters[it.name] ?? parameters[it.namespace]);
  if (!keys) return undefined;
  const fill = (part: "name" | "namespace"): string => {
    const template = parameters[keys[part]];
    if (!template) throw invalid(`needs ${keys.name} and ${keys.namespace} together`);
    const values: Record<string, string> = { "pv.name": name, "pvc.namespace": claim.metadata.namespace };
    if (part === "name") {
      values["pvc.name"] = claim.metadata.name;
      for (const [annotation, value] of Object.entries(claim.metadata.annotations ?? {}))
        values[`pvc.annotations['${annotation}']`] = value;
    }
    return template.replace(/\$\{([^}]*)\}/g, (whole, variable) => {
      if (!Object.hasOwn(values, variable))
        throw invalid(`has ${whole} in ${keys[part]}, which has no value for this claim`);
      return values[variable] ?? "";
    });
  };
  return { name: fill("name"), namespace: fill("namespace") };
}

export function csiProvisioner(
  driver: string,
  parts: { drivers: CsiDrivers; objects: Objects; node: NodeFacts },
): Provisioner {
  const { drivers, objects, node } = parts;

  function preview(order: Order): Made {
    const { name, claim, storageClass, cloneOf } = order;
    const { parameters = {} } = storageClass;
    const unknown = Object.keys(parameters).find(
      (key) => key.startsWith(PREFIX) && !OWN_PARAMETERS.includes(key.slice(PREFIX.length)),
    );
    if (unknown) {
      throw refusal(
        "InvalidStorageClass",
        `the class "${storageClass.metadata.name}" has the unknown parameter "${unknown}".${didYouMean(
          unknown,
          OWN_PARAMETERS.map((it) => PREFIX + it),
        )}`,
      );
    }
    if (cloneOf && cloneOf.spec.csi?.driver !== driver)
      throw refusal("InvalidDataSource", `the claim to be cloned is not a volume of ${driver}`);
    if (cloneOf && (cloneOf.spec.volumeMode ?? "Filesystem") !== (claim.spec.volumeMode ?? "Filesystem"))
      throw refusal("VolumeModeMismatch", "a clone must have the volumeMode of its source");
    const [
      deletionSecret,
      controllerPublishSecretRef,
      nodeStageSecretRef,
      nodePublishSecretRef,
      controllerExpandSecretRef,
      nodeExpandSecretRef,
    ] = SECRET_USES.map((use) => secretRef(order, use));
    const fsType = fsTypeOf(order);
    const refs = {
      controllerPublishSecretRef,
      nodeStageSecretRef,
      nodePublishSecretRef,
      controllerExpandSecretRef,
      nodeExpandSecretRef,
    };
    return { source: { csi: { driver, volumeHandle: name, fsType, ...refs } }, deletionSecret };
  }

  function controllerWith(signal: AbortSignal, ...needs: string[]): Service<Set<string>> {
    const controller = drivers.controller(driver, signal);
    const lacking = needs.find((need) => !controller?.info.has(need));
    if (!controller)
      throw refusal(
        "DriverCannotProvision",
        `${driver} serves no controller here; give its controller's socket with --csi-endpoint`,
      );
    if (lacking) throw refusal("DriverCannotProvision", `${driver} lacks the controller capability ${lacking}`);
    return controller;
  }

  function secrets(ref: V1SecretReference | undefined): Record<string, string> {
    try {
      return secretValues(objects, ref);
    } catch (error) {
      throw refusal((error as VolumeError).reason, (error as VolumeError).message);
    }
  }

  return {
    choosesIds: true,
    preview,
    async create(order, signal) {
      const { name, claim, storageClass, cloneOf } = order;
      const { source, deletionSecret } = preview(order);
      const { info, call } = controllerWith(signal, "CREATE_DELETE_VOLUME", ...(cloneOf ? ["CLONE_VOLUME"] : []));
      const segments = info.has("VOLUME_ACCESSIBILITY_CONSTRAINTS") ? drivers.node(driver, signal).info.topology : {};
      const labels = { ...node.labels, ...segments };
      const allowed = storageClass.allowedTopologies?.some((term) =>
        term.matchLabelExpressions?.every(({ key, values }) => values.includes(labels[key] ?? "")),
      );
      if (storageClass.allowedTopologies?.length && !allowed) {
        throw refusal(
          "NodeAffinityMismatch",
          `this node, at ${JSON.stringify(segments)}, is in none of the allowedTopologies of the class "${storageClass.metadata.name}"`,
        );
      }
      const use = {
        block: claim.spec.volumeMode === "Block",
        fsType: source.csi?.fsType ?? "",
        mountFlags: storageClass.mountOptions ?? [],
      };
      const { volume } = await call("CreateVolume", {
        name,
        capacityRange: { requiredBytes: requestOf(claim) },
        volumeCapabilities: claim.spec.accessModes?.map((accessMode) => capabilityOf({ ...use, accessMode }, info)),
        parameters: parametersOf(order),
        secrets: secrets(deletionSecret),
        volumeContentSource: cloneOf && { volume: { volumeId: cloneOf.spec.csi?.volumeHandle } },
        accessibilityRequirements:
          Object.keys(segments).length > 0 ? { requisite: [{ segments }], preferred: [{ segments }] } : undefined,
      });

      if (!volume?.volumeId)
        throw new VolumeError("DriverNonsense", `${driver} answered CreateVolume without a volume id`);
      const bytes = Number(volume.capacityBytes);
      const reachable = volume.accessibleTopology.some((it) =>
        Object.entries(it.segments).every(([key, value]) => labels[key] === value),
      );
      const flaw =
        (bytes > 0 && bytes < requestOf(claim) && `of ${bytesAsQuantity(bytes)}, which is less than was asked for`) ||
        (cloneOf && !volume.contentSource && "that is not the clone that was asked for") ||
        (Object.keys(segments).length > 0 &&
          volume.accessibleTopology.length > 0 &&
          !reachable &&
          "that this node cannot reach");
      const volumeAttributes = { [IDENTITY]: `volumelet-${driver}`, ...volume.volumeContext };
      return {
        source: { csi: { driver, ...source.csi, volumeHandle: volume.volumeId, volumeAttributes } },
        bytes,
        deletionSecret,
        flaw: flaw || undefined,
      };
    },
    async delete(_order, { source, deletionSecret }, _options, signal) {
      const { call } = controllerWith(signal, "CREATE_DELETE_VOLUME");
      // The Secret often leaves the manifests with its claim. As in a cluster, the driver is asked without it.
      const isMissing = deletionSecret?.name && !objects.get("Secret", deletionSecret.name, deletionSecret.namespace);
      try {
        const request = { volumeId: source.csi?.volumeHandle, secrets: isMissing ? {} : secrets(deletionSecret) };
        await call("DeleteVolume", request).catch(unless("NOT_FOUND"));
      } catch (error) {
        if (isMissing)
          (error as Error).message +=
            `. Its Secret ${deletionSecret.namespace}/${deletionSecret.name} is not in the manifests`;
        throw error;
      }
    },
    fate: () => `deleted by ${driver}`,
  };
}
