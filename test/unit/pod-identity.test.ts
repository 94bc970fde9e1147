// A UID names a pod's directory, and config.hash is what kubeadm compares. An upgrade must change neither.
import { expect, test } from "vitest";
import { versionOf } from "../../agent/cluster/pods/config-hash.ts";
import { StaticPods } from "../../agent/cluster/pods/static-pods.ts";
import { readManifest } from "../../agent/sources/manifests/read.ts";
import { fullName } from "../../lib/kubernetes/objects.ts";
import { Layout } from "../../plugins/host/layout.ts";

/** The UIDs are those that the first release printed for these manifests. */
const RELEASED = [
  [
    "the least pod",
    `apiVersion: v1
kind: Pod
metadata: {name: web}
spec:
  containers: [{name: c, image: i}]
`,
    { "default/web": "aeb300c0-178f-809b-a46f-cf019ce2db9d" },
  ],
  [
    "another namespace",
    `apiVersion: v1
kind: Pod
metadata: {name: web, namespace: kube-system}
spec:
  containers: [{name: c, image: i}]
`,
    { "kube-system/web": "0dab43ed-3b60-8232-add7-c52d203d0e38" },
  ],
  [
    "defaults written out",
    `apiVersion: v1
kind: Pod
metadata: {name: web}
spec:
  restartPolicy: Always
  dnsPolicy: ClusterFirst
  hostNetwork: false
  volumes: []
  containers: [{name: c, image: other, resources: {}, terminationMessagePolicy: File}]
`,
    { "default/web": "aeb300c0-178f-809b-a46f-cf019ce2db9d" },
  ],
  [
    "kubeadm's etcd",
    `apiVersion: v1
kind: Pod
metadata: {name: etcd, namespace: kube-system, creationTimestamp: null, labels: {tier: control-plane}, annotations: {a: b}}
spec:
  hostNetwork: true
  priority: 2000001000
  priorityClassName: system-node-critical
  securityContext: {seccompProfile: {type: RuntimeDefault}}
  containers:
  - name: etcd
    image: etcd:3.6.4-0
    command: [etcd, --data-dir=/var/lib/etcd]
    ports: [{containerPort: 2381, name: probe-port, protocol: TCP}]
    livenessProbe: {failureThreshold: 8, httpGet: {host: 127.0.0.1, path: /livez, port: probe-port, scheme: HTTP}}
    resources: {requests: {cpu: 100m, memory: 100Mi}}
    volumeMounts: [{mountPath: /var/lib/etcd, name: data}]
  volumes: [{name: data, hostPath: {path: /var/lib/etcd, type: DirectoryOrCreate}}]
status: {}
`,
    { "kube-system/etcd": "b88454ce-d598-8aca-afc5-3273cfd761dc" },
  ],
  [
    "modes, numbers and empty values",
    `apiVersion: v1
kind: Pod
metadata: {name: web}
spec:
  containers:
  - {name: c, image: i, args: ['', x], env: [{name: A, value: ''}], resources: {limits: {cpu: 0.5, memory: 1e9}}, stdin: yes}
  volumes: [{name: a, emptyDir: {}}, {name: b, secret: {secretName: s, defaultMode: 0400}}, {name: c}]
`,
    { "default/web": "0544ecde-cf27-8bd9-a55b-038ac499ae6d" },
  ],
  [
    "a group and a sidecar",
    `apiVersion: v1
kind: Pod
metadata: {name: web}
spec:
  securityContext: {fsGroup: 5}
  tolerations: [{operator: Exists}]
  initContainers: [{name: s, image: i, restartPolicy: Always}]
  containers: [{name: c, image: i}]
`,
    { "default/web": "6325bc2f-b5e9-8a5d-aaa5-2b9d2c31d21a" },
  ],
  [
    "a Deployment",
    `apiVersion: apps/v1
kind: Deployment
metadata: {name: web}
spec:
  selector: {matchLabels: {a: b}}
  replicas: 2
  template:
    metadata: {labels: {a: b}}
    spec: {containers: [{name: c, image: i}]}
`,
    {
      "default/web-0": "2b880bc8-e7a8-8824-a021-d1788990e241",
      "default/web-1": "e8859de4-9cdd-83c8-a216-87af71736a0c",
    },
  ],
  [
    "a StatefulSet",
    `apiVersion: apps/v1
kind: StatefulSet
metadata: {name: web}
spec:
  selector: {matchLabels: {a: b}}
  serviceName: db
  volumeClaimTemplates: [{metadata: {name: data}, spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Mi}}}}]
  template:
    metadata: {labels: {a: b}}
    spec: {containers: [{name: c, image: i}]}
`,
    { "default/web-0": "caaa2d92-7eb7-80af-a8e3-c5a3f57beda3" },
  ],
  [
    "a DaemonSet",
    `apiVersion: apps/v1
kind: DaemonSet
metadata: {name: web}
spec:
  selector: {matchLabels: {a: b}}
  template:
    metadata: {labels: {a: b}}
    spec: {containers: [{name: c, image: i}]}
`,
    { "default/web": "aeb300c0-178f-809b-a46f-cf019ce2db9d" },
  ],
  [
    "a Job",
    `apiVersion: batch/v1
kind: Job
metadata: {name: web}
spec:
  template:
    metadata: {labels: {a: b}}
    spec: {restartPolicy: Never, containers: [{name: c, image: i}]}
`,
    { "default/web": "ce8fff34-2564-8f87-a8dd-b5f2924f94d7" },
  ],
];
const ETCD = RELEASED.find(([name]) => name === "kubeadm's etcd")[1];

