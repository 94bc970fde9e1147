// What the tests of standalone claims share.
import { DRIVER } from "../../csi-driver/driver.ts";
import { claim, storageClass } from "../objects.ts";
import { until } from "../util.ts";

/** The class of the test driver, and a claim of that class. */
export const loop = (more = {}) => storageClass("loop", DRIVER, { allowVolumeExpansion: true, ...more });
export const onLoop = (name, more) => claim(name, { storageClassName: "loop", size: "16Mi", ...more });

/** The sizes of the driver's disks, in MiB. */
export const sizes = (driver) => [...driver.volumes.values()].map(({ size }) => size >> 20);
export const namesAskedFor = (driver) => new Set(driver.requests("CreateVolume").map(({ name }) => name));

const byName = (claims) => Object.fromEntries(claims.map((it) => [it.claim.split("/")[1], it]));

export const claimsOf = async (node) => byName((await node.status()).claims);

/** Waits for a claim to be in this state. */
export const claimIn = (node, name, state) =>
  until(async () => (await node.status()).claims.find((it) => it.claim === `default/${name}` && it.state === state));

/** Removes these manifests, and waits until the claims of the same names are released. */
export async function release(node, ...files) {
  node.remove(...files);
  for (const name of files) await claimIn(node, name, "Released");
}

/** What `prune` reports, by the claim's name. */
export async function prune(node, flag = "--yes") {
  const { stdout } = await node.cli(["prune", flag, "-o", "json"]);
  return byName(JSON.parse(stdout).claims);
}
