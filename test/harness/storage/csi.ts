// What the tests of CSI volumes share.
import { failure } from "../../csi-driver/driver.ts";
import { pod, uses } from "../objects.ts";
import { sh } from "../util.ts";

/** A pod that has a claim at /data. */
export const user = (name, claim = "disk", more = {}) => pod(name, { data: uses(claim) }, more);

/** A fault for the test driver: the call does nothing, and answers with this status. */
export function failing(status, words = "no") {
  return () => Promise.reject(failure(status, words));
}

/** A second failure shows that the agent has done all that it does after the first. */
export const failsAgain = (node, name) =>
  node.pod(name, ({ volumes }) => volumes.some(({ problem }) => problem?.attempts > 1));

export const stagedPath = async (node) => (await node.status()).volumes[0].path;

export const pathsSentTo = (driver) =>
  driver.calls.flatMap(({ request }) => [request.targetPath, request.stagingTargetPath].filter(Boolean));

/** Makes a mount with a file in it, as someone other than the driver might. */
export const mountInside = (path) => sh('mkdir "$1"; mount -t tmpfs stray "$1"; printf precious > "$1/file"', path);

/** Has the driver unpublish with this command. */
export function unpublishWith(driver, command) {
  driver.faults.NodeUnpublishVolume = ({ targetPath }, proceed) => {
    sh(`${command} "$1"`, targetPath);
    return proceed();
  };
}
