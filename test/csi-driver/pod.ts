// Runs the test driver's node service as real ones run: in a privileged pod that sees only its hostPaths.
import { join } from "node:path";
import { pod } from "../harness/objects.ts";
import { PodView } from "./view.ts";

/**
 * Starts the pod on a running `Node` that has a runtime, and registers the driver. The calls are served by this process,
 * which makes every file and mount inside the pod's container. `root` is the root directory as the driver's manifest
 * spells it. Resolves with a function that stops the driver; the pod's manifest is `csi-driver`.
 */
export async function runInPod(driver, node, { root = node.root } = {}) {
  const volumeMounts = [
    { name: "root", mountPath: root, mountPropagation: "Bidirectional" },
    { name: "dev", mountPath: "/dev" },
  ];
  const volumes = { root: { hostPath: { path: root, type: "Directory" } }, dev: { hostPath: { path: "/dev" } } };
  const main = { volumeMounts, securityContext: { privileged: true } };
  await node.run(pod("csi-driver", volumes, { main, hostNetwork: true }));

  const { id } = await node.runtime.running("csi-driver");
  const { info } = await node.runtime.cri.ContainerStatus({ id, verbose: true });
  const view = new PodView(JSON.parse(info.info).pid);
  const stopDriver = await driver.listen(join(root, "plugins", driver.name, "csi.sock"), { view });
  const registrar = await driver.register(root);
  return () => {
    registrar.stop();
    stopDriver();
  };
}
