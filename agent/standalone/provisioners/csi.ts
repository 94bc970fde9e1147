/** Provisions with a CSI driver's controller service, as a cluster's external-provisioner would. */

import type { V1SecretReference } from "@kubernetes/client-node";
import { messageOf, refusal, VolumeError } from "../../../lib/errors.ts";
import { type Objects, secretValues } from "../../../lib/kubernetes/objects.ts";
import { bytesAsQuantity } from "../../../lib/kubernetes/quantity.ts";
import { capabilityOf } from "../../../plugins/csi/capability.ts";
import { unless } from "../../../plugins/csi/driver.ts";
import type { CsiDrivers, Service } from "../../../plugins/csi/drivers.ts";
import type { Order } from "../claims/records.ts";
import { modeOf, requestOf, type StorageClass } from "../claims/specs.ts";
import { expectKnownParameters, fsTypeOf, parametersOf, secretRef } from "./csi-parameters.ts";
import type { Made, Provisioner, StorageParts } from "./provisioner.ts";

/** Some drivers tell a provisioned volume from one that was written by hand by this attribute. */
const IDENTITY = "storage.kubernetes.io/csiProvisionerIdentity";

type Labels = Record<string, string>;

function previewOf(driver: string, order: Order): Made {
  const { name, claim, storageClass, cloneOf } = order;
  expectKnownParameters(storageClass);
  if (cloneOf && cloneOf.spec.csi?.driver !== driver)
    throw refusal("InvalidDataSource", `the claim to be cloned is not a volume of ${driver}`);
  if (cloneOf && modeOf(cloneOf) !== modeOf(claim))
    throw refusal("VolumeModeMismatch", "a clone must have the volumeMode of its source");
  const deletionSecret = secretRef(order, "provisioner");
  const csi = {
    driver,
    volumeHandle: name,
    fsType: fsTypeOf(order),
    controllerPublishSecretRef: secretRef(order, "controller-publish"),
    nodeStageSecretRef: secretRef(order, "node-stage"),
    nodePublishSecretRef: secretRef(order, "node-publish"),
    controllerExpandSecretRef: secretRef(order, "controller-expand"),
    nodeExpandSecretRef: secretRef(order, "node-expand"),
  };
  return { source: { csi }, deletionSecret };
}

function controllerWith(
  needs: string[],
  driver: string,
  drivers: CsiDrivers,
  signal: AbortSignal,
): Service<Set<string>> {
  const controller = drivers.controller(driver, signal);
  if (!controller)
    throw refusal(
      "DriverCannotProvision",
      `${driver} serves no controller here; give its controller's socket with --csi-endpoint`,
    );
  const lacking = needs.find((need) => !controller.info.has(need));
  if (lacking) throw refusal("DriverCannotProvision", `${driver} lacks the controller capability ${lacking}`);
  return controller;
}

/** A Secret that cannot be had is a refusal, since the driver has not been called. */
function secretsOf(objects: Objects, ref: V1SecretReference | undefined): Record<string, string> {
  try {
    return secretValues(objects, ref);
  } catch (error) {
    throw refusal((error as VolumeError).reason, messageOf(error));
  }
}

function expectAllowedTopology({ metadata, allowedTopologies }: StorageClass, segments: Labels, labels: Labels): void {
  if (!allowedTopologies?.length) return;
  const isAllowed = allowedTopologies.some((term) =>
    term.matchLabelExpressions?.every(({ key, values }) => values.includes(labels[key] ?? "")),
  );
  if (isAllowed) return;
  throw refusal(
    "NodeAffinityMismatch",
    `this node, at ${JSON.stringify(segments)}, is in none of the allowedTopologies of the class "${metadata.name}"`,
  );
}

/** A volume that names no topology is reached from everywhere. */
function isReachable(topologies: { segments: Labels }[], labels: Labels): boolean {
  const hasNode = ({ segments }: { segments: Labels }): boolean =>
    Object.entries(segments).every(([key, value]) => labels[key] === value);
  return topologies.length === 0 || topologies.some(hasNode);
}

function flawOf(
  { claim, cloneOf }: Order,
  made: { bytes: number; isClone: boolean; reachable: boolean },
): string | undefined {
  if (made.bytes > 0 && made.bytes < requestOf(claim))
    return `of ${bytesAsQuantity(made.bytes)}, which is less than was asked for`;
  if (cloneOf && !made.isClone) return "that is not the clone that was asked for";
  return made.reachable ? undefined : "that this node cannot reach";
}

async function createVolume(
  driver: string,
  order: Order,
  { drivers, objects, node }: StorageParts,
  signal: AbortSignal,
): Promise<Made> {
  const { name, claim, storageClass, cloneOf } = order;
  const { source, deletionSecret } = previewOf(driver, order);
  const needs = cloneOf ? ["CREATE_DELETE_VOLUME", "CLONE_VOLUME"] : ["CREATE_DELETE_VOLUME"];
  const { info, call } = controllerWith(needs, driver, drivers, signal);
  const segments = info.has("VOLUME_ACCESSIBILITY_CONSTRAINTS") ? drivers.node(driver, signal).info.topology : {};
  const hasTopology = Object.keys(segments).length > 0;
  const labels = { ...node.labels, ...segments };
  expectAllowedTopology(storageClass, segments, labels);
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
    secrets: secretsOf(objects, deletionSecret),
    volumeContentSource: cloneOf && { volume: { volumeId: cloneOf.spec.csi?.volumeHandle } },
    accessibilityRequirements: hasTopology ? { requisite: [{ segments }], preferred: [{ segments }] } : undefined,
  });

  if (!volume?.volumeId) throw new VolumeError("DriverNonsense", `${driver} answered CreateVolume without a volume id`);
  const bytes = Number(volume.capacityBytes);
  const reachable = !hasTopology || isReachable(volume.accessibleTopology, labels);
  const volumeAttributes = { [IDENTITY]: `volumelet-${driver}`, ...volume.volumeContext };
  return {
    source: { csi: { driver, ...source.csi, volumeHandle: volume.volumeId, volumeAttributes } },
    bytes,
    deletionSecret,
    flaw: flawOf(order, { bytes, isClone: !!volume.contentSource, reachable }),
  };
}

export function csiProvisioner(driver: string, parts: StorageParts): Provisioner {
  const { drivers, objects } = parts;
  return {
    choosesIds: true,
    preview: (order) => previewOf(driver, order),
    create: (order, signal) => createVolume(driver, order, parts, signal),
    async delete(_order, { source, deletionSecret }, _options, signal) {
      const { call } = controllerWith(["CREATE_DELETE_VOLUME"], driver, drivers, signal);
      // The Secret often leaves the manifests with its claim. As in a cluster, the driver is asked without it.
      const isMissing = deletionSecret?.name && !objects.get("Secret", deletionSecret.name, deletionSecret.namespace);
      try {
        const request = {
          volumeId: source.csi?.volumeHandle,
          secrets: isMissing ? {} : secretsOf(objects, deletionSecret),
        };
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
