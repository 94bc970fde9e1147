/** Aborts at the first SIGINT, SIGTERM or SIGHUP that comes after `deafMs`. */
export function interruption(deafMs = 0): AbortSignal {
  const controller = new AbortController();
  const from = Date.now() + deafMs;
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.on(name, () => {
      if (Date.now() >= from) controller.abort(name);
    });
  return controller.signal;
}

export function aborted(signal: AbortSignal): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => signal.addEventListener("abort", () => resolve(), { once: true }));
}
