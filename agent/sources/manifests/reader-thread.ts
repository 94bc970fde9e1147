/** The entry of a thread that reads one large manifest, and ends. */
import { serialize } from "node:v8";
import { parentPort, workerData } from "node:worker_threads";
import { readManifest } from "./read.ts";

/** The agent unpacks one batch at a time, and answers in between. */
const BATCH = 500;

const { bytes, file } = workerData as { bytes: Uint8Array; file: string };
const reading = readManifest(bytes, file);
const batches: Uint8Array[] = [];
while (reading.entries.length > 0) batches.push(serialize(reading.entries.splice(0, BATCH)));
parentPort?.postMessage({ reading, batches });
