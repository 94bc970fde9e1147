import type { Readable } from "node:stream";
import type { V1ObjectMeta } from "@kubernetes/client-node";
import { pause, pauseAfter, withDeadline } from "../../../lib/async/clock.ts";
import { API_BACKOFF, type Api, ApiError, hasStatus } from "./api.ts";
import { consume } from "./body.ts";

type Item = { metadata: V1ObjectMeta & { name: string } };

export interface Watcher<T> {
  /** Everything, at the start and whenever the watch could not be resumed. */
  onList(items: T[]): void;
  onChange(item: T, deleted: boolean): void;
  /** What has been given stays true as far as anyone knows. `failures` counts those in a row. */
  onError?(error: unknown, failures: number): void;
  /** Whether the watch that follows a list may wait its turn to open. One that is resumed never waits. */
  isUnhurried?(): boolean;
}

const PAGE = 500;
/** The server ends a watch after this long or twice that, so one that lasts longer has gone silent. */
const WATCH_SECONDS = 300;

/** What a list was needed for gets the server to itself for this long, before an unhurried watch opens. */
const HEAD_START_MS = 100;
const LONGEST_WAIT_MS = 3000;

/** Field ownership is most of an object's size, and of no use to a node. */
function slim<T extends Item>(item: T): T {
  item.metadata.managedFields = undefined;
  return item;
}

/** A consistent list, never one from a cache that may be behind: absence from it tears pods down. */
export async function listAll<T extends Item>(
  api: Api,
  path: string,
  query: Record<string, string>,
  signal?: AbortSignal,
): Promise<{ items: T[]; version: string }> {
  const items: T[] = [];
  for (let next = ""; ; ) {
    const search = new URLSearchParams({ ...query, limit: String(PAGE) });
    if (next) search.set("continue", next);
    const page = await api.get<{ items?: T[]; metadata?: { continue?: string; resourceVersion?: string } }>(
      `${path}?${search}`,
      signal,
    );
    if (!page.metadata?.resourceVersion || page.items === undefined)
      throw new ApiError(502, `the answer for ${path} is not a list`);
    items.push(...(page.items ?? []).map(slim));
    next = page.metadata.continue ?? "";
    if (!next) return { items, version: page.metadata.resourceVersion };
  }
}

/** Lists, and then watches from the list's version, until `signal` aborts. */
export async function listAndWatch<T extends Item>(
  api: Api,
  path: string,
  query: Record<string, string>,
  watcher: Watcher<T>,
  signal: AbortSignal,
): Promise<void> {
  let version: string | undefined;
  let failures = 0;

  const watch = async (
    seconds: number,
    deadline: AbortSignal,
    { unhurried }: { unhurried: boolean },
  ): Promise<void> => {
    const search = new URLSearchParams({
      ...query,
      watch: "true",
      resourceVersion: version ?? "",
      allowWatchBookmarks: "true",
      timeoutSeconds: String(seconds),
    });
    let rest = "";
    const open = (): Promise<Readable> => api.open("GET", `${path}?${search}`, deadline);
    // A watch goes on from its version, so one that opens late misses nothing.
    const body = await (unhurried ? api.unhurried.run(open, deadline, 0, LONGEST_WAIT_MS) : open());
    await consume(body, (chunk) => {
      const lines = (rest + chunk).split("\n");
      rest = lines.pop() ?? "";
      for (const line of lines.filter(Boolean)) {
        const { type, object } = parseEvent(line);
        if (type === "ERROR") throw new ApiError(object.code ?? 500, `the watch on ${path} ended: ${object.message}`);
        version = object.metadata.resourceVersion;
        failures = 0;
        if (type !== "BOOKMARK" && !signal.aborted) watcher.onChange(slim(object as T), type === "DELETED");
      }
    });
  };

  while (!signal.aborted) {
    const began = Date.now();
    let unhurried = false;
    try {
      if (version === undefined) {
        const list = await listAll<T>(api, path, query, signal);
        version = list.version;
        if (signal.aborted) return;
        watcher.onList(list.items);
        unhurried = watcher.isUnhurried?.() ?? false;
        if (unhurried) await pause(HEAD_START_MS, signal);
      }
      const seconds = Math.round(WATCH_SECONDS * (1 + Math.random()));
      await withDeadline((seconds + 30) * 1000, signal, (deadline) => watch(seconds, deadline, { unhurried }));
    } catch (error) {
      if (signal.aborted) return;
      // The version is too old, or too new for a server that was restored from a backup.
      if (hasStatus(error, 410, 504)) version = undefined;
      else watcher.onError?.(error, failures + 1);
    }
    if (Date.now() - began > API_BACKOFF.longestMs) failures = 0;
    await pause(pauseAfter(++failures, API_BACKOFF) * (1 + Math.random() / 4), signal);
  }
}

function parseEvent(line: string): { type: string; object: Item & { code?: number; message?: string } } {
  try {
    return JSON.parse(line);
  } catch {
    throw new ApiError(502, "a watch gave something that is not JSON");
  }
}
