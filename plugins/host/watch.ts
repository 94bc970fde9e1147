import { existsSync } from "node:fs";

/** For a directory that appears later, and for what inotify misses. The directories in question hold a few entries. */
const POLL_MS = 2000;

/** Calls `scan` now, whenever something under a directory may have changed, and now and then anyway, until `signal` aborts. */
export function watchTree(directory: string, depth: number, scan: () => void, signal: AbortSignal): void {
  let watcher: Promise<{ close(): Promise<void> }> | undefined;
  let due = false;
  const scanSoon = (): void => {
    if (due) return;
    due = true;
    setImmediate(() => {
      due = false;
      if (!signal.aborted) scan();
    });
  };
  const close = (): void => {
    watcher?.then((it) => it.close());
    watcher = undefined;
  };
  const poll = (): void => {
    if (!existsSync(directory)) close();
    else {
      // Sockets cannot be watched themselves. The raw events of their directory tell of them.
      watcher ??= import("chokidar").then(({ watch }) =>
        watch(directory, { depth, ignoreInitial: true, ignored: (_path, stats) => !!stats?.isSocket() })
          .on("all", scanSoon)
          .on("raw", scanSoon)
          .on("ready", scanSoon)
          .on("error", () => {}),
      );
    }
    scan();
  };
  const timer = setInterval(poll, POLL_MS);
  signal.addEventListener("abort", () => {
    clearInterval(timer);
    close();
  });
  poll();
}
