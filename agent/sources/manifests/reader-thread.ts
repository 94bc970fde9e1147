/** The entry of a thread that reads one large manifest, and ends. */
import { parentPort, workerData } from "node:worker_threads";
import { readManifest } from "./read.ts";

const { bytes, file } = workerData as { bytes: Uint8Array; file: string };
parentPort?.postMessage(readManifest(bytes, file));
