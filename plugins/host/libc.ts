import { chmodSync, closeSync, constants } from "node:fs";
import { endianness } from "node:os";
import { getSystemErrorMap } from "node:util";
import koffi from "koffi";

/** The system calls that Node lacks. All are synchronous, because errno is only right on the calling thread. */
const lib = koffi.load(null);
const ERRORS = getSystemErrorMap();

/** Binds a function on first use. It throws an error like those of `fs`, with a `code`, when the call fails. */
function bind<Args extends unknown[]>(
  name: string,
  prototype: string,
): (what: string | Buffer, ...args: Args) => number {
  let call: ((...args: Args) => number) | undefined;
  return (what, ...args) => {
    call ??= lib.func(prototype);
    const result = Number(call(...args));
    if (result >= 0) return result;
    const errno = koffi.errno();
    const [code, text] = ERRORS.get(-errno) ?? [errno === ESTALE ? "ESTALE" : `errno ${errno}`, "failed"];
    throw Object.assign(new Error(`${name} ${what}: ${text} (${code})`), { code });
  };
}

/** libuv has no name for it. */
export const ESTALE = 116;

export const O_PATH = 0o10000000;
export const O_CLOEXEC = 0o2000000;
export const RESOLVE = { NO_XDEV: 0x01, NO_SYMLINKS: 0x04, BENEATH: 0x08 } as const;
/** Stays under the directory that it starts from, and meets neither a mount nor a symlink. */
export const STRICTLY = RESOLVE.NO_XDEV | RESOLVE.NO_SYMLINKS | RESOLVE.BENEATH;
export const UMOUNT = { NOFOLLOW: 8 } as const;
export const AT = {
  NOFOLLOW: 0x100,
  NO_AUTOMOUNT: 0x800,
  DONT_SYNC: 0x4000,
  REMOVEDIR: 0x200,
  EMPTY_PATH: 0x1000,
} as const;

/** File names are bytes. One that may not be UTF-8 is a Buffer. */
export type Name = string | Buffer;
type Nullable = string | null;
export const mount = bind<[Nullable, string, Nullable, number, Nullable]>(
  "mount",
  "int mount(const char *, const char *, const char *, unsigned long, const char *)",
);
export const umount2 = bind<[string, number]>("unmount", "int umount2(const char *, int)");
export const unlinkat = bind<[number, Name, number]>("remove", "int unlinkat(int, const char *, int)");
export const fchownat = bind<[number, string, number, number, number]>(
  "chown",
  "int fchownat(int, const char *, int, unsigned int, int)",
);
export const flock = bind<[number, number]>("lock", "int flock(int, int)");
export const fcntl = bind<[number, number, number]>("fcntl", "int fcntl(int, int, int)");
export const poll = bind<[Buffer, number, number]>("poll", "int poll(void *, unsigned long, int)");
export const statvfs = bind<[string, Buffer]>("statvfs", "int statvfs(const char *, void *)");
export const pipe2 = bind<[Int32Array, number]>("pipe", "int pipe2(void *, int)");
const syscall = bind<[number, number, Name, Uint32Array, number]>(
  "open",
  "long syscall(long, int, const char *, const void *, size_t)",
);

/** A file name as the kernel wants it. koffi ends a string by itself. */
export const cString = (name: Name): Name => (typeof name === "string" ? name : Buffer.concat([name], name.length + 1));

/** The same numbers on every architecture. The calls exist since Linux 5.6 and 6.6. */
const SYS_OPENAT2 = 437;
const SYS_FCHMODAT2 = 452;

/** `struct open_how`: flags, mode and resolve, of 64 bits each. */
const how = new Uint32Array(6);
const LOW_HALF = endianness() === "LE" ? 0 : 1;

function openat2(parent: number, name: Name, flags: number, resolve: number): number {
  how[LOW_HALF] = O_PATH | O_CLOEXEC | flags;
  how[4 + LOW_HALF] = resolve;
  return syscall(name, SYS_OPENAT2, parent, cString(name), how, how.byteLength);
}

