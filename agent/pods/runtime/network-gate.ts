/** What the runtime says of the pods' network. */
import type { CriClient } from "../../../cri/client.ts";
import { pause } from "../../../lib/async/clock.ts";
import { VolumeError } from "../../../lib/errors.ts";

export const NETWORK_NOT_READY = "NetworkNotReady";
/** CRI has no event for this, so the runtime is asked, but only while a pod waits. */
const POLL_MS = 500;

/** Holds pods back until there is a network. A sandbox that is made without one cannot be stopped without one either. */
export class NetworkGate {
  readonly #client: CriClient;
  readonly #onReady: (uids: string[]) => void;
  readonly #signal: AbortSignal;
  readonly #waiting = new Set<string>();
  #polling = false;
  /** Why there is no network, as last heard. */
  #trouble: string | undefined;

  constructor(client: CriClient, onReady: (uids: string[]) => void, signal: AbortSignal) {
    this.#client = client;
    this.#onReady = onReady;
    this.#signal = signal;
  }

  /** Throws while the network is not ready. `onReady` is then told of the pod when it is. */
  async pass(uid: string): Promise<void> {
    await this.#ask();
    if (this.#trouble === undefined) return;
    this.#waiting.add(uid);
    if (!this.#polling) void this.#poll();
    throw new VolumeError(NETWORK_NOT_READY, `network is not ready: ${this.#trouble}`);
  }

  forget(uid: string): void {
    this.#waiting.delete(uid);
  }

  /** Whether a CNI plugin takes the host ports that the runtime passes on. Unset if the runtime does not tell. */
  async mapsPorts(): Promise<boolean | undefined> {
    const answer = await this.#client.call("Status", { verbose: true }).catch(() => undefined);
    const config = answer?.info.cniconfig;
    return config === undefined ? undefined : /"portMappings":\s*true/.test(config);
  }

  /** A call that fails says nothing of the network. */
  async #ask(): Promise<void> {
    const answer = await this.#client.call("Status", {}).catch(() => undefined);
    if (!answer) return;
    const unmet = answer.status?.conditions.find(({ type, status }) => type === "NetworkReady" && !status);
    this.#trouble =
      unmet &&
      `container runtime network not ready: NetworkReady=false reason:${unmet.reason} message:${unmet.message}`;
  }

  async #poll(): Promise<void> {
    this.#polling = true;
    while (this.#trouble !== undefined && this.#waiting.size > 0) {
      await pause(POLL_MS, this.#signal);
      if (this.#signal.aborted) return;
      await this.#ask();
    }
    this.#polling = false;
    const uids = [...this.#waiting];
    this.#waiting.clear();
    this.#onReady(uids);
  }
}
