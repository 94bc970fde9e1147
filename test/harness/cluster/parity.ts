// Pods that use every volume type and option that runs here, and most of what else a container can see.
import { DRIVER } from "../../csi-driver/driver.ts";
import { boundPair, configMap, container, csiDriver, csiPair, IDLE, pod, secret, uses } from "../objects.ts";
import { directoryWith, put } from "../util.ts";

const anyNode = {
  nodeAffinity: {
    required: { nodeSelectorTerms: [{ matchExpressions: [{ key: "kubernetes.io/os", operator: "Exists" }] }] },
  },
};
const field = (fieldPath) => ({ fieldRef: { fieldPath } });

/** A script that prints what a container has. */
export const LOOK = `
cd /v; find . | sort | while read -r path; do
  stat -c '%N %F %a %u:%g' "$path"
  case "$path" in */token | */..2*/annotations) ;; *) [ ! -f "$path" ] || [ -L "$path" ] || { cat "$path"; echo; } ;; esac
done
awk '$5 ~ /^\\/(v\\/|etc\\/hosts|dev\\/termination|$)/ { s = $NF; if ($5 == "/") s = ""; print $5, $6, $(NF-2), s }' /proc/self/mountinfo | sort
stat -c '%n %F %a' /dev/raw /dev/termination-log 2>/dev/null || true
env | sort; id; hostname; cat /etc/hosts /etc/resolv.conf
grep -E '^(Cap|NoNewPrivs|Seccomp:)' /proc/self/status
cat /proc/self/oom_score_adj /proc/sys/net/ipv4/tcp_syncookies
cd /sys/fs/cgroup; cat memory/memory.limit_in_bytes cpu*/cpu.shares cpu*/cpu.cfs_quota_us memory.max cpu.max cpu.weight 2>/dev/null || true
awk '$5 ~ /^\\/(proc|sys)\\// && $5 !~ /cgroup/ { print $5, $6 }' /proc/self/mountinfo | sort
`;

/** The objects that the pods share. `side` tells the two sets of claims apart. */
export const sharedObjects = () => [
  configMap("parity", { a: "one", "b.txt": "two" }, { binaryData: { bytes: "AP8=" } }),
  secret("parity", { user: "me", password: "hunter2" }),
  csiDriver(DRIVER, { volumeLifecycleModes: ["Persistent", "Ephemeral"], podInfoOnMount: true }),
  {
    apiVersion: "v1",
    kind: "Service",
    metadata: { name: "my-service" },
    spec: {
      ports: [
        { name: "web", port: 80 },
        { name: "dns", port: 53, protocol: "UDP" },
      ],
    },
  },
];