const unitOf = (text) => readManifest(Buffer.from(text), "file.yaml");
const podsIn = ({ entries }) => entries.filter(({ kind }) => kind === "Pod").map(({ object }) => object);

test.for(RELEASED)("the UID of %s is the released one", ([, text, uids]) => {
  expect(Object.fromEntries(podsIn(unitOf(text)).map((pod) => [fullName(pod), pod.metadata.uid]))).toEqual(uids);
});

function onNode() {
  const statics = new StaticPods("node-1", new Layout("/nonexistent"), undefined);
  return (text) => {
    const { units } = statics.translate({ units: new Map([["file", unitOf(text)]]), coverage: "complete" });
    const { uid, annotations } = podsIn(units.get("file"))[0].metadata;
    return { uid, hash: annotations["kubernetes.io/config.hash"] };
  };
}

test("a static pod has the released UID, which is also its first hash", () => {
  expect(onNode()(ETCD)).toEqual({
    uid: "2425c8f0-acc7-852d-a840-e8635ce3eacd",
    hash: "2425c8f0-acc7-852d-a840-e8635ce3eacd",
  });
  // This value is stored, and compared by the next release.
  expect(versionOf(podsIn(unitOf(ETCD))[0])).toBe("9fe095174b8d120ff3e22fb6d0b47eba");
});

test("every change in place gives another hash under the same UID, and a change of spelling gives none", () => {
  const see = onNode();
  const first = see(ETCD);
  const changed = [
    ETCD.replace("3.6.4-0", "3.6.5-0"),
    ETCD.replace("    command:", "    imagePullPolicy: Never\n    command:"),
    ETCD.replace("tier: control-plane", "tier: other"),
    ETCD.replace("{a: b}", "{a: c}"),
    ETCD.replace("spec:\n", "spec:\n  terminationGracePeriodSeconds: 5\n"),
    ETCD.replace("spec:\n", "spec:\n  activeDeadlineSeconds: 5\n"),
    ETCD.replace("spec:\n", "spec:\n  tolerations: [{operator: Exists}]\n"),
  ].map(see);
  expect(new Set(changed.map(({ uid }) => uid))).toEqual(new Set([first.uid]));
  expect(new Set([first, ...changed].map(({ hash }) => hash)).size).toBe(changed.length + 1);
  expect(see(`# A comment\n${ETCD.replace("spec:\n", "spec:\n  restartPolicy: Always\n")}`)).toEqual(first);
});
