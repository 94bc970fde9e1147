/** Reads the bytes of a manifest or a config file. */
import { closeSync, constants, fstatSync, openSync, readFileSync } from "node:fs";
import { getSystemErrorMap } from "node:util";
import { hasCode } from "../errors.ts";
import { MAX_FILE_BYTES, ReadError, tooLarge } from "./text.ts";

/** A system error in plain words. */
export function cannotRead(error: unknown): ReadError {
  if (error instanceof ReadError) return error;
  const { errno = 0, message } = error as NodeJS.ErrnoException;
  return new ReadError(
    hasCode(error, "ENOENT") ? "NotFound" : "Unreadable",
    `it cannot be read: ${getSystemErrorMap().get(errno)?.[1] ?? message}`,
  );
}

/** Reads a regular file, and never waits on a pipe or a device. */
export function readBytes(path: string): Buffer {
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const stats = fstatSync(fd);
    if (!stats.isFile()) throw new ReadError("Unreadable", "it is not a regular file");
    if (stats.size > MAX_FILE_BYTES) throw tooLarge();
    return readFileSync(fd);
  } finally {
    closeSync(fd);
  }
}
