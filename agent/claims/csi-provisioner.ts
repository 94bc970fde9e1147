/** Provisions with a CSI driver's controller service, as a cluster's external-provisioner would. */
import type { V1SecretReference } from "@kubernetes/client-node";
import { capabilityOf } from "../../plugins/csi/capability.ts";
import { unless } from "../../plugins/csi/driver.ts";
import type { CsiDrivers, Service } from "../../plugins/csi/drivers.ts";
import { refusal, VolumeError } from "../../plugins/errors.ts";
import { type NodeFacts, type Objects, secretValues } from "../../plugins/objects.ts";
import { bytesAsQuantity } from "../../plugins/quantity.ts";
import { didYouMean } from "../../plugins/suggest.ts";
import { capacityOf, requestOf } from "./binder.ts";
import type { Made, Order, Provisioner } from "./provisioner.ts";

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

/** The Secret that a class names for one use, with its templates filled in. */
function secretRef({ name, claim, storageClass }: Order, use: string): V1SecretReference | undefined {
  const { parameters = {} } = storageClass;
  const invalid = (what: string): Error =>
    refusal("InvalidStorageClass", `the class "${storageClass.metadata.name}" ${what}`);
  const key = [`${PREFIX}${use}-secret-`, `${PREFIX}secret-`].find(
    (it) => parameters[`${it}name`] ?? parameters[`${it}namespace`],
  );
  if (!key) return undefined;
  const fill = (part: "name" | "namespace"): string => {
    const template = parameters[key + part];
    if (!template) throw invalid(`needs ${key}name and ${key}namespace together`);
    const values: Record<string, string> = { "pv.name": name, "pvc.namespace": claim.metadata.namespace };
    if (part === "name") {
      values["pvc.name"] = claim.metadata.name;
      for (const [annotation, value] of Object.entries(claim.metadata.annotations ?? {}))
        values[`pvc.annotations['${annotation}']`] = value;
    }
    return template.replace(/\$\{([^}]*)\}/g, (whole, variable) => {
      if (!Object.hasOwn(values, variable))
        throw invalid(`has ${whole} in ${key}${part}, which has no value for this claim`);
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
    if (capacityOf(cloneOf) > requestOf(claim))
      throw refusal(
        "InvalidDataSource",
        `a clone must ask for at least the ${cloneOf?.spec.capacity?.storage} of its source`,
      );
    const [
      deletionSecret,
      controllerPublishSecretRef,
      nodeStageSecretRef,
      nodePublishSecretRef,
      controllerExpandSecretRef,
      nodeExpandSecretRef,
    ] = SECRET_USES.map((use) => secretRef(order, use));
    const fsType =
      claim.spec.volumeMode === "Block"
        ? undefined
        : (parameters[`${PREFIX}fstype`] ??
          Object.entries(parameters).find(([key]) => key.toLowerCase() === "fstype")?.[1]);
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
        parameters: Object.fromEntries(
          Object.entries(storageClass.parameters ?? {}).filter(([key]) => !key.startsWith(PREFIX)),
        ),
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
      if (flaw) {
        // No pod has had it, so nothing is lost.
        await call("DeleteVolume", { volumeId: volume.volumeId, secrets: secrets(deletionSecret) }).catch((error) =>
          Promise.reject(new Error(error.message)),
        );
        throw refusal("DriverNonsense", `${driver} made a volume ${flaw}`);
      }
      return {
        source: {
          csi: { driver, ...source.csi, volumeHandle: volume.volumeId, volumeAttributes: volume.volumeContext },
        },
        bytes,
        deletionSecret,
      };
    },
    async delete(_order, { source, deletionSecret }, _options, signal) {
      const { call } = controllerWith(signal, "CREATE_DELETE_VOLUME");
      await call("DeleteVolume", { volumeId: source.csi?.volumeHandle, secrets: secrets(deletionSecret) }).catch(
        unless("NOT_FOUND"),
      );
    },
    fate: () => `deleted by ${driver}`,
  };
}
