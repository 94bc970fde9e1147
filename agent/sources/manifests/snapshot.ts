import { createReadStream, statSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import { cannotRead } from "../../../lib/yaml/file.ts";
import { MAX_FILE_BYTES } from "../../../lib/yaml/text.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import type { Entry, Source, Unit, Update } from "../source.ts";
import { listDirectory, readFile, readFound } from "./files.ts";
import { LastGood } from "./last-good.ts";
import { recall } from "./memory.ts";
import { type Reading, readManifest, unchanged, unreadable } from "./read.ts";
import { type ManifestUrl, readUrl, urlLabel } from "./url-source.ts";

async function readStream(stream: AsyncIterable<Buffer>, label: string): Promise<Reading> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of stream) {
      chunks.push(chunk);
      size += chunk.length;
      if (size > MAX_FILE_BYTES) break;
    }
  } catch (error) {
    return unreadable(label, cannotRead(error));
  }
  return readManifest(Buffer.concat(chunks), label);
}

/** What an agent on this root directory remembers of a source, if that can be seen. */
function remembered(layout: Layout | undefined, source: string): Map<string, Entry[]> {
  try {
    return layout ? recall(layout, source) : new Map();
  } catch {
    return new Map();
  }
}

/** Files are named as the user named them, and remembered by their absolute paths. */
async function readPath(path: string, lastGood: LastGood): Promise<Map<string, Reading | undefined>> {
  if (path === "-") return new Map([[path, await readStream(process.stdin, "(standard input)")]]);
  const absolute = resolve(path);
  const readings = new Map<string, Reading | undefined>(lastGood.files.map((file) => [file, undefined]));
  try {
    const stats = statSync(absolute);
    if (stats.isFIFO()) return readings.set(absolute, await readStream(createReadStream(absolute), path));
    if (!stats.isDirectory()) return readings.set(absolute, await readFile(absolute, path));
    for (const file of listDirectory(absolute))
      readings.set(
        file,
        await readFound(file, join(path, relative(absolute, file)), { wasManifest: lastGood.has(file) }),
      );
  } catch (error) {
    for (const file of lastGood.files) readings.set(file, unchanged(lastGood.entriesOf(file)));
    readings.set(absolute, unreadable(path, cannotRead(error)));
  }
  return readings;
}

/** Reads files, directories, standard input and a URL once, and writes nothing. With `layout`, last good versions count. */
export async function snapshot(
  paths: string[],
  url: ManifestUrl | undefined,
  layout: Layout | undefined,
): Promise<Update> {
  const units = new Map<string, Unit | undefined>();
  let complete = true;
  const take = async (
    source: string,
    read: (lastGood: LastGood) => Promise<Map<string, Reading | undefined>>,
  ): Promise<void> => {
    const lastGood = new LastGood(remembered(layout, source));
    for (const [file, unit] of lastGood.update(await read(lastGood))) units.set(file, unit);
    complete &&= lastGood.allGood;
  };
  for (const path of new Set(paths)) await take(resolve(path), (lastGood) => readPath(path, lastGood));
  if (url) {
    const label = urlLabel(url.url);
    await take(label, async () => new Map([[label, await readUrl(url, new AbortController().signal)]]));
  }
  return { units, coverage: complete ? "complete" : "partial" };
}

/** A source that gives what it was made with, until it is emptied. */
export class FixedSource implements Source {
  readonly name = "manifests";
  readonly #update: Update;
  #publish: ((update: Update) => void) | undefined;

  constructor(update: Update) {
    this.#update = update;
  }

  async start(publish: (update: Update) => void): Promise<void> {
    this.#publish = publish;
    publish(this.#update);
  }

  /** Takes the pods and claims away, and leaves the objects that their teardown may need. */
  removePods(): void {
    const withoutPods = (unit: Unit | undefined): Unit | undefined =>
      unit && {
        ...unit,
        entries: unit.entries.filter(({ kind }) => kind !== "Pod" && kind !== "PersistentVolumeClaim"),
      };
    this.#publish?.({
      units: new Map([...this.#update.units].map(([id, unit]) => [id, withoutPods(unit)])),
      coverage: "complete",
    });
  }

  async stop(): Promise<void> {}
}
