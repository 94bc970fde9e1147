/** The runs of one pod's containers: what the runtime last said of them, and what only the agent knows. */
import { endLostTask, mayHaveLostTask } from "../../../cri/lost-tasks.ts";
import { type ContainerState, NOTHING, type PodState } from "../../../cri/state.ts";
import type { Runtime } from "../runtime/runtime.ts";
import { terminationMessage } from "./messages.ts";

export interface RunNotes {
  /** Its termination message. Unset until it has exited and that has been read. */
  message?: string;
  /** The agent killed it, as for a failed probe. */
  killed?: boolean;
  /** It is known to have no task. */
  taskless?: boolean;
  /** Its preStop hook has run, so a second attempt to stop it does not run that again. */
  hooked?: boolean;
  /** The crash back-off that follows it has been told. */
  backOffTold?: boolean;
}

export class Runs {
  readonly uid: string;
  /** The last state with anything in it. A pod's final status is told after the runtime has forgotten it. */
  last: PodState = NOTHING;
  readonly #runtime: Runtime;
  readonly #notes = new Map<string, RunNotes>();

  constructor(runtime: Runtime, uid: string) {
    this.#runtime = runtime;
    this.uid = uid;
  }

  get state(): PodState {
    return this.#runtime.stateOf(this.uid) ?? NOTHING;
  }

  /** Whether a process of the pod may exist that the runtime does not show. */
  get mayHideTask(): boolean {
    return this.state.containers.some((run) => this.#mayHaveTask(run));
  }

  /** Containers that are only created. The start of one may still be under way, for an agent that was killed. */
  get unstarted(): ContainerState[] {
    return this.state.containers.filter(({ state }) => state === "created");
  }

  notesOn({ id }: ContainerState): RunNotes {
    const notes = this.#notes.get(id) ?? {};
    this.#notes.set(id, notes);
    return notes;
  }

  messageOf({ id }: ContainerState): string | undefined {
    return this.#notes.get(id)?.message;
  }

  forget({ id }: ContainerState): void {
    this.#notes.delete(id);
  }

  /** With `proof`, or if nothing is known yet, the runtime is asked. */
  async look({ proof }: { proof: boolean }): Promise<PodState> {
    const known = proof ? undefined : this.#runtime.stateOf(this.uid);
    const state = known ?? (await this.#runtime.observe(this.uid));
    if (state.sandboxes.length > 0) this.last = state;
    for (const run of state.containers) {
      if (run.state === "exited") this.notesOn(run).message ??= await terminationMessage(run).catch(() => "");
    }
    return state;
  }

  async endLostTasks({ containers }: PodState): Promise<void> {
    for (const run of containers) {
      if (!this.#mayHaveTask(run)) continue;
      await endLostTask(this.#runtime.client, run.id);
      this.notesOn(run).taskless = true;
    }
  }

  #mayHaveTask(run: ContainerState): boolean {
    return mayHaveLostTask(run) && !this.notesOn(run).taskless;
  }
}
