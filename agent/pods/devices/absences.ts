/** The kubelet's patience with a device plugin that has gone. */
const PATIENCE_MS = 5 * 60_000;

/** Which resources' plugins are expected back. One that was uninstalled must not hold its pods for ever. */
export class Absences {
  readonly #timers = new Map<string, NodeJS.Timeout>();
  readonly #givenUp = new Set<string>();
  readonly #onGiveUp: (resource: string) => void;

  constructor(onGiveUp: (resource: string) => void) {
    this.#onGiveUp = onGiveUp;
  }

  get awaited(): string[] {
    return [...this.#timers.keys()];
  }

  noteAbsent(resource: string): void {
    if (this.#timers.has(resource) || this.#givenUp.has(resource)) return;
    const giveUp = (): void => {
      this.#timers.delete(resource);
      this.#givenUp.add(resource);
      this.#onGiveUp(resource);
    };
    this.#timers.set(resource, setTimeout(giveUp, PATIENCE_MS).unref());
  }

  notePresent(resource: string): void {
    clearTimeout(this.#timers.get(resource));
    this.#timers.delete(resource);
    this.#givenUp.delete(resource);
  }
}
