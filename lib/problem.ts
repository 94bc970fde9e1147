import type { Log } from "./log.ts";

/** Something that stands between the node and what was asked of it. The fields are part of `-o json`. */
export interface Problem {
  /** Stable, for scripts. */
  reason: string;
  message: string;
  /** `namespace/name`. */
  pod?: string;
  /** The name in the pod's spec, where there is a pod. */
  volume?: string;
  file?: string;
  line?: number;
  /** The path of the field within its object. */
  field?: string;
}

/** Where, what, and what to do, on one line. */
export function formatProblem({ file, line, pod, volume, message }: Problem): string {
  const where = file && (line ? `${file}:${line}` : file);
  const what = [pod && `pod ${pod}`, volume && `volume "${volume}"`].filter(Boolean).join(", ");
  return [where, what, message].filter(Boolean).join(": ");
}

/** Logs a problem when it appears and when it changes, and not each time that it is seen. */
export class ProblemLog {
  readonly #log: Log;
  readonly #seen = new Map<string, Set<string>>();

  constructor(log: Log) {
    this.#log = log;
  }

  has(subject: string): boolean {
    return this.#seen.has(subject);
  }

  /** Gives all the problems that `subject` has now. Returns those that are new. */
  report(subject: string, problems: Problem[], level: "warn" | "info" = "warn"): Problem[] {
    const before = this.#seen.get(subject);
    const fresh = problems.filter((problem) => !before?.has(formatProblem(problem)));
    for (const problem of fresh) this.#log[level]({ reason: problem.reason }, formatProblem(problem));
    if (problems.length > 0) this.#seen.set(subject, new Set(problems.map(formatProblem)));
    else this.#seen.delete(subject);
    return fresh;
  }
}

/** The command line or the configuration is wrong. The exit status is 2. */
export class UsageError extends Error {}

/** What is worth knowing, and needs nobody to act. Notes do not change an exit status. */
export interface Noted {
  notes?: Problem[];
}
