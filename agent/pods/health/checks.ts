/** What a pod's probes and hooks have answered. It is kept by a container's name, so it outlasts the restart it causes. */
export type ProbeKind = "Startup" | "Liveness" | "Readiness";
export type ProbeResult = "successful" | "failed" | "unknown";
export type CheckName = Lowercase<ProbeKind> | "postStart" | "preStop";

export interface ProbeCount {
  container: string;
  probe: ProbeKind;
  result: ProbeResult;
  count: number;
}

/** The latest failure of a container's probe or hook. The fields are part of `status -o json`. */
export interface CheckFailure {
  container: string;
  check: CheckName;
  /** The answer: an HTTP status, a command's output, or why there was none. */
  message: string;
  /** How many times in a row. */
  count: number;
}

/** A probe that fails while a container starts up is in order. This is the kubelet's default `failureThreshold`. */
export const PATIENT_FAILURES = 3;

export class Checks {
  readonly #failures = new Map<string, CheckFailure>();
  readonly #counts = new Map<string, ProbeCount>();
  readonly #onChange: () => void;

  constructor(onChange: () => void) {
    this.#onChange = onChange;
  }

  get failures(): CheckFailure[] {
    return [...this.#failures.values()];
  }

  get counts(): ProbeCount[] {
    return [...this.#counts.values()];
  }

  passed(container: string, check: CheckName): void {
    if (this.#failures.delete(`${container} ${check}`)) this.#onChange();
  }

  failed(container: string, check: CheckName, message: string): void {
    const key = `${container} ${check}`;
    const old = this.#failures.get(key);
    const count = (old?.count ?? 0) + 1;
    this.#failures.set(key, { container, check, message, count });
    if (old?.message !== message || count === PATIENT_FAILURES) this.#onChange();
  }

  count(container: string, probe: ProbeKind, result: ProbeResult): void {
    const key = `${container} ${probe} ${result}`;
    this.#counts.set(key, { container, probe, result, count: (this.#counts.get(key)?.count ?? 0) + 1 });
  }

  clear(): void {
    this.#failures.clear();
    this.#counts.clear();
  }
}
