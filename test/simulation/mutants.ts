import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { TOP } from "../harness/tools.ts";

const PLANNER = /volumes\/planner\.ts$/;

/** For each rule, an edit that breaks it: of the planner, unless a file is named. */
export const MUTANTS = {
  "no teardown under a running container": [
    "world.desired.isReleased(mount.podUid)",
    "!world.desired.pod(mount.podUid)",
  ],
  "no publish without stage": [
    'description.shared?.path && device?.mount !== "mounted"',
    '(device?.mount ?? "unmounted") === "unmounted" && !device?.attachable',
  ],
  "no unstage while published": ["mounts.length > 0 || !device", "unmounts.length > 0 || !device"],
  "no detach while staged or uncertain": ['device.mount !== "unmounted"', 'device.mount === "mounted"'],
  "whatever may be staged is in volumesInUse": ["handshake && !handshake.reported.has(volume)", "false"],
  "no two conflicting operations at once": ['scope === "" || other === "" || scope === other', "scope === other"],
  "the agent takes away nothing that a driver still wants": [
    "!isFirst || !(await removeIfUnused(this.#host, path))",
    "await host.isMountPoint(path)",
    /csi\/node\.ts$/,
  ],
  "nothing is left over": ["device.found && !synced", "device.found"],
};

/** Builds the simulation, with one edit if that is given. */
export async function loadSimulation(name, [from, to, filter = PLANNER] = []) {
  const edit = ({ path }) => {
    const source = readFileSync(path, "utf8");
    if (from && !source.includes(from)) throw new Error(`${path} no longer has "${from}"; mend the mutant`);
    return { contents: from ? source.replace(from, to) : source, loader: "ts" };
  };
  const directory = join(TOP, "node_modules/.cache/simulation");
  mkdirSync(directory, { recursive: true });
  const outfile = join(directory, `${name.replaceAll(" ", "-")}.mjs`);
  const plugins = [{ name: "edit", setup: (bundler) => bundler.onLoad({ filter }, edit) }];
  await build({
    entryPoints: [join(TOP, "test/simulation/histories.ts")],
    outfile,
    bundle: true,
    format: "esm",
    platform: "node",
    packages: "external",
    plugins,
  });
  return (await import(outfile)).simulate;
}