const fchmodat2 = lib.func("long syscall(long, int, const char *, unsigned int, int)");

/** Changes the mode through an O_PATH descriptor. The way through /proc is slower, but every kernel has it. */
export function changeMode(fd: number, mode: number): void {
  if (fchmodat2(SYS_FCHMODAT2, fd, "", mode, AT.EMPTY_PATH) < 0) chmodSync(pathOf(fd), mode);
}

const AT_FDCWD = -100;

/** Opens `path` under the directory `top`. It fails with EXDEV or ELOOP at any mount or symlink on the way. */
export function openPlainly(top: string, path: string): number {
  return closing(openat2(AT_FDCWD, top, 0, 0), (fd) => openat2(fd, path, 0, RESOLVE.NO_XDEV | RESOLVE.NO_SYMLINKS));
}

const statx = bind<[number, Name, number, number, Uint32Array]>(
  "stat",
  "int statx(int, const char *, int, unsigned int, void *)",
);
const STATX_TYPE_MODE_GID = 0x13;
const statxResult = new Uint32Array(64);
const statxHalves = new Uint16Array(statxResult.buffer);

/** The group and mode of `name` under `parent`, or of `parent` itself, at a fraction of the cost of `lstat`. */
export function groupAndMode(parent: number, name: Name, flags: number): { gid: number; mode: number } {
  statx(name, parent, cString(name), flags | AT.NOFOLLOW | AT.NO_AUTOMOUNT, STATX_TYPE_MODE_GID, statxResult);
  return { gid: statxResult[6] ?? 0, mode: statxHalves[14] ?? 0 };
}

/** Opens `name` under the directory `parent` as an O_PATH descriptor. A symlink at the end is opened, not followed. */
export function openAt(parent: number, name: Name, resolve: number): number {
  return openat2(parent, name, constants.O_NOFOLLOW, resolve);
}

/** A path that means exactly the file behind a descriptor, wherever that has moved. */
export const pathOf = (fd: number): string => `/proc/self/fd/${fd}`;

/** Runs `use` on a descriptor and closes it. */
export function closing<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

const SYS_PIDFD_OPEN = 434;
const pidfdOpen = bind<[number, number, number]>("watch", "long syscall(long, int, unsigned int)");

/** Calls `listener` once when a process ends, even one that is not a child. Returns a function that ends the watch. */
export function onProcessExit(pid: number, listener: () => void): () => void {
  const fd = pidfdOpen(`process ${pid}`, SYS_PIDFD_OPEN, pid, 0);
  let open = true;
  const stop = (): void => {
    if (!open) return;
    open = false;
    handle.close();
    closeSync(fd);
  };
  const handle = koffi.node.poll(fd, { readable: true }, () => {
    handle.stop();
    setImmediate(listener);
  });
  handle.unref();
  return stop;
}

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const MSG_DONTWAIT = 0x40;
const socket = bind<[number, number, number]>("socket", "int socket(int, int, int)");
const sendto = bind<[number, Buffer, number, number, Buffer, number]>(
  "send to",
  "long sendto(int, const void *, size_t, int, const void *, unsigned int)",
);

/** Sends one datagram to a Unix socket, which Node cannot. A leading `@` means the abstract namespace. */
export function sendDatagram(path: string, text: string): void {
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(path.replace(/^@/, "\0"))]);
  const message = Buffer.from(text);
  closing(socket(path, AF_UNIX, SOCK_DGRAM | O_CLOEXEC, 0), (fd) =>
    sendto(path, fd, message, message.length, MSG_DONTWAIT, address, address.length),
  );
}

/** Hands the free pages of malloc's heaps to the kernel. */
export function returnFreeMemory(): void {
  try {
    lib.func("int malloc_trim(size_t)")(0);
  } catch {
    // Only glibc has the call, and only glibc needs it.
  }
}
