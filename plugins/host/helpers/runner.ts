import { hasReason } from "../../../lib/errors.ts";
import type { TaskInput, TaskName, TaskResult } from "../tasks/index.ts";
import type { Root } from "../tasks/locate.ts";
import type { Progress } from "../tasks/walk.ts";
import { Pool } from "./pool.ts";

/** Sends each task where it is safe: to a thread, or if it may touch a dead mount, to a process that can be killed. */
export class TaskRunner {
  readonly threads = Pool.ofThreads();
  readonly processes: Pool;
  readonly #root: Root;

  constructor(root: Root, patienceMs: number) {
    this.#root = root;
    this.processes = Pool.ofProcesses(patienceMs);
  }

  /** Runs a task that touches `paths`. */
  async on<Name extends TaskName>(
    paths: string[],
    name: Name,
    input: TaskInput<Name>,
    onProgress?: Progress,
  ): Promise<TaskResult<Name>> {
    try {
      return await this.threads.run(name, input, { onProgress, guard: { paths, root: this.#root } });
    } catch (risk) {
      if (!hasReason(risk, "MayHang")) throw risk;
      const riskyPath = risk.message;
      return this.processes.run(name, input, { onProgress }).catch((error) => {
        if (hasReason(error, "MountNotResponding")) error.message = `${riskyPath}: ${error.message}`;
        throw error;
      });
    }
  }

  mountsWithin(path: string): Promise<TaskResult<"mountsWithin">> {
    return this.threads.run("mountsWithin", { path, root: this.#root });
  }

  close(): void {
    this.threads.close();
    this.processes.close();
  }
}
