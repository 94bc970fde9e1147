// Short ways to write manifests.
export const IMAGE = "volumelet.test/busybox:1";
/** Runs until it is told to stop, and then ends at once. */
export const IDLE = "trap 'exit 0' TERM; while :; do sleep 1000 & wait; done";

export const container = (name, script = IDLE, more = {}) => ({
  name,
  image: IMAGE,
  command: ["sh", "-c", script],
  ...more,
});

/** A pod whose one container has each volume at /<name>. `main` adds to the container, and the rest to the spec. */
export function pod(name, volumes = {}, { main = {}, metadata = {}, ...spec } = {}) {
  const volumeMounts = Object.keys(volumes).map((volume) => ({ name: volume, mountPath: `/${volume}` }));
  return {
    apiVersion: "v1",
    kind: "Pod",
    metadata: { name, ...metadata },
    spec: {
      containers: [container("main", IDLE, { volumeMounts, ...main })],
      volumes: Object.entries(volumes).map(([volume, source]) => ({ name: volume, ...source })),
      ...spec,
    },
  };
}

export const configMap = (name, data, more = {}) => ({
  apiVersion: "v1",
  kind: "ConfigMap",
  metadata: { name },
  data,
  ...more,
});
export const secret = (name, stringData, more = {}) => ({
  apiVersion: "v1",
  kind: "Secret",
  metadata: { name },
  stringData,
  ...more,
});

export function persistentVolume(name, spec, metadata = {}) {
  return {
    apiVersion: "v1",
    kind: "PersistentVolume",
    metadata: { name, ...metadata },
    spec: { capacity: { storage: "64Mi" }, accessModes: ["ReadWriteOnce"], ...spec },
  };
}

export function claim(name, { size = "64Mi", ...spec } = {}) {
  return {
    apiVersion: "v1",
    kind: "PersistentVolumeClaim",
    metadata: { name },
    spec: { accessModes: ["ReadWriteOnce"], resources: { requests: { storage: size } }, ...spec },
  };
}

/** A PersistentVolume and a claim that names it, both called `name`. */
export function boundPair(name, spec, metadata) {
  const { volumeMode, accessModes = ["ReadWriteOnce"] } = spec;
  return [
    persistentVolume(name, spec, metadata),
    claim(name, { volumeName: name, storageClassName: "", volumeMode, accessModes }),
  ];
}

export const uses = (claimName, more = {}) => ({ persistentVolumeClaim: { claimName, ...more } });
export const storageClass = (name, provisioner, more = {}) => ({
  apiVersion: "storage.k8s.io/v1",
  kind: "StorageClass",
  metadata: { name },
  provisioner,
  ...more,
});
export const csiDriver = (name, spec = {}) => ({
  apiVersion: "storage.k8s.io/v1",
  kind: "CSIDriver",
  metadata: { name },
  spec,
});

function selectorOf(kind, labels) {
  if (kind === "Job") return undefined;
  return kind === "ReplicationController" ? labels : { matchLabels: labels };
}

export function workload(kind, name, template, spec = {}) {
  const labels = { app: name };
  const selector = selectorOf(kind, labels);
  const apiVersion = { Job: "batch/v1", ReplicationController: "v1" }[kind] ?? "apps/v1";
  return {
    apiVersion,
    kind,
    metadata: { name },
    spec: { selector, template: { metadata: { labels }, spec: template.spec }, ...spec },
  };
}

export const manifest = (...objects) =>
  `${objects
    .flat()
    .map((object) => JSON.stringify(object, null, 1))
    .join("\n---\n")}\n`;

/** A PersistentVolume of the test driver with a claim, and the volume itself. */
export function csiPair(driver, name, { csi = {}, ...spec } = {}) {
  if (!driver.volumes.has(csi.volumeHandle ?? name)) driver.addVolume(csi.volumeHandle ?? name);
  return boundPair(name, { csi: { driver: driver.name, volumeHandle: name, ...csi }, ...spec });
}
