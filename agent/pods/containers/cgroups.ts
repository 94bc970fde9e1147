import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join, posix } from "node:path";
import { hasCode, ifExists } from "../../../lib/errors.ts";
import type { Pod } from "../../../lib/kubernetes/objects.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { Config } from "../../config/settings.ts";
import { directoriesIn } from "../../volumes/recovery/reconstruction.ts";
import { podResources, type QosClass, qosClass } from "./resources.ts";

const TOP = "/sys/fs/cgroup";
const CLASSES: QosClass[] = ["Guaranteed", "Burstable", "BestEffort"];

type Driver = Config["cgroupDriver"];
type Settings = Pick<Config, "cgroupsPerQos" | "cgroupRoot" | "cpuCfsQuota" | "podPidsLimit">;

/** The kubelet's cgroup for a pod, as a path under the top of a hierarchy. */
export function podCgroup(uid: string, qos: QosClass, driver: Driver, root: string): string {
  const names = [...root.split("/").filter(Boolean), "kubepods"];
  if (qos !== "Guaranteed") names.push(qos.toLowerCase());
  names.push(`pod${uid}`);
  if (driver === "cgroupfs") return `/${names.join("/")}`;
  // A slice's name holds the names of its parents, joined by dashes.
  const parts = names.flatMap((name) =>
    name.endsWith(".slice") ? (name.slice(0, -6).split("-").at(-1) ?? []) : name.replaceAll("-", "_"),
  );
  return `/${parts.map((_, index) => `${parts.slice(0, index + 1).join("-")}.slice`).join("/")}`;
}

/** The cgroup around each pod's containers. */
export class Cgroups {
  readonly cgroupV2 = existsSync(join(TOP, "cgroup.controllers"));
  readonly hasSwapController: boolean;
  readonly #settings: Settings;
  readonly #host: Host;

  constructor(settings: Settings, host: Host) {
    this.#settings = settings;
    this.#host = host;
    const own = /^0::(.*)$/m.exec(ifExists(() => readFileSync("/proc/self/cgroup", "utf8")) ?? "")?.[1] ?? "";
    this.hasSwapController = existsSync(
      join(TOP, this.cgroupV2 ? `${own}/memory.swap.max` : "memory/memory.memsw.limit_in_bytes"),
    );
  }

  async #systemctl(args: string[]): Promise<void> {
    const { status, stderr } = await this.#host.exec("systemctl", args, AbortSignal.timeout(30_000));
    if (status !== 0) throw new Error(`systemctl ${args[0]} failed: ${stderr.trim()}`);
  }

  parentOf(pod: Pod, driver: Driver): string {
    const { cgroupsPerQos, cgroupRoot } = this.#settings;
    return cgroupsPerQos ? podCgroup(pod.metadata.uid, qosClass(pod), driver, cgroupRoot) : "";
  }

  /** Sets the limits of the pod as a whole. They also cover what its containers leave in memory-backed volumes. */
  async limit(pod: Pod, driver: Driver): Promise<void> {
    const path = this.parentOf(pod, driver);
    if (!path) return;
    const { cpuShares, cpuPeriod, cpuQuota, memoryLimitInBytes: memory } = podResources(pod, this.#settings);
    const pids = Math.max(this.#settings.podPidsLimit, 0);
    // The mapping that runtimes use from the shares of version 1 to the weights of version 2.
    const weight = 1 + Math.floor(((cpuShares - 2) * 9999) / 262_142);
    if (driver === "systemd") {
      const percent = Math.ceil((cpuQuota * 100) / cpuPeriod);
      const properties = [`CPUWeight=${weight}`];
      if (percent) properties.push(`CPUQuota=${percent}%`);
      if (memory) properties.push(`MemoryMax=${memory}`);
      if (pids) properties.push(`TasksMax=${pids}`);
      return this.#systemctl(["set-property", "--runtime", "--", posix.basename(path), ...properties]);
    }
    const files: Record<string, string | number> = this.cgroupV2
      ? {
          "cpu.weight": weight,
          "cpu.max": cpuQuota && `${cpuQuota} ${cpuPeriod}`,
          "memory.max": memory,
          "pids.max": pids,
        }
      : { "cpu.shares": cpuShares, "cpu.cfs_quota_us": cpuQuota, "memory.limit_in_bytes": memory, "pids.max": pids };
    for (const [file, value] of Object.entries(files)) if (value) this.#write(path, file, String(value));
  }

  #write(path: string, file: string, value: string): void {
    const [controller = ""] = file.split(".");
    const top = this.cgroupV2 ? TOP : join(TOP, controller);
    mkdirSync(join(top, path), { recursive: true });
    if (this.cgroupV2 && !existsSync(join(top, path, file))) {
      // A controller exists in a cgroup only if every cgroup above passes it on.
      const names = path.split("/");
      for (let depth = 1; depth < names.length; depth++)
        writeFileSync(join(top, ...names.slice(0, depth), "cgroup.subtree_control"), `+${controller}`);
    }
    writeFileSync(join(top, path, file), value, { flag: "r+" });
  }

  /** Removes the cgroup of a pod whose containers have gone. Its class is not known by then. */
  async remove(uid: string, driver: Driver): Promise<void> {
    if (!this.#settings.cgroupsPerQos) return;
    const tops = this.cgroupV2 ? [TOP] : directoriesIn(TOP).map((name) => join(TOP, name));
    for (const path of CLASSES.map((qos) => podCgroup(uid, qos, driver, this.#settings.cgroupRoot))) {
      const present = tops.map((top) => join(top, path)).filter((directory) => existsSync(directory));
      if (driver === "systemd" && present.length > 0) {
        for (const verb of ["stop", "revert"]) await this.#systemctl([verb, "--", posix.basename(path)]);
      }
      for (const directory of present) {
        try {
          rmdirSync(directory);
        } catch (error) {
          // Something that is not a container is in it. That is no reason to keep the pod.
          if (!hasCode(error, "ENOENT", "EBUSY")) throw error;
        }
      }
    }
  }
}
