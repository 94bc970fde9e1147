export class RuntimeError extends Error {
  /** The name of the gRPC status, such as `NOT_FOUND`. */
  readonly status: string;

  constructor(status: string, message: string) {
    super(message);
    this.status = status;
  }
}

/** For `.catch`: what is to be stopped or removed may have gone already. */
export function unlessGone(error: unknown): undefined {
  if (error instanceof RuntimeError && error.status === "NOT_FOUND") return undefined;
  throw error;
}
