import { closeSync, constants, openSync } from "node:fs";
import { basename, dirname } from "node:path";

/** What `struct sockaddr_un` holds. Node cuts a longer path short without a word. */
const MAX_SOCKET_PATH = 107;

/** A path to a Unix socket that is short enough to use, until `close`. */
export function socketPath(path: string): { path: string; close(): void } {
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH) return { path, close() {} };
  const fd = openSync(dirname(path), constants.O_DIRECTORY);
  return { path: `/proc/self/fd/${fd}/${basename(path)}`, close: () => closeSync(fd) };
}

export async function withSocketPath<T>(path: string, use: (path: string) => Promise<T>): Promise<T> {
  const short = socketPath(path);
  try {
    return await use(short.path);
  } finally {
    short.close();
  }
}
