import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ifExists } from "./errors.ts";

/** The version in which records under `<root>/volumelet/` are written. docs/root-directory.md describes the format. */
export const FORMAT_VERSION = 2;
/** Version 1 has absolute paths where version 2 has none. The reader of each record tells the two by their shape. */
const READABLE_VERSIONS: unknown[] = [1, FORMAT_VERSION];

export interface RecordWriter {
  /** Replaces a file atomically. A `durable` one survives a power cut. */
  writeFile(request: { path: string; data: string; durable?: boolean }): Promise<void>;
  removeTree(path: string): Promise<void>;
}

export function writeRecord(
  host: RecordWriter,
  path: string,
  record: object,
  options: { durable: boolean },
): Promise<void> {
  return host.writeFile({ path, data: `${JSON.stringify({ version: FORMAT_VERSION, ...record })}\n`, ...options });
}

/** The record in a text, or `undefined` if it is damaged. One from a later release is an error: it must not be misread. */
export function parseRecord<T>(text: string, path: string, isWhole: (record: Partial<T>) => boolean): T | undefined {
  let record: (Partial<T> & { version?: unknown }) | null;
  try {
    record = JSON.parse(text);
  } catch {
    return undefined;
  }
  if (typeof record?.version === "number" && record.version > FORMAT_VERSION) {
    throw new Error(`${path} was written by a later release of volumelet (format ${record.version}); run that release`);
  }
  if (!record || !READABLE_VERSIONS.includes(record.version)) return undefined;
  const { version: _, ...rest } = record;
  return isWhole(record) ? (rest as T) : undefined;
}

export function readRecord<T>(path: string, isWhole: (record: Partial<T>) => boolean): T | undefined {
  const text = ifExists(() => readFileSync(path, "utf8"));
  return text === undefined ? undefined : parseRecord(text, path, isWhole);
}

/** The names in a directory that may not exist. */
export const namesIn = (directory: string): string[] => ifExists(() => readdirSync(directory)) ?? [];

/** The records in a directory, and the paths of those that are damaged. */
export function readRecords<T>(
  directory: string,
  isWhole: (record: Partial<T>) => boolean,
): { whole: T[]; damaged: string[] } {
  const result = { whole: [] as T[], damaged: [] as string[] };
  for (const name of namesIn(directory).filter((it) => it.endsWith(".json"))) {
    const record = readRecord(join(directory, name), isWhole);
    if (record) result.whole.push(record);
    else result.damaged.push(join(directory, name));
  }
  return result;
}

export const areStrings = (...values: unknown[]): boolean => values.every((value) => typeof value === "string");

/** Changes at each boot. A record from another boot says nothing about what is mounted or running now. */
export const bootId = (): string => readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
