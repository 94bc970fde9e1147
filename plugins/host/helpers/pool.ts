import { messageOf, VolumeError } from "../../../lib/errors.ts";
import type { Outcome, TaskInput, TaskName, TaskReply, TaskRequest, TaskResult } from "../tasks/index.ts";
import type { Progress } from "../tasks/walk.ts";
import { type Channel, type Spawn, spawnProcess, spawnThread } from "./spawn.ts";

/** When every helper has been at one task for this long, the queue gets another helper. */
const CROWDED_MS = 40;
/** Tasks of a few system calls. They go to a thread several at a time, since waking it costs more than they do. */
const BRIEF: ReadonlySet<TaskName> = new Set<TaskName>([
  "bindSubPath",
  "chmod",
  "finishScratch",
  "isProjected",
  "isScratchReady",
  "kindOf",
  "link",
  "makeDirectory",
  "mountFilesystem",
  "mountsWithin",
  "overwrite",
  "project",
  "removeIfEmpty",
  "setUpScratch",
  "touch",
  "typeOf",
  "writeFile",
]);
const BATCH = 32;
/** Brief tasks are slow when the machine is busy, and another thread would only make it busier. */
const BRIEF_CROWDED_MS = 400;
/** An idle helper is given up after this long, to return its memory. */
const IDLE_MS = 5000;

interface Job extends TaskRequest {
  resolve(value: unknown): void;
  reject(error: Error): void;
  onProgress?: Progress;
}

interface Helper {
  channel: Channel;
  ready: boolean;
  jobs: Job[];
  /** When it counts as stuck at its jobs. */
  stuckAt: number;
  timer?: NodeJS.Timeout;
}

function settle(job: Job | undefined, outcome: Outcome): void {
  if ("value" in outcome) job?.resolve(outcome.value);
  else {
    const error = outcome.reason ? new VolumeError(outcome.reason, outcome.message) : new Error(outcome.message);
    job?.reject(Object.assign(error, { code: outcome.code }));
  }
}

/** Runs blocking tasks off the main thread. It grows while its helpers are stuck, so that no task waits for those. */
export class Pool {
  readonly #spawn: Spawn;
  readonly #patienceMs: number | undefined;
  readonly #helpers = new Set<Helper>();
  readonly #queue: Job[] = [];
  #growth: NodeJS.Timeout | undefined;
  #due = false;
  #closed = false;

  private constructor(spawn: Spawn, patienceMs?: number) {
    this.#spawn = spawn;
    this.#patienceMs = patienceMs;
  }

  /** For local filesystems: threads are cheap, but one that hangs cannot be given up. */
  static ofThreads(): Pool {
    return new Pool(spawnThread);
  }

  /** For mounts that may be dead: a process that makes no progress for `patienceMs` is killed, and its task fails. */
  static ofProcesses(patienceMs: number): Pool {
    return new Pool(spawnProcess, patienceMs);
  }

