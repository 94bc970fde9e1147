import { existsSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { container, IDLE, secret } from "../../../harness/objects.ts";
import { read } from "../../../harness/util.ts";
import { alone, becomes, containerHas, containing, isRefusedFor, prints, sandboxHas, sets } from "../harness/case.ts";

const MiB = 1 << 20;
const AT_WORK = { volumeMounts: [{ name: "work", mountPath: "/work" }] };
const LOGIN = JSON.stringify({ auths: { "volumelet.test": { username: "ann", password: "sesame" } } });
const ON_TAPE = { nodeSelectorTerms: [{ matchExpressions: [{ key: "disk", operator: "In", values: ["tape"] }] }] };

const sharesWithNode = (kind) => (stage) =>
  prints(`readlink /proc/self/ns/${kind}`, readlinkSync(`/proc/self/ns/${kind}`))(stage);
const stateIs = (state) => becomes(async (stage) => (await stage.report()).state, state);

/** A limit of the pod's cgroup, by its file in version 1 and in version 2. */
export async function podLimit(stage, first, second) {
  await stage.running();
  const parent = (await stage.sandbox()).config.linux.cgroupParent;
  if (existsSync("/sys/fs/cgroup/cgroup.controllers")) return Number(read("/sys/fs/cgroup", parent, second));
  return Number(read(join("/sys/fs/cgroup", first.split(".")[0], parent, first)));
}

export const PODS = [
  {
    about: "a pod with a network of its own",
    config: { clusterDomain: "fields.test", clusterDNS: ["10.88.0.53"] },
    main: {
      imagePullPolicy: "Always",
      env: [{ name: "ACCOUNT", valueFrom: { fieldRef: { fieldPath: "spec.serviceAccountName" } } }],
    },
    volumes: () => ({ work: { emptyDir: {} } }),
    objects: [
      secret("login", { ".dockerconfigjson": LOGIN }, { type: "kubernetes.io/dockerconfigjson" }),
      { apiVersion: "node.k8s.io/v1", kind: "RuntimeClass", metadata: { name: "plain" }, handler: "runc" },
    ],
    cases: {
      "PodSpec.initContainers": sets(
        [container("first", "echo ran > /work/first", AT_WORK)],
        prints("cat /work/first", "ran"),
      ),
      "PodSpec.securityContext": sets({ runAsUser: 1234 }, prints("id -u", "1234")),
      "PodSpec.hostname": sets("box", prints("hostname | cut -d. -f1", "box")),
      "PodSpec.subdomain": sets("shelf", prints("cat /etc/hosts", containing("box.shelf.default.svc.fields.test"))),
      "PodSpec.setHostnameAsFQDN": sets(true, prints("hostname", "box.shelf.default.svc.fields.test")),
      "PodSpec.hostAliases": sets(
        [{ ip: "10.88.0.77", hostnames: ["friend"] }],
        prints("grep friend /etc/hosts", "10.88.0.77\tfriend"),
      ),
      "PodSpec.dnsPolicy": sets("None", prints("grep nameserver /etc/resolv.conf", "nameserver 10.88.0.54")),
      "PodSpec.dnsConfig": sets(
        { nameservers: ["10.88.0.54"], searches: ["own.test"] },
        prints("grep search /etc/resolv.conf", "search own.test"),
      ),
      "PodSpec.shareProcessNamespace": sets(true, prints("xargs -0 < /proc/1/cmdline", "sleep 99999999")),
      "PodSpec.serviceAccountName": sets("robot", prints("echo $ACCOUNT", "robot")),
      "PodSpec.runtimeClassName": sets("plain", sandboxHas({ runtimeHandler: "runc" })),
      "PodSpec.priorityClassName": sets(
        "system-node-critical",
        containerHas({ linux: { resources: { oomScoreAdj: -997 } } }),
      ),
      "PodSpec.resources": sets(
        { limits: { memory: "64Mi" } },
        containerHas({ linux: { resources: { memoryLimitInBytes: 64 * MiB } } }),
      ),
      "PodSpec.overhead": sets({ memory: "16Mi" }, async (stage) => {
        expect(await podLimit(stage, "memory.limit_in_bytes", "memory.max")).toBe(80 * MiB);
      }),
      "PodSpec.imagePullSecrets": sets(
        [{ name: "login" }],
        becomes(
          ({ recorder }) => recorder.requests("PullImage")[0].auth,
          expect.objectContaining({ username: "ann", password: "sesame" }),
        ),
      ),
      "PodSpec.ephemeralContainers": sets([container("debug", IDLE, { workingDir: "/tmp" })], async (stage) => {
        expect(await stage.exec("pwd", "debug")).toBe("/tmp");
      }),
    },
  },
  {
    about: "a pod in the node's namespaces",
    cases: {
      "PodSpec.containers": sets(
        [container("main", IDLE, { volumeMounts: [{ name: "work", mountPath: "/work" }] }), container("second")],
        async (stage) => expect(await stage.exec("echo here", "second")).toBe("here"),
      ),
      "PodSpec.volumes": sets([{ name: "work", emptyDir: {} }], prints("grep -c ' /work ' /proc/mounts", "1")),
      "PodSpec.hostNetwork": sets(true, sharesWithNode("net")),
      "PodSpec.hostPID": sets(true, sharesWithNode("pid")),
      "PodSpec.hostIPC": sets(true, sharesWithNode("ipc")),
      "PodSpec.terminationGracePeriodSeconds": sets(77, async ({ node, podName, recorder, running }) => {
        await running();
        node.remove(podName);
        // The time that the agent takes to get there is deducted.
        await becomes(
          () => recorder.requests("StopContainer")[0].timeout,
          expect.toSatisfy((it) => it > 30 && it <= 77),
        )();
      }),
    },
  },
  alone("PodSpec.restartPolicy", sets("Never", stateIs("Completed")), { main: { command: ["true"] } }),
  alone("PodSpec.activeDeadlineSeconds", sets(1, stateIs("DeadlineExceeded"))),
  alone("PodSpec.nodeName", sets("elsewhere", isRefusedFor("spec.nodeName"))),
  alone("PodSpec.nodeSelector", sets({ disk: "tape" }, isRefusedFor("spec.nodeSelector"))),
  alone(
    "PodSpec.affinity",
    sets({ nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: ON_TAPE } }, isRefusedFor("spec.affinity")),
  ),
];