export function parityPods(side, nodeName, driver) {
  const tree = () => directoryWith({ "sub/file": "text" });
  const items = [
    { key: "a", path: "deep/a", mode: 0o400 },
    { key: "bytes", path: "bytes" },
  ];
  const about = [
    { path: "labels", ...field("metadata.labels") },
    { path: "note", ...field("metadata.annotations['note']") },
    { path: "cpu", resourceFieldRef: { containerName: "main", resource: "limits.cpu", divisor: "1m" } },
  ];
  const objects = [];
  const volumesOf = (name) => {
    const claim = (kind) => `${kind}-${name}-${side}`;
    const local = (kind) => boundPair(claim(kind), { local: { path: tree() }, ...anyNode });
    objects.push(
      ...local("local"),
      ...local("frozen"),
      ...csiPair(driver, claim("csi"), { csi: { fsType: "ext4" }, mountOptions: ["noatime"] }),
      ...csiPair(driver, claim("raw"), { volumeMode: "Block" }),
    );
    return {
      disk: { emptyDir: {} },
      memory: { emptyDir: { medium: "Memory", sizeLimit: "4Mi" } },
      host: { hostPath: { path: tree() } },
      file: { hostPath: { path: put(`${tree()}/f`, "one file"), type: "File" } },
      config: { configMap: { name: "parity" } },
      items: { configMap: { name: "parity", items, defaultMode: 0o640 } },
      absent: { configMap: { name: "absent", optional: true } },
      secret: { secret: { secretName: "parity", defaultMode: 0o400 } },
      about: { downwardAPI: { items: about } },
      all: {
        projected: {
          sources: [
            { secret: { name: "parity" } },
            { configMap: { name: "parity", items } },
            { serviceAccountToken: { path: "token" } },
          ],
        },
      },
      local: uses(claim("local")),
      frozen: uses(claim("frozen"), { readOnly: true }),
      csi: uses(claim("csi")),
      raw: uses(claim("raw")),
      inline: { csi: { driver: DRIVER, volumeAttributes: { greeting: "hello" } } },
      flex: { flexVolume: { driver: "example/directory", options: { path: tree() } } },
    };
  };
  const withVolumes = (name, main, spec) => {
    const volumes = volumesOf(name);
    const volumeMounts = [
      ...Object.keys(volumes).flatMap((volume) =>
        volume === "raw" ? [] : { name: volume, mountPath: `/v/${volume}` },
      ),
      { name: "disk", mountPath: "/v/part", subPath: "made/here" },
      { name: "config", mountPath: "/v/key", subPath: "a" },
      { name: "host", mountPath: "/v/sub", subPathExpr: "$(SUB)", readOnly: true },
      { name: "memory", mountPath: "/v/config/nested" },
    ];
    const env = [
      { name: "SUB", value: "sub" },
      { name: "JOINED", value: "$(SUB)/$$(SUB)/$(UNSET)/$(KUBERNETES_SERVICE_PORT)" },
      { name: "KEY", valueFrom: { secretKeyRef: { name: "parity", key: "user" } } },
      { name: "ACCOUNT", valueFrom: field("spec.serviceAccountName") },
      { name: "MEMORY", valueFrom: { resourceFieldRef: { resource: "requests.memory", divisor: "1Ki" } } },
    ];
    const metadata = { labels: { b: "2", a: "1" }, annotations: { note: 'a "quoted"\nline' } };
    return pod(name, volumes, {
      nodeName,
      metadata,
      ...spec,
      main: {
        volumeMounts,
        volumeDevices: [{ name: "raw", devicePath: "/dev/raw" }],
        env,
        envFrom: [{ prefix: "C_", configMapRef: { name: "parity" } }],
        ...main,
      },
    });
  };
  const restricted = {
    runAsNonRoot: true,
    allowPrivilegeEscalation: false,
    readOnlyRootFilesystem: true,
    capabilities: { drop: ["ALL"], add: ["NET_BIND_SERVICE"] },
    seccompProfile: { type: "RuntimeDefault" },
  };
  const pods = [
    withVolumes(
      "plain",
      { resources: { limits: { cpu: "300m" } } },
      { hostAliases: [{ ip: "10.1.2.3", hostnames: ["a", "b"] }], hostname: "own", subdomain: "domain" },
    ),
    withVolumes(
      "grouped",
      {
        securityContext: restricted,
        resources: { requests: { cpu: "50m", memory: "32Mi" }, limits: { cpu: "200m", memory: "64Mi" } },
      },
      {
        securityContext: {
          runAsUser: 1000,
          runAsGroup: 3000,
          fsGroup: 2000,
          supplementalGroups: [4000],
          sysctls: [{ name: "net.ipv4.tcp_syncookies", value: "0" }],
        },
        dnsConfig: { nameservers: ["10.1.1.1"], searches: ["example.test"], options: [{ name: "ndots", value: "2" }] },
        initContainers: [container("first", "true"), container("side", IDLE, { restartPolicy: "Always" })],
      },
    ),
    pod(
      "succeeds",
      {},
      { nodeName, restartPolicy: "OnFailure", main: { command: ["sh", "-c", "echo done > /dev/termination-log"] } },
    ),
    pod(
      "fails",
      {},
      {
        nodeName,
        restartPolicy: "Never",
        main: { command: ["sh", "-c", "echo why; exit 3"], terminationMessagePolicy: "FallbackToLogsOnError" },
      },
    ),
  ];
  return [...objects, ...pods];
}
