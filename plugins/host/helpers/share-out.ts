const MOST_AT_ONCE = 1000;

/**
 * Works through items with up to `workers` calls of `work` at a time. Each call gets some items, and returns those
 * that it did not get to or has found. After a failure no call begins, and none is still at work when this throws.
 */
export async function shareOut<T>(items: T[], workers: number, work: (some: T[]) => Promise<T[]>): Promise<void> {
  const todo = [...items];
  const running = new Set<Promise<void>>();
  const errors: unknown[] = [];
  for (;;) {
    while (errors.length === 0 && todo.length > 0 && running.size < workers) {
      const count = Math.min(Math.ceil(todo.length / (workers - running.size)), MOST_AT_ONCE);
      const call: Promise<void> = work(todo.splice(-count))
        .then((rest) => {
          for (const item of rest) todo.push(item);
        })
        .catch((error) => {
          errors.push(error);
        })
        .finally(() => running.delete(call));
      running.add(call);
    }
    if (running.size === 0) break;
    await Promise.race(running);
  }
  if (errors.length > 0) throw errors[0];
}
