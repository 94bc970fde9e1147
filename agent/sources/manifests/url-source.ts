import { unescape as percentDecoded } from "node:querystring";
import { pause, withDeadline } from "../../../lib/async/clock.ts";
import { messageOf } from "../../../lib/errors.ts";
import { sha256 } from "../../../lib/text/digest.ts";
import { MAX_FILE_BYTES, ReadError, tooLarge } from "../../../lib/yaml/text.ts";
import type { Publish, Source, Update } from "../source.ts";
import { inTurns } from "../turns.ts";
import { LastGood } from "./last-good.ts";
import type { ManifestMemory } from "./memory.ts";
import { type Reading, unchanged, unreadable } from "./read.ts";
import { readAside } from "./read-aside.ts";

/** The kubelet's limit for one request. */
const TIMEOUT_MS = 10_000;
/** A URL that has never answered holds up every teardown, so it is asked more often. */
const FIRST_RETRY_MS = 2000;

export interface ManifestUrl {
  url: string;
  headers: Record<string, string>;
}

/** The URL without a password or a query, either of which may be a secret. */
export function urlLabel(url: string): string {
  const { origin, pathname } = new URL(url);
  return origin + pathname;
}

export async function readUrl(target: ManifestUrl, signal: AbortSignal): Promise<Reading> {
  const answer = await download(target, signal);
  return Buffer.isBuffer(answer) ? readAside(answer, urlLabel(target.url)) : answer;
}

/** The bytes, or a reading that says why there are none. */
async function download({ url, headers }: ManifestUrl, signal: AbortSignal): Promise<Buffer | Reading> {
  const target = new URL(url);
  const credentials = Buffer.from(percentDecoded(`${target.username}:${target.password}`));
  const basic = target.username ? { authorization: `Basic ${credentials.toString("base64")}` } : undefined;
  target.username = "";
  target.password = "";
  try {
    return await withDeadline(TIMEOUT_MS, signal, async (deadline) => {
      const response = await fetch(target, { headers: { ...basic, ...headers }, signal: deadline });
      if (response.status !== 200) {
        await response.body?.cancel();
        throw new Error(`the server answered ${response.status} ${response.statusText}`);
      }
      const chunks: Uint8Array[] = [];
      let size = 0;
      for await (const chunk of response.body ?? []) {
        size += chunk.length;
        if (size > MAX_FILE_BYTES) throw tooLarge();
        chunks.push(chunk);
      }
      return Buffer.concat(chunks);
    });
  } catch (error) {
    const cause = messageOf((error as Error).cause ?? error);
    return unreadable(
      urlLabel(url),
      error instanceof ReadError ? error : new ReadError("Unreadable", `it cannot be fetched: ${cause}`),
    );
  }
}

export class UrlSource implements Source {
  readonly name: string;
  readonly #target: ManifestUrl;
  readonly #memory: ManifestMemory;
  readonly #everyMs: number;
  readonly #stop = new AbortController();
  #delivery: ReturnType<Publish> = undefined;
  #everRead = false;
  /** The answer that is in force, if the last one was good. */
  #inForce: { digest: string; units: Update["units"] } | undefined;

  constructor(target: ManifestUrl, memory: ManifestMemory, everyMs: number) {
    this.name = urlLabel(target.url);
    this.#target = target;
    this.#memory = memory;
    this.#everyMs = everyMs;
  }

  async start(publish: Publish): Promise<void> {
    const lastGood = new LastGood(this.#memory.recall(this.name));
    // What it served last stays in force while it is being asked.
    this.#delivery = publish({
      units: new Map([[this.name, unchanged(lastGood.entriesOf(this.name))]]),
      coverage: "unread",
    });
    await this.#delivery;
    await this.#poll(lastGood, publish);
    void this.#keepPolling(lastGood, publish);
  }

  async #keepPolling(lastGood: LastGood, publish: Publish): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      await pause(this.#everRead ? this.#everyMs : Math.min(this.#everyMs, FIRST_RETRY_MS), signal);
      await this.#poll(lastGood, publish);
    }
  }

  async #poll(lastGood: LastGood, publish: Publish): Promise<void> {
    const { signal } = this.#stop;
    const answer = await download(this.#target, signal);
    const digest = Buffer.isBuffer(answer) ? sha256(answer) : undefined;
    // Only a record that could not be stored is left to do.
    if (this.#inForce && this.#inForce.digest === digest) return this.#memory.remember(this.name, this.#inForce.units);
    const reading = Buffer.isBuffer(answer) ? await readAside(answer, this.name) : answer;
    if (signal.aborted) return;
    const units = await inTurns(lastGood.updating(new Map([[this.name, reading]])));
    if (signal.aborted) return;
    this.#memory.remember(this.name, units);
    this.#everRead ||= lastGood.allGood;
    this.#inForce = lastGood.allGood && digest ? { digest, units } : undefined;
    this.#delivery = publish({ units, coverage: this.#everRead ? "complete" : "unread" });
    await this.#delivery;
  }

  async stop(): Promise<void> {
    this.#stop.abort();
    await this.#delivery;
  }
}
