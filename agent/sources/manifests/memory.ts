import { createHash } from "node:crypto";
import { messageOf } from "../../../plugins/errors.ts";
import type { Layout } from "../../../plugins/layout.ts";
import type { Log } from "../../../plugins/log.ts";
import { areStrings, type RecordWriter, readRecords, writeRecord } from "../../records.ts";
import type { Entry, Unit } from "../source.ts";

interface ManifestRecord {
  /** The directory, file or URL that the agent was given. */
  source: string;
  file: string;
  entries: Entry[];
}

const isWhole = ({ source, file, entries }: Partial<ManifestRecord>): boolean =>
  areStrings(source, file) &&
  Array.isArray(entries) &&
  entries.every((entry) => areStrings(entry?.kind, entry?.object?.metadata?.name) && !!entry.origin);

/** Of a Secret only the name is stored. */
function withoutSecret(entry: Entry): Entry {
  if (entry.kind !== "Secret") return entry;
  const { name, namespace } = entry.object.metadata;
  return { ...entry, object: { metadata: { name, namespace } }, withheld: true };
}

/** The last good version of each manifest of a source, by file. */
export function recall(layout: Layout, source: string): Map<string, Entry[]> {
  const { whole } = readRecords(layout.own("manifests"), isWhole);
  return new Map(whole.filter((record) => record.source === source).map(({ file, entries }) => [file, entries]));
}

/** Keeps the last good version of each manifest on disk, so that a typo survives a restart as harmlessly as a save. */
export class ManifestMemory {
  readonly #host: RecordWriter & { layout: Layout; log: Log };
  readonly #stored = new Map<string, string>();
  #writes: Promise<unknown> = Promise.resolve();

  constructor(host: RecordWriter & { layout: Layout; log: Log }) {
    this.#host = host;
  }

  recall(source: string): Map<string, Entry[]> {
    const remembered = recall(this.#host.layout, source);
    for (const [file, entries] of remembered) this.#stored.set(file, fingerprintOf(entries));
    return remembered;
  }

  /** A failure is only logged: without the record, pods on disk are still kept while any file is unread. */
  remember(source: string, units: Map<string, Unit | undefined>): void {
    for (const [file, unit] of units) {
      const entries = (unit?.entries ?? []).map(withoutSecret);
      const fingerprint = entries.length > 0 ? fingerprintOf(entries) : undefined;
      if (this.#stored.get(file) === fingerprint) continue;
      if (fingerprint) this.#stored.set(file, fingerprint);
      else this.#stored.delete(file);
      const path = this.#host.layout.own("manifests", `${digest(file)}.json`);
      this.#writes = this.#writes
        .then(() =>
          fingerprint
            ? writeRecord(this.#host, path, { source, file, entries }, { durable: false })
            : this.#host.removeTree(path),
        )
        .catch((error) => {
          this.#stored.set(file, "unknown");
          this.#host.log.warn(
            { file, error: messageOf(error) },
            "the last good version of a manifest could not be stored",
          );
        });
    }
  }

  async flushed(): Promise<void> {
    await this.#writes;
  }
}

const fingerprintOf = (entries: Entry[]): string =>
  digest(entries.map((entry) => digest(JSON.stringify(entry))).join());
const digest = (text: string): string => createHash("sha256").update(text).digest("hex").slice(0, 32);
