/** Files under a mount point are someone's data, and must not hold up the pod either. So they move to `lost+found`. */
import { basename, dirname, join } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import type { Log } from "../../../lib/log.ts";
import { isWithin, type Layout } from "../layout.ts";

const LONGEST_NAME = 255;

interface Mover {
  layout: Layout;
  log: Log;
  move(from: string, to: string): Promise<void>;
}

/** Moves a mount point away with all that is in it. Nothing may be mounted there. */
export async function setAside(host: Mover, path: string): Promise<void> {
  const { layout } = host;
  const time = new Date().toISOString().replace(/[:.]/g, "-");
  const name = `${time}-${basename(dirname(path))}-${basename(path)}`.slice(0, LONGEST_NAME);
  const moveInto = async (directory: string): Promise<void> => {
    const to = join(directory, "lost+found", name);
    await host.move(path, to);
    host.log.warn({ from: path, to }, "files were left under a mount point; they have been moved, not deleted");
  };
  try {
    await moveInto(layout.own());
  } catch (error) {
    // `pods` and `plugins` may each be on a disk of their own, and a rename cannot leave its disk.
    const disk = [layout.pods, layout.plugins].find((it) => isWithin(layout.resolve(path), layout.resolve(it)));
    if (!disk || !hasCode(error, "EXDEV")) throw error;
    await moveInto(disk);
  }
}
