import type * as k8s from "@kubernetes/client-node";
import { units } from "../../../lib/kubernetes/quantity.ts";
import { HOST_PATH_TYPES } from "../../../plugins/host-path.ts";
import { itemPathError } from "../../../plugins/projected/payload.ts";
import { isQualifiedName } from "../../../plugins/registry.ts";
import { typesOf } from "../../../plugins/unsupported.ts";
import type { Rules } from "./rules.ts";

const ACCESS_MODES = ["ReadWriteOnce", "ReadOnlyMany", "ReadWriteMany", "ReadWriteOncePod"];
export const RECLAIM_POLICIES = ["Retain", "Delete", "Recycle"];

/** The sources that a pod and a PersistentVolume both can have. */
function validateSource(source: k8s.V1Volume | k8s.V1PersistentVolumeSpec, rules: Rules): void {
  const [first, second] = typesOf(source);
  if (second) rules.at(second).fail(`cannot stand beside ${first}: a volume has one type`);
  rules.at("hostPath", "path").path(source.hostPath?.path, "absolute");
  rules.at("hostPath", "type").oneOf(source.hostPath?.type, Object.keys(HOST_PATH_TYPES));
  rules.at("nfs", "path").path(source.nfs?.path, "absolute");
  for (const type of ["csi", "flexVolume"] as const) {
    const driver = source[type]?.driver;
    const valid =
      driver === undefined ||
      (type === "csi" ? isQualifiedName(driver) && !driver.includes("/") : isDriverPath(driver));
    if (!valid) rules.at(type, "driver").fail(`"${driver}" is not a valid driver name`, "InvalidName");
  }
  for (const key of Object.keys(source.flexVolume?.options ?? {})) {
    rules
      .at("flexVolume", "options", key)
      .check(!/(^|\.)(kubernetes|k8s)\.io(\/|$)/i.test(key), "is reserved for Kubernetes");
  }
}

const isDriverPath = (driver: string): boolean => /^\w[-\w.]*(\/\w[-\w.]*)?$/.test(driver) && driver.length < 200;

function validateItems(source: { items?: { path: string; mode?: number }[] } | undefined, rules: Rules): void {
  rules.each("items", source?.items, ({ path, mode }, item) => {
    validateItemPath(path, item);
    item.at("mode").mode(mode);
  });
}

function validateItemPath(path: string, rules: Rules): void {
  const error = itemPathError(path);
  if (error) rules.at("path").fail(`"${path}" ${error}`, "InvalidPath");
}

function validateProjection(source: k8s.V1VolumeProjection, rules: Rules): void {
  for (const type of ["configMap", "secret", "downwardAPI"] as const) validateItems(source[type], rules.at(type));
  if (source.configMap) rules.at("configMap", "name").check(source.configMap.name, "is required");
  if (source.serviceAccountToken) validateItemPath(source.serviceAccountToken.path, rules.at("serviceAccountToken"));
  rules.at("downwardAPI").each("items", source.downwardAPI?.items, ({ fieldRef, resourceFieldRef }, item) => {
    item.check(!fieldRef !== !resourceFieldRef, "needs either fieldRef or resourceFieldRef");
  });
}

export function validateVolume(volume: k8s.V1Volume, rules: Rules): void {
  rules.at("name").name(volume.name, "label");
  validateSource(volume, rules);
  validateProjection(volume, rules);
  for (const type of ["configMap", "secret", "downwardAPI", "projected"] as const) {
    rules.at(type, "defaultMode").mode(volume[type]?.defaultMode);
  }
  rules.at("projected").each("sources", volume.projected?.sources, validateProjection);
  const paths = new Set<string>();
  rules.at("projected").each("sources", volume.projected?.sources, (source, at) => {
    for (const type of ["configMap", "secret", "downwardAPI"] as const) {
      at.at(type).each<{ path: string }>("items", source[type]?.items, ({ path }, item) =>
        item.at("path").unique(path, paths),
      );
    }
  });
  if (volume.secret) rules.at("secret", "secretName").check(volume.secret.secretName, "is required");
  const medium = volume.emptyDir?.medium;
  if (!medium?.startsWith("HugePages-")) rules.at("emptyDir", "medium").oneOf(medium, ["", "Memory", "HugePages"]);
  if (volume.ephemeral) {
    const template = rules.at("ephemeral", "volumeClaimTemplate");
    if (volume.ephemeral.volumeClaimTemplate)
      validateClaimSpec(volume.ephemeral.volumeClaimTemplate.spec, template.at("spec"));
    else template.fail("is required");
  }
}

function validateAccess(spec: { accessModes?: string[]; volumeMode?: string }, rules: Rules): void {
  rules.at("accessModes").check(spec.accessModes?.length, "is required");
  rules.each("accessModes", spec.accessModes, (mode, item) => item.oneOf(mode, ACCESS_MODES));
  rules.at("volumeMode").oneOf(spec.volumeMode, ["Filesystem", "Block"]);
}

export function validateClaimSpec(spec: k8s.V1PersistentVolumeClaimSpec | undefined, rules: Rules): void {
  validateAccess(spec ?? {}, rules);
  rules
    .at("resources", "requests", "storage")
    .check(units(spec?.resources?.requests?.storage ?? "0") > 0, "is required");
}

export function validatePersistentVolume({ spec = {} }: k8s.V1PersistentVolume, top: Rules): void {
  const rules = top.at("spec");
  rules.check(typesOf(spec).length > 0, "needs a volume type, such as local, nfs or csi");
  validateSource(spec, rules);
  validateAccess(spec, rules);
  rules.at("capacity", "storage").check(spec.capacity?.storage, "is required");
  rules.at("local", "path").path(spec.local?.path, "absolute");
  rules.at("persistentVolumeReclaimPolicy").oneOf(spec.persistentVolumeReclaimPolicy, RECLAIM_POLICIES);
}
