import { readdirSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../../plugins/errors.ts";
import { didYouMean } from "../../plugins/suggest.ts";
import { UsageError } from "../problem.ts";
import { cannotRead, readBytes } from "../sources/manifests/files.ts";
import { decodeText } from "../sources/manifests/text.ts";
import { type Document, isRecord, parseDocuments } from "../sources/manifests/yaml.ts";
import { IDLE_FIELDS, IDLE_FLAGS, IDLE_SWITCHES } from "./kubelet-only.ts";
import { type Config, DEFAULTS, SETTINGS, type Setting } from "./settings.ts";
import { duration, path } from "./values.ts";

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
  for (const [key, { flag }] of ALL) {
    if (flag && flags[flag] !== undefined) set(loaded, key, flags[flag], ".", `--${flag}`);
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

function set(loaded: LoadedConfig, key: keyof Config, raw: unknown, base: string, where: string): void {
  const { parse, initial } = SETTINGS[key] as Setting<unknown>;
  try {
    const value = parse(raw, base);
    // To the kubelet a zero duration means the default, and kubeadm writes many of them.
    Object.assign(loaded.config, { [key]: parse === duration && value === 0 ? initial : value });
  } catch (error) {
    throw new UsageError(`${where} ${messageOf(error)}`);
  }
  loaded.given.add(key);
}

function readConfigFile(file: string, loaded: LoadedConfig): void {
  let documents: Document[];
  try {
    documents = parseDocuments(decodeText(readBytes(file)));
  } catch (error) {
    const { line, message } = cannotRead(error);
    throw new UsageError(`${file}${line ? `:${line}` : ""}: ${message}`);
  }
  const [document, second] = documents.filter(({ value }) => isRecord(value) && value.kind === "KubeletConfiguration");
  if (!document || !isRecord(document.value) || document.value.apiVersion !== API_VERSION) {
    throw new UsageError(`${file}: a config file needs "kind: KubeletConfiguration" and "apiVersion: ${API_VERSION}"`);
  }
  if (second)
    throw new UsageError(
      `${file}:${second.lineOf([])}: a config file holds one KubeletConfiguration, and this is a second`,
    );

  const visit = (fields: Record<string, unknown>, parents: string[]): void => {
    for (const [name, value] of Object.entries(fields)) {
      const field = [...parents, name].join(".");
      const where = `${file}:${document.lineOf([...parents, name])}: ${field}`;
      const [key] = ALL.find(([, setting]) => setting.field === field) ?? [];
      const isGroup = FIELDS.some((it) => it.startsWith(`${field}.`));
      if (!isGroup && !FIELDS.includes(field)) {
        const siblings = FIELDS.map((it) => it.split(".")).filter((it) =>
          parents.every((parent, index) => it[index] === parent),
        );
        throw new UsageError(
          `${where} is not a known field.${didYouMean(
            name,
            siblings.flatMap((it) => it[parents.length] ?? []),
          )}`,
        );
      }
      if (value === null) continue;
      if (key) set(loaded, key, value, dirname(resolve(file)), where);
      else if (IDLE_FIELDS.includes(field)) loaded.idle.push(field);
      else if (isGroup && isRecord(value)) visit(value, [...parents, name]);
      else if (isGroup) throw new UsageError(`${where} must be a map`);
    }
  };
  visit(document.value, []);
}
