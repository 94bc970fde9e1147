/** Reads large manifests in a thread of their own, so that the agent goes on answering meanwhile. */
import { once } from "node:events";
import { createRequire } from "node:module";
import { deserialize } from "node:v8";
import { Worker } from "node:worker_threads";
import { messageOf } from "../../../lib/errors.ts";
import { ReadError } from "../../../lib/yaml/text.ts";
import { each, inTurns } from "../turns.ts";
import { type Reading, readManifest, unreadable } from "./read.ts";

/** Reading this much takes about as long as starting a thread. */
const LARGE_BYTES = 128 << 10;

export async function readAside(bytes: Uint8Array, file: string): Promise<Reading> {
  if (bytes.length < LARGE_BYTES) return readManifest(bytes, file);
  try {
    const entry = createRequire(import.meta.url).resolve("#reader");
    const thread = new Worker(entry, { workerData: { bytes, file }, execArgv: [] });
    const [message] = await once(thread, "message");
    const { reading, batches } = message as { reading: Reading; batches: Uint8Array[] };
    await inTurns(each(batches, (batch) => reading.entries.push(...deserialize(batch))));
    return reading;
  } catch (error) {
    // It has run out of memory, most likely.
    return unreadable(file, new ReadError("Unreadable", `it cannot be read: ${messageOf(error)}`));
  }
}
