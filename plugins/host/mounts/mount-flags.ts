export const MS = {
  RDONLY: 1,
  NOSUID: 2,
  NODEV: 4,
  NOEXEC: 8,
  REMOUNT: 32,
  NOATIME: 1024,
  NODIRATIME: 2048,
  BIND: 4096,
  REC: 16384,
  PRIVATE: 1 << 18,
  SLAVE: 1 << 19,
  SHARED: 1 << 20,
  RELATIME: 1 << 21,
  STRICTATIME: 1 << 24,
} as const;

/** The options that a bind can have, as the flags that each sets and clears. */
export const BIND_OPTIONS: Record<string, { set?: number; clear?: number }> = {
  bind: {},
  defaults: {},
  rw: {},
  ro: { set: MS.RDONLY },
  nosuid: { set: MS.NOSUID },
  suid: { clear: MS.NOSUID },
  nodev: { set: MS.NODEV },
  dev: { clear: MS.NODEV },
  noexec: { set: MS.NOEXEC },
  exec: { clear: MS.NOEXEC },
  noatime: { set: MS.NOATIME, clear: MS.RELATIME },
  nodiratime: { set: MS.NODIRATIME },
  relatime: { set: MS.RELATIME, clear: MS.NOATIME },
  strictatime: { set: MS.STRICTATIME, clear: MS.NOATIME | MS.RELATIME },
};

export const isBindOption = (option: string): boolean => Object.hasOwn(BIND_OPTIONS, option);
