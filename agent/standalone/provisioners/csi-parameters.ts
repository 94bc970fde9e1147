/** What the parameters of a StorageClass mean to a CSI provisioner, as to a cluster's external-provisioner. */

import type { V1SecretReference } from "@kubernetes/client-node";
import { refusal } from "../../../lib/errors.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import type { Order } from "../claims/records.ts";
import type { StorageClass } from "../claims/specs.ts";

const PREFIX = "csi.storage.k8s.io/";
/** The calls that a class may name a Secret for. Volumelet never makes the last two. */
const SECRET_USES = [
  "provisioner",
  "controller-publish",
  "node-stage",
  "node-publish",
  "controller-expand",
  "node-expand",
  "controller-modify",
  "snapshotter",
];
/** These are for the provisioner, and do not reach the driver. */
const OWN_PARAMETERS = [
  "fstype",
  "secret-name",
  "secret-namespace",
  ...SECRET_USES.flatMap((use) => [`${use}-secret-name`, `${use}-secret-namespace`]),
];

/** Older classes name their Secrets with these, and `Name` or `Namespace` at the end. */
const FORMER_SECRET_KEYS: Record<string, string> = {
  provisioner: "csiProvisionerSecret",
  "controller-publish": "csiControllerPublishSecret",
  "node-stage": "csiNodeStageSecret",
  "node-publish": "csiNodePublishSecret",
};

/** The parameters that the driver gets. */
export function parametersOf({ name, claim, storageClass, edition }: Order): Record<string, string> {
  const given = Object.entries(storageClass.parameters ?? {}).filter(([key]) => !key.startsWith(PREFIX));
  const parameters = Object.fromEntries(given);
  if (!edition) return parameters;
  parameters[`${PREFIX}pvc/name`] = claim.metadata.name;
  parameters[`${PREFIX}pvc/namespace`] = claim.metadata.namespace;
  parameters[`${PREFIX}pv/name`] = name;
  return parameters;
}

export function fsTypeOf({ claim, storageClass, cloneOf, edition }: Order): string | undefined {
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
export function secretRef({ name, claim, storageClass }: Order, use: string): V1SecretReference | undefined {
  const { parameters = {} } = storageClass;
  const invalid = (what: string): Error =>
    refusal("InvalidStorageClass", `the class "${storageClass.metadata.name}" ${what}`);
  const former = FORMER_SECRET_KEYS[use];
  const spellings = [{ name: `${PREFIX}${use}-secret-name`, namespace: `${PREFIX}${use}-secret-namespace` }];
  if (former) spellings.push({ name: `${former}Name`, namespace: `${former}Namespace` });
  spellings.push({ name: `${PREFIX}secret-name`, namespace: `${PREFIX}secret-namespace` });
  const keys = spellings.find((it) => parameters[it.name] ?? parameters[it.namespace]);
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

export function expectKnownParameters({ metadata, parameters = {} }: StorageClass): void {
  const known = OWN_PARAMETERS.map((name) => PREFIX + name);
  const unknown = Object.keys(parameters).find((key) => key.startsWith(PREFIX) && !known.includes(key));
  if (!unknown) return;
  throw refusal(
    "InvalidStorageClass",
    `the class "${metadata.name}" has the unknown parameter "${unknown}".${didYouMean(unknown, known)}`,
  );
}
