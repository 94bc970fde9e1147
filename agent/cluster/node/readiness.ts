import { messageOf } from "../../../lib/errors.ts";
import type { Runtime } from "../../pods/runtime/runtime.ts";

/** The kubelet's figure: a runtime may be silent for this long, as when it restarts, before the node is not ready. */
const SILENCE_MS = 30_000;
const CALL_MS = 5000;

export type Verdict = { is: "ready" } | { is: "unready"; why: string } | { is: "unknown" };

/** Whether pods can run here. The runtime's own word counts at once, and its silence only when it lasts. */
export class Readiness {
  readonly #runtime: Pick<Runtime, "client"> | undefined;
  #last: Verdict = { is: "unknown" };
  #silentSince: number | undefined;

  constructor(runtime: Pick<Runtime, "client"> | undefined) {
    this.#runtime = runtime;
  }

  /** False while the next look should come soon. */
  get isSettled(): boolean {
    return this.#last.is === "ready" && this.#silentSince === undefined;
  }

  async look(): Promise<Verdict> {
    const began = performance.now();
    try {
      this.#last = await this.#ask();
      this.#silentSince = undefined;
    } catch (error) {
      this.#silentSince ??= began;
      if (performance.now() - this.#silentSince >= SILENCE_MS)
        this.#last = { is: "unready", why: `container runtime is down: ${messageOf(error)}` };
    }
    return this.#last;
  }

  async #ask(): Promise<Verdict> {
    const answer = await this.#runtime?.client.call("Status", {}, { signal: AbortSignal.timeout(CALL_MS) });
    const unmet = answer?.status?.conditions.find((it) => /^(Runtime|Network)Ready$/.test(it.type) && !it.status);
    if (!unmet) return { is: "ready" };
    const what = unmet.type === "NetworkReady" ? "container runtime network" : "container runtime";
    return {
      is: "unready",
      why: `${what} not ready: ${unmet.type}=false reason:${unmet.reason} message:${unmet.message}`,
    };
  }
}
