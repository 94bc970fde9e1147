import type * as k8s from "@kubernetes/client-node";
import { dataOf } from "../../../lib/kubernetes/objects.ts";
import { validateWorkload } from "../workloads/validate.ts";
import type { Workload } from "../workloads/workload.ts";
import type { Rules } from "./rules.ts";
import { validatePodSpec } from "./validate-pod.ts";
import { RECLAIM_POLICIES, validateClaimSpec, validatePersistentVolume } from "./validate-volumes.ts";

/** The API server's limit. */
const MAX_DATA_BYTES = 1 << 20;

export const isDataKey = (key: string): boolean => /^[-\w.]{1,253}$/.test(key) && key !== "." && !key.startsWith("..");
const isBase64 = (text: string): boolean => {
  const bare = text.replace(/[\r\n]/g, "");
  return bare.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(bare);
};

function validateData(kind: "ConfigMap" | "Secret", object: k8s.V1ConfigMap & k8s.V1Secret, rules: Rules): void {
  for (const field of ["data", "binaryData", "stringData"] as const) {
    const encoded = field === (kind === "Secret" ? "data" : "binaryData");
    for (const [key, value] of Object.entries(object[field] ?? {})) {
      const at = rules.at(field, key);
      if (!isDataKey(key))
        at.fail('is not a valid key: use letters, digits, "-", "_" and ".", and do not start with ".."', "InvalidPath");
      if (encoded)
        at.check(isBase64(value), `is not valid base64${kind === "Secret" ? "; plain text goes in stringData" : ""}`);
      if (field === "binaryData") at.check(!Object.hasOwn(object.data ?? {}, key), "is in data as well");
    }
  }
  const bytes = [...dataOf(kind, withStringData(object)).values()].reduce((sum, value) => sum + value.length, 0);
  if (bytes > MAX_DATA_BYTES) rules.at("data").fail("is larger than the limit of 1 MiB", "LimitExceeded");
}

export function withStringData<T extends k8s.V1Secret>({ stringData, ...secret }: T): Omit<T, "stringData"> {
  if (!stringData) return secret;
  const encoded = Object.entries(stringData).map(([key, value]) => [key, Buffer.from(value).toString("base64")]);
  return { ...secret, data: { ...secret.data, ...Object.fromEntries(encoded) } };
}

/** An object whose shape has been checked against its kind's. */
export type Shaped = { kind: string; metadata?: k8s.V1ObjectMeta };

export function validateObject(object: Shaped, rules: Rules): void {
  const { name, namespace, uid, generateName } = object.metadata ?? {};
  if (!name && generateName)
    rules.at("metadata", "generateName").fail("is not supported: a manifest needs a name that lasts");
  else rules.at("metadata", "name").name(object.kind === "CSIDriver" ? name?.toLowerCase() : name, "subdomain");
  if (namespace) rules.at("metadata", "namespace").name(namespace, "label");
  if (uid && !/^[A-Za-z0-9][-\w.]{0,127}$/.test(uid)) {
    rules
      .at("metadata", "uid")
      .fail(`"${uid}" cannot name a directory: use letters, digits, "-", "_" and "."`, "InvalidName");
  }
  switch (object.kind) {
    case "Pod": {
      const { spec } = object as k8s.V1Pod;
      if (spec) validatePodSpec(spec, rules.at("spec"));
      else rules.at("spec").fail("is required");
      break;
    }
    case "ConfigMap":
    case "Secret":
      validateData(object.kind, object, rules);
      break;
    case "PersistentVolume":
      validatePersistentVolume(object, rules);
      break;
    case "PersistentVolumeClaim":
      validateClaimSpec((object as k8s.V1PersistentVolumeClaim).spec, rules.at("spec"));
      break;
    case "StorageClass": {
      const { reclaimPolicy, volumeBindingMode } = object as k8s.V1StorageClass;
      rules.at("reclaimPolicy").oneOf(reclaimPolicy, RECLAIM_POLICIES.slice(0, 2));
      rules.at("volumeBindingMode").oneOf(volumeBindingMode, ["Immediate", "WaitForFirstConsumer"]);
      break;
    }
    case "CSIDriver": {
      const { spec } = object as k8s.V1CSIDriver;
      rules.at("spec", "fsGroupPolicy").oneOf(spec.fsGroupPolicy, ["ReadWriteOnceWithFSType", "File", "None"]);
      rules
        .at("spec")
        .each("volumeLifecycleModes", spec.volumeLifecycleModes, (mode, at) =>
          at.oneOf(mode, ["Persistent", "Ephemeral"]),
        );
      break;
    }
    case "RuntimeClass":
      break;
    default:
      validateWorkload(object as Workload, rules);
  }
}
