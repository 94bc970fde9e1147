// The bare calls to the runtime that the work needs, with no agent and no API server between.
import { join } from "node:path";
import { container, IMAGE } from "../harness/objects.ts";
import { directoryWith, sh } from "../harness/util.ts";
import { range, timed } from "./measure.ts";

let serial = 0;

async function start({ cri }, mounts = []) {
  const name = `floor-${serial++}`;
  const linux = { securityContext: { namespaceOptions: { pid: "CONTAINER" } } };
  const sandboxConfig = { metadata: { name, uid: name, namespace: "default" }, hostname: name, linux };
  const { podSandboxId } = await cri.RunPodSandbox({ config: sandboxConfig });
  const { command } = container("main");
  const config = { metadata: { name: "main" }, image: { image: IMAGE }, command, mounts, linux };
  const { containerId } = await cri.CreateContainer({ podSandboxId, config, sandboxConfig });
  await cri.StartContainer({ containerId });
  return { podSandboxId, containerId };
}

async function stop({ cri }, { podSandboxId, containerId }) {
  await cri.StopContainer({ containerId, timeout: 30 });
  await cri.StopPodSandbox({ podSandboxId });
}

async function one(runtime, note) {
  for (const _ of range(9)) {
    const before = performance.now();
    const ids = await start(runtime);
    note("running", performance.now() - before);
    note("gone", await timed(() => stop(runtime, ids)));
  }
}

/** The runtime reads the mount table again and again, so the mounts that the pods have are there too. */
async function withMounts(count, mount, work) {
  const top = directoryWith();
  sh(`cd "$1"; for n in $(seq 0 ${count - 1}); do mkdir $n; ${mount} $n; done`, top);
  await work(top);
  sh('cd "$1"; umount --no-canonicalize "$1"/*', top);
}

const subPaths = (runtime, note) =>
  withMounts(1000, "mount --bind $n", async (top) => {
    const mountsOf = (pod) =>
      range(100).map((index) => ({ hostPath: join(top, `${pod * 100 + index}`), containerPath: `/p/${index}` }));
    const pods = await Promise.all(range(10).map((pod) => start(runtime, mountsOf(pod))));
    note("subPaths", await timed(() => Promise.all(pods.map((ids) => stop(runtime, ids)))));
  });

const crowd = (runtime, note) =>
  withMounts(330, "mount -t tmpfs tmpfs", async () => {
    let left = 110;
    const starter = async () => {
      while (left-- > 0) await start(runtime);
    };
    note("crowdRunning", await timed(() => Promise.all(range(4).map(starter))));
  });

export const FLOORS = { one, subPaths, crowd };
