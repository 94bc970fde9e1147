import { readdirSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../../lib/errors.ts";
import { UsageError } from "../../lib/problem.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import { cannotRead, readBytes } from "../../lib/yaml/file.ts";
import { strayHint } from "../../lib/yaml/strays.ts";
import { decodeText } from "../../lib/yaml/text.ts";
import { type Document, isRecord, parseDocuments } from "../../lib/yaml/yaml.ts";
import { IDLE_FIELDS, IDLE_FLAGS, IDLE_SWITCHES } from "./kubelet-only.ts";
import { type Config, DEFAULTS, SETTINGS, type Setting } from "./settings.ts";
import { meansDefault, type Place } from "./unset.ts";
import { path } from "./values.ts";

export interface LoadedConfig {
  config: Config;
  /** The settings that a flag or a file gave. */
  given: Set<keyof Config>;
  /** The kubelet's flags and fields that were given and have no effect. */
  idle: string[];
}

const API_VERSION = "kubelet.config.k8s.io/v1beta1";
const ALL = Object.entries(SETTINGS) as [keyof Config, Setting<unknown>][];
const FIELDS = [...ALL.flatMap(([, { field }]) => field ?? []), ...IDLE_FIELDS, "apiVersion", "kind"];

/** A flag overrides the files, a drop-in overrides the config file, and that overrides the default. */
export function loadConfig(flags: Record<string, unknown>): LoadedConfig {
  const loaded: LoadedConfig = { config: { ...DEFAULTS }, given: new Set(), idle: [] };
  const [file, directory] = ["config", "config-dir"].map((name) => flags[name] && path(flags[name], "."));
  if (typeof file === "string" && file) readConfigFile(file, loaded);
  if (typeof directory === "string" && directory)
    for (const dropIn of dropIns(directory)) readConfigFile(dropIn, loaded);
  // The kubelet keeps this from the time when a file had only the first of the two.
  if (loaded.given.has("statusUpdateMs") && !loaded.given.has("statusReportMs"))
    loaded.config.statusReportMs = loaded.config.statusUpdateMs;
  for (const [key, { flag }] of ALL) {
    const refuse = (message: string): UsageError => new UsageError(`--${flag} ${message}`);
    if (flag && flags[flag] !== undefined) set(loaded, key, flags[flag], { place: "flag", base: ".", refuse });
  }
  loaded.idle.push(
    ...[...IDLE_FLAGS, ...IDLE_SWITCHES].flatMap((flag) => (flags[flag] === undefined ? [] : `--${flag}`)),
  );
  if (!loaded.config.rootDir) throw new UsageError("--root-dir must not be empty");
  return loaded;
}

function dropIns(directory: string): string[] {
  try {
    const names = readdirSync(directory, { recursive: true, encoding: "utf8" });
    return names
      .filter((name) => name.endsWith(".conf"))
      .sort()
      .map((name) => join(directory, name));
  } catch (error) {
    throw new UsageError(`${directory}: ${cannotRead(error).message}`);
  }
}

/** Where a value was written. */
interface Origin {
  place: Place;
  /** Where a relative path starts. */
  base: string;
  refuse(message: string): UsageError;
}

function set(loaded: LoadedConfig, key: keyof Config, raw: unknown, { place, base, refuse }: Origin): void {
  const { parse, initial } = SETTINGS[key] as Setting<unknown>;
  const unset = meansDefault(key, raw, place);
  try {
    Object.assign(loaded.config, { [key]: unset ? initial : parse(raw, base) });
  } catch (error) {
    throw refuse(messageOf(error));
  }
  // An empty flag is how to do without what a file, or the agent that last ran, has set.
  if (unset && place === "file") loaded.given.delete(key);
  else loaded.given.add(key);
}

/** A path with such an end names another directory than the one that its author sees. */
const STRAY_END = /^[\u00a0\u2007\u202f\u200b\u201c\u2018]|[\u00a0\u2007\u202f\u200b]$/;

function readConfigFile(file: string, loaded: LoadedConfig): void {
  let text = "";
  const refusal = (line: number | undefined, message: string): UsageError =>
    new UsageError(`${file}${line ? `:${line}` : ""}: ${message}${strayHint(text, line)}`);
  let documents: Document[];
  try {
    text = decodeText(readBytes(file));
    documents = parseDocuments(text);
  } catch (error) {
    const { line, message } = cannotRead(error);
    throw refusal(line, message);
  }
  const [document, second] = documents.filter(({ value }) => isRecord(value) && value.kind === "KubeletConfiguration");
  if (!document || !isRecord(document.value) || document.value.apiVersion !== API_VERSION)
    throw refusal(undefined, `a config file needs "kind: KubeletConfiguration" and "apiVersion: ${API_VERSION}"`);
  if (second) throw refusal(second.lineOf([]), "a config file holds one KubeletConfiguration, and this is a second");

  const visit = (fields: Record<string, unknown>, parents: string[]): void => {
    for (const [name, value] of Object.entries(fields)) {
      const field = [...parents, name].join(".");
      const refuse = (message: string): UsageError =>
        refusal(document.lineOf([...parents, name]), `${field} ${message}`);
      const [key] = ALL.find(([, setting]) => setting.field === field) ?? [];
      const isGroup = FIELDS.some((it) => it.startsWith(`${field}.`));
      if (!isGroup && !FIELDS.includes(field)) {
        const siblings = FIELDS.map((it) => it.split("."))
          .filter((it) => parents.every((parent, index) => it[index] === parent))
          .flatMap((it) => it[parents.length] ?? []);
        throw refuse(`is not a known field.${didYouMean(name, siblings)}`);
      }
      if (key && typeof value === "string" && STRAY_END.test(value)) throw refuse("has a stray character");
      if (key) set(loaded, key, value, { place: "file", base: dirname(resolve(file)), refuse });
      else if (value === null) continue;
      else if (IDLE_FIELDS.includes(field)) loaded.idle.push(field);
      else if (isGroup && isRecord(value)) visit(value, [...parents, name]);
      else if (isGroup) throw refuse("must be a map");
    }
  };
  visit(document.value, []);
}
