/** The sd_notify protocol. Without systemd all of this does nothing. */

import { pause } from "../../lib/async/clock.ts";
import { sendDatagram } from "../../plugins/host/libc.ts";
import type { Agent } from "./agent.ts";

export class ServiceManager {
  readonly #socket = process.env.NOTIFY_SOCKET;
  readonly #watchdogMs = Number(process.env.WATCHDOG_USEC) / 1000;

  constructor() {
    // Drivers must not speak for the service.
    for (const name of ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"]) delete process.env[name];
  }

  tell(state: "READY=1" | "STOPPING=1" | "WATCHDOG=1"): void {
    try {
      if (this.#socket) sendDatagram(this.#socket, state);
    } catch {
      // systemd is busy or re-executing. It hears the next one.
    }
  }

  /** Feeds the watchdog for as long as the reconciler takes its turns and the root directory can be worked on. */
  async feedWatchdog({ volumeCore, host }: Agent, signal: AbortSignal): Promise<void> {
    while (this.#watchdogMs > 0 && !signal.aborted) {
      await Promise.all([volumeCore.reconciler.turn(), host.kindOf(host.layout.pods).catch(() => {})]);
      this.tell("WATCHDOG=1");
      await pause(this.#watchdogMs / 4, signal);
    }
  }
}
