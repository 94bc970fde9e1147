export type LogFields = Record<string, string | number | boolean | undefined>;

/** Where to say what happened. Secret values belong in neither the fields nor the message. */
export type Log = Record<"debug" | "info" | "warn" | "error", (fields: LogFields, message: string) => void>;

export const silentLog: Log = { debug() {}, info() {}, warn() {}, error() {} };