  run<Name extends TaskName>(
    name: Name,
    input: TaskInput<Name>,
    extras: Pick<Job, "onProgress" | "guard"> = {},
  ): Promise<TaskResult<Name>> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw new Error("the agent is stopping");
      this.#queue.push({ name, input, ...extras, resolve: (value) => resolve(value as TaskResult<Name>), reject });
      this.#dispatchSoon();
    });
  }

  /** Waits until the promises that are due have run, so that the tasks which they ask for go in one message. */
  #dispatchSoon(): void {
    if (this.#due) return;
    this.#due = true;
    queueMicrotask(() =>
      process.nextTick(() => {
        this.#due = false;
        this.#dispatch();
      }),
    );
  }

  /** Fails the tasks whose input matches, and ends the helpers that are at them. */
  giveUp(matches: (input: unknown) => boolean): void {
    const error = new VolumeError("Abandoned", "the mount is being released");
    for (const job of this.#queue.splice(0)) {
      if (matches(job.input)) job.reject(error);
      else this.#queue.push(job);
    }
    for (const helper of this.#helpers) if (helper.jobs.some((job) => matches(job.input))) this.#retire(helper, error);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#growth);
    const error = new Error("the agent is stopping");
    for (const job of this.#queue.splice(0)) job.reject(error);
    for (const helper of this.#helpers) this.#retire(helper, error);
  }

  /** In a process, any task may hang and take the others with it. */
  #isBrief(job: Job | undefined): boolean {
    return (
      !!job && this.#patienceMs === undefined && BRIEF.has(job.name) && !(job.input as { durable?: boolean }).durable
    );
  }

  #dispatch(): void {
    for (const helper of this.#helpers) {
      if (!helper.ready || helper.jobs.length > 0) continue;
      if (this.#queue.length === 0) return;
      let brief = 0;
      while (brief < BATCH && this.#isBrief(this.#queue[brief])) brief++;
      helper.jobs = this.#queue.splice(0, brief || 1);
      helper.stuckAt = performance.now() + (brief > 0 ? BRIEF_CROWDED_MS : CROWDED_MS);
      this.#watch(helper);
      try {
        helper.channel.send(helper.jobs.map(({ name, input, guard }) => ({ name, input, guard })));
      } catch (error) {
        this.#retire(helper, new Error(`a helper could not be given its task: ${messageOf(error)}`));
      }
    }
    if (this.#queue.length > 0 && !this.#growth) this.#planGrowth();
  }

  #planGrowth(): void {
    if (this.#helpers.size === 0) this.#add();
    this.#growth = setTimeout(() => {
      // Replies that are waiting behind this timer come first: a busy main thread is no reason to grow.
      setImmediate(() => {
        this.#growth = undefined;
        const stuck = (helper: Helper): boolean => helper.jobs.length > 0 && performance.now() >= helper.stuckAt;
        if (this.#queue.length > 0 && [...this.#helpers].every(stuck)) this.#add();
        this.#dispatch();
      });
    }, CROWDED_MS);
  }

  #add(): void {
    try {
      this.#helpers.add(this.#start());
    } catch (error) {
      this.#queue.shift()?.reject(new Error(`a helper could not be started: ${messageOf(error)}`));
    }
  }

  #start(): Helper {
    const helper: Helper = {
      ready: false,
      jobs: [],
      stuckAt: 0,
      channel: this.#spawn(
        (reply) => this.#receive(helper, reply),
        (cause) => {
          if (!this.#helpers.has(helper)) return;
          // A helper that cannot start fails a task, so that the queue does not wait for ever.
          if (!helper.ready) helper.jobs = this.#queue.splice(0, 1);
          this.#retire(helper, new Error(`a helper ended unexpectedly: ${cause}`));
        },
      ),
    };
    return helper;
  }

  #receive(helper: Helper, reply: TaskReply): void {
    if (!this.#helpers.has(helper)) return;
    helper.ready = true;
    if (reply.kind === "progress") helper.jobs[0]?.onProgress?.(reply.files);
    if (reply.kind === "done") for (const outcome of reply.outcomes) settle(helper.jobs.shift(), outcome);
    this.#watch(helper);
    this.#dispatchSoon();
  }

  /** Sets the one timer of a helper: for its patience while it works, and for its retirement while it idles. */
  #watch(helper: Helper): void {
    clearTimeout(helper.timer);
    const patience = this.#patienceMs;
    const busy = helper.jobs.length > 0;
    if (busy && patience !== undefined) {
      const message = `the filesystem did not answer for ${patience / 1000} s; its server or daemon may be down`;
      helper.timer = setTimeout(() => this.#retire(helper, new VolumeError("MountNotResponding", message)), patience);
    } else if (!busy && (patience !== undefined || this.#helpers.values().next().value !== helper)) {
      // The first thread stays, so that a new pod never waits for one to start.
      helper.timer = setTimeout(() => this.#retire(helper), IDLE_MS);
    }
  }

  #retire(helper: Helper, error?: Error): void {
    clearTimeout(helper.timer);
    this.#helpers.delete(helper);
    helper.channel.end();
    if (error) for (const job of helper.jobs) job.reject(error);
    if (!this.#closed) this.#dispatch();
  }
}
