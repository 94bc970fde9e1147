// Samples the whole machine with `perf`, and says who used the processors while each row was being measured.
import { spawn } from "node:child_process";
import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { exists } from "../harness/tools.ts";
import { Daemon, until } from "../harness/util.ts";

const HERTZ = 499;
const SAMPLE = /^\s*(.*?)\s+(-?\d+)\/(-?\d+)\s+([\d.]+):\s+\w+ (.*) \((.*)\)$/;

function partyOf({ command, pid, tid, symbol, object }, agent) {
  // All that is outside the benchmark's process namespace has the id 0.
  if (pid === 0) return /idle|halt/.test(symbol) ? "idle" : "other";
  if (pid === process.pid || command === "perf") return "other";
  if (/^(etcd|kube-)/.test(command)) return "control plane";
  if (pid !== agent && !/^(node|mount|umount)$/.test(command)) return "runtime";
  if (object.includes("kernel")) return "agent: kernel";
  return pid === tid && pid === agent ? "agent: main thread" : "agent: other threads";
}

export class Profile {
  #windows = [];
  /** From `performance.now()` to the clock of the samples. */
  #offsetMs = Number(process.hrtime.bigint()) / 1e6 - performance.now();

  static async start(directory) {
    if (!exists("perf")) throw new Error("--profile needs perf, from the package linux-perf");
    mkdirSync(directory, { recursive: true });
    const profile = new Profile();
    profile.directory = directory;
    profile.file = join(directory, "perf.data");
    profile.perf = new Daemon("perf", ["record", "-a", "-k", "mono", "-F", HERTZ, "-o", profile.file]);
    await until(() => existsSync(profile.file));
    return profile;
  }

  add(row, agent, pid, start, end) {
    this.#windows.push({ row, agent, pid, start: start + this.#offsetMs, end: end + this.#offsetMs });
  }

  /** For each row and agent, the processor time of each party in ms, as a mean over the row's samples. */
  async finish() {
    await this.perf.stop("SIGINT");
    // With these, `perf report --time` shows one row in detail.
    writeFileSync(join(this.directory, "windows.json"), JSON.stringify(this.#windows));
    const fields = "comm,pid,tid,time,ip,sym,dso";
    const { stdout } = spawn("perf", ["script", "-i", this.file, "-F", fields], {
      stdio: ["ignore", "pipe", "ignore"],
    });
    const rows = {};
    for await (const line of createInterface({ input: stdout })) {
      const [, command, pid, tid, seconds, symbol, object] = SAMPLE.exec(line) ?? [];
      const sample = { command, pid: Number(pid), tid: Number(tid), symbol, object };
      for (const { row, agent, pid: own, start, end } of this.#windows) {
        if (!(seconds * 1000 >= start && seconds * 1000 <= end)) continue;
        const count = this.#windows.filter((it) => it.row === row && it.agent === agent).length;
        rows[row] ??= {};
        rows[row][agent] ??= {};
        const party = partyOf(sample, own);
        rows[row][agent][party] = (rows[row][agent][party] ?? 0) + 1000 / HERTZ / count;
      }
    }
    return rows;
  }
}
