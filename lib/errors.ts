/**
 * A failure with a stable `reason` for scripts and a message for people.
 *
 * Any other error from an operation, and this one too unless it says `noEffect`, leaves the volume uncertain.
 */
export class VolumeError extends Error {
  readonly reason: string;
  /** The operation is known to have left nothing behind, so there is nothing to tear down. */
  readonly noEffect: boolean;

  constructor(reason: string, message: string, options: { noEffect?: boolean } = {}) {
    // These are expected and frequent, and their stack is never shown.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(message);
    Error.stackTraceLimit = stackTraceLimit;
    this.reason = reason;
    this.noEffect = options.noEffect ?? false;
  }
}

/** An error for an operation that was turned down before it touched anything. */
export function refusal(reason: string, message: string): VolumeError {
  return new VolumeError(reason, message, { noEffect: true });
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function reasonOf(error: unknown, otherwise: string): string {
  return error instanceof VolumeError ? error.reason : otherwise;
}

export function hasReason(error: unknown, ...reasons: string[]): error is VolumeError {
  return error instanceof VolumeError && reasons.includes(error.reason);
}

/** Whether `error` says that its operation has left nothing behind. */
export function isRefusal(error: unknown): error is VolumeError {
  return error instanceof VolumeError && error.noEffect;
}

/** Whether `error` is a system error with one of these codes, such as `ENOENT`. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
}

/** Runs `read`, and gives `undefined` if what it wanted does not exist. Every other error is thrown. */
export function ifExists<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, "ENOENT")) return undefined;
    throw error;
  }
}

/** As `Promise.all`, but it throws the first failure only when none of the work is still going on. */
export async function allFinished<T>(work: Promise<T>[]): Promise<T[]> {
  return (await Promise.allSettled(work)).map((result) => {
    if (result.status === "rejected") throw result.reason;
    return result.value;
  });
}
