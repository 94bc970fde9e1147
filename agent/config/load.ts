import { readdirSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../../lib/errors.ts";
import { UsageError } from "../../lib/problem.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import { cannotRead } from "../../lib/yaml/file.ts";
import { isRecord } from "../../lib/yaml/yaml.ts";
import { openConfigFile } from "./file.ts";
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
  /** For each field that is not known and was passed over, a message that names its file and line. */
  unknown: string[];
}

const ALL = Object.entries(SETTINGS) as [keyof Config, Setting<unknown>][];
const FIELDS = [...ALL.flatMap(([, { field }]) => field ?? []), ...IDLE_FIELDS, "apiVersion", "kind"];

/** A flag overrides the files, a drop-in overrides the config file, and that overrides the default. */
export function loadConfig(flags: Record<string, unknown>): LoadedConfig {
  const loaded: LoadedConfig = { config: { ...DEFAULTS }, given: new Set(), idle: [], unknown: [] };
  const file = flags.config ? path(flags.config, ".") : "";
  const directory = flags["config-dir"] ? path(flags["config-dir"], ".") : "";
  if (file) readConfigFile(file, loaded);
  if (directory) for (const dropIn of dropIns(directory)) readConfigFile(dropIn, loaded);
  // The kubelet keeps this from the time when a file had only the first of the two.
  if (loaded.given.has("statusUpdateMs") && !loaded.given.has("statusReportMs"))
    loaded.config.statusReportMs = loaded.config.statusUpdateMs;
  for (const [key, { flag }] of ALL) {
    const refuse = (message: string): UsageError => new UsageError(`--${flag} ${message}`);
    if (flag && flags[flag] !== undefined) set(loaded, key, flags[flag], { place: "flag", base: ".", refuse });
  }
  for (const flag of [...IDLE_FLAGS, ...IDLE_SWITCHES]) if (flags[flag] !== undefined) loaded.idle.push(`--${flag}`);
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

/** The names that are known within a group of fields. */
function fieldsIn(group: string[]): string[] {
  return FIELDS.map((it) => it.split("."))
    .filter((it) => group.every((name, index) => it[index] === name))
    .flatMap((it) => it[group.length] ?? []);
}

/** A known name at the wrong depth, or one that no field could have, is a slip and not a newer kubelet's field. */
function isMisplacedOrGarbled(name: string): boolean {
  return !/^[a-z\d]+$/i.test(name) || FIELDS.some((field) => field.split(".").includes(name));
}

/** A path with such an end names another directory than the one that its author sees. */
const STRAY_END = /^[\u00a0\u2007\u202f\u200b\u201c\u2018]|[\u00a0\u2007\u202f\u200b]$/;

function readConfigFile(file: string, loaded: LoadedConfig): void {
  const { fields: top, refusalAt } = openConfigFile(file);
  const visit = (fields: Record<string, unknown>, parents: string[]): void => {
    for (const [name, value] of Object.entries(fields)) {
      const field = [...parents, name].join(".");
      const refuse = (message: string): UsageError => refusalAt([...parents, name], `${field} ${message}`);
      const [key] = ALL.find(([, setting]) => setting.field === field) ?? [];
      const isGroup = FIELDS.some((it) => it.startsWith(`${field}.`));
      if (!isGroup && !FIELDS.includes(field)) {
        const hint = didYouMean(name, fieldsIn(parents));
        if (hint || isMisplacedOrGarbled(name)) throw refuse(`is not a known field.${hint}`);
        // A newer kubeadm writes newer fields, and the kubelet goes on too.
        loaded.unknown.push(refuse("is not a known field, and is ignored").message);
        continue;
      }
      if (key && typeof value === "string" && STRAY_END.test(value)) throw refuse("has a stray character");
      if (key) set(loaded, key, value, { place: "file", base: dirname(resolve(file)), refuse });
      else if (value === null) continue;
      else if (IDLE_FIELDS.includes(field)) loaded.idle.push(field);
      else if (isGroup && isRecord(value)) visit(value, [...parents, name]);
      else if (isGroup) throw refuse("must be a map");
    }
  };
  visit(top, []);
}
