import { expect } from "vitest";
import { boundPair, configMap, container, IDLE, uses } from "../../../harness/objects.ts";
import { SECOND_IMAGE } from "../../../harness/runtime/containerd.ts";
import { loopDevice } from "../../../harness/storage/loop.ts";
import { alone, becomes, containerHas, containing, prints, sandboxHas, sets } from "../harness/case.ts";

const reportOf = async (stage) => (await stage.report()).containers.at(-1);
const probe = (script, failureThreshold) => ({
  exec: { command: ["sh", "-c", script] },
  periodSeconds: 1,
  failureThreshold,
});
const failsCheck = (check, words) =>
  becomes(
    async (stage) => (await reportOf(stage)).failedChecks,
    [expect.objectContaining({ check, message: containing(words) })],
  );
const leavesMessage = (words) => becomes(async (stage) => (await reportOf(stage)).lastExit.message.trim(), words);
const ending = (script) => ({ spec: { restartPolicy: "Never" }, main: { command: ["sh", "-c", script] } });

export const CONTAINERS = [
  {
    about: "a container",
    objects: [configMap("settings", { COLOUR: "green" })],
    before: (stage) =>
      stage.objects.push(boundPair("raw", { local: { path: loopDevice("32M") }, volumeMode: "Block" })),
    volumes: () => ({ work: { emptyDir: {} }, raw: uses("raw") }),
    cases: {
      "Container.name": sets(
        "named",
        becomes(async (stage) => (await stage.running()).metadata.name, "named"),
      ),
      "Container.image": sets(SECOND_IMAGE, containerHas({ image: { userSpecifiedImage: SECOND_IMAGE } })),
      "Container.imagePullPolicy": sets(
        "Always",
        becomes(({ recorder }) => recorder.requests("PullImage")[0].image.image, SECOND_IMAGE),
      ),
      "Container.command": sets(
        ["sh", "-c", `: mine; ${IDLE}`],
        prints("xargs -0 < /proc/1/cmdline", containing("sh -c : mine;")),
      ),
      "Container.args": sets(["one", "two"], prints("xargs -0 < /proc/1/cmdline", containing("done one two"))),
      "Container.workingDir": sets("/tmp", prints("readlink /proc/1/cwd", "/tmp")),
      "Container.env": sets([{ name: "SHAPE", value: "round" }], prints("echo $SHAPE", "round")),
      "Container.envFrom": sets(
        [{ prefix: "MY_", configMapRef: { name: "settings" } }],
        prints("echo $MY_COLOUR", "green"),
      ),
      "Container.ports": sets(
        [{ containerPort: 80, hostPort: 8080 }],
        sandboxHas({ config: { portMappings: [{ containerPort: 80, hostPort: 8080 }] } }),
      ),
      "Container.stdin": sets(true, containerHas({ stdin: true })),
      "Container.stdinOnce": sets(true, containerHas({ stdinOnce: true })),
      "Container.tty": sets(true, prints("readlink /proc/1/fd/1", "/dev/pts/0")),
      "Container.securityContext": sets({ runAsUser: 0, runAsGroup: 55 }, prints("id -g", "55")),
      "Container.resources": sets(
        { limits: { cpu: "500m", memory: "64Mi" }, requests: { cpu: "125m" } },
        containerHas({ linux: { resources: { cpuQuota: 50_000, cpuShares: 128, memoryLimitInBytes: 64 << 20 } } }),
      ),
      "Container.volumeMounts": sets(
        [{ name: "work", mountPath: "/desk" }],
        prints("grep -c ' /desk ' /proc/mounts", "1"),
      ),
      "Container.volumeDevices": sets(
        [{ name: "raw", devicePath: "/dev/raw" }],
        prints("blockdev --getsize64 /dev/raw", String(32 << 20)),
      ),
      "Container.lifecycle": sets(
        { postStart: { exec: { command: ["touch", "/tmp/hooked"] } } },
        becomes((stage) => stage.exec("ls /tmp"), "hooked"),
      ),
      "Container.readinessProbe": sets(probe("echo not ready; false", 1), failsCheck("readiness", "not ready")),
    },
  },
  alone("Container.startupProbe", sets(probe("echo not up; false", 1000), failsCheck("startup", "not up"))),
  alone(
    "Container.livenessProbe",
    sets(
      probe("false", 1),
      becomes(async (stage) => (await reportOf(stage)).restarts > 0, true),
    ),
  ),
  alone(
    "Container.terminationMessagePath",
    sets("/tmp/last", leavesMessage("farewell")),
    ending("echo farewell > /tmp/last"),
  ),
  alone(
    "Container.terminationMessagePolicy",
    sets("FallbackToLogsOnError", leavesMessage("it broke")),
    ending("echo it broke; exit 1"),
  ),
  // An init container that never ends lets the next one start only as a sidecar.
  alone("Container.restartPolicy", sets("Always", prints("echo started", "started")), {
    spec: { initContainers: [container("side")] },
    container: "side",
  }),
];
