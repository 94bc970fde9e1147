import { ReadError } from "./text.ts";

/** Custom resource definitions, the deepest manifests in use, reach about 40 levels. */
export const MAX_DEPTH = 200;
/** With aliases expanded. */
export const MAX_VALUES = 1_000_000;
/** The parser keeps each in memory until its document ends. */
export const MAX_TOKENS = 4 * MAX_VALUES;

export const tooDeep = (line: number): ReadError =>
  new ReadError("LimitExceeded", `it is nested deeper than the limit of ${MAX_DEPTH} levels`, line);
export const beyond = (limit: string): string => `it exceeds the limit of ${limit} in one file; split it into several`;
export const tooManyTokens = (line: number): ReadError =>
  new ReadError("LimitExceeded", beyond(`${MAX_TOKENS} tokens (words, signs and spaces)`), line);
