import type { Options } from "yargs";
import { messageOf } from "../../lib/errors.ts";
import { UsageError } from "../../lib/problem.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import { IDLE_FLAGS, IDLE_SWITCHES } from "../config/kubelet-only.ts";
import { SETTINGS, type Setting } from "../config/settings.ts";
import { flag } from "../config/values.ts";
import type { Command } from "./command.ts";

function shownDefault(key: string, initial: unknown): string | undefined {
  if (typeof initial === "object" || !initial) return undefined;
  return key.endsWith("Ms") ? `${Number(initial) / 1000}s` : String(initial);
}

/** Every flag that a command accepts. */
export function optionsOf({ options, settings }: Command): Record<string, Options> {
  const all: Record<string, Options> = {
    ...options,
    config: { type: "string", describe: "A KubeletConfiguration file" },
    "config-dir": {
      type: "string",
      describe: "A directory of .conf files that override it",
      hidden: settings !== "all",
    },
  };
  for (const [key, { flag: name, parse, initial, about }] of Object.entries<Setting<unknown>>(SETTINGS)) {
    const hidden = settings !== "all" && !settings.some((it) => it === key);
    const shown = shownDefault(key, initial);
    if (name)
      all[name] = { type: parse === flag ? "boolean" : "string", describe: about, hidden, defaultDescription: shown };
  }
  for (const name of IDLE_FLAGS) all[name] = { type: "string", hidden: true };
  for (const name of IDLE_SWITCHES) all[name] = { type: "boolean", hidden: true };
  return all;
}

function unknownFlag(word: string, names: string[]): UsageError {
  const typed = word.replace(/=.*/s, "");
  // A letter or two are near to any short name.
  const candidates = typed.length > 3 ? names.map((name) => `--${name}`) : [];
  const usual = names.includes("stdin") ? ' A command and its flags go after "--".' : " --help lists the flags.";
  return new UsageError(`unknown flag ${typed}.${didYouMean(typed, candidates) || usual}`);
}

/** Reads flags as the kubelet does, and refuses what yargs would guess at. Every flag comes out as `--name=value`. */
export function normalise(
  words: string[],
  options: Record<string, Options>,
): { flags: string[]; args: string[]; rest: string[] } {
  const result = { flags: [] as string[], args: [] as string[], rest: [] as string[] };
  const names = Object.keys(options);
  const queue = [...words];
  for (let word = queue.shift(); word !== undefined; word = queue.shift()) {
    if (word === "--") return { ...result, rest: queue };
    const [, long, short, value] = /^(?:--([^=]+)|-([^-]))(?:=?(.*))$/s.exec(word) ?? [];
    if (!long && !short) {
      result.args.push(word);
      continue;
    }
    const given = long?.replaceAll("_", "-") ?? names.find((name) => name === short || options[name]?.alias === short);
    if (given === "help" || short === "h" || given === "version")
      return { flags: [given === "version" ? "--version" : "--help"], args: [], rest: [] };
    if (!given || !names.includes(given)) throw unknownFlag(word, names);
    const attached = value !== "" || word.includes("=");
    if (options[given]?.type === "boolean") {
      // Short switches may be run together, as in -it.
      if (short && attached && !word.includes("=")) queue.unshift(`-${value}`);
      const text = word.includes("=") ? value : "true";
      result.flags.push(`--${given}=${explained(`--${given}`, () => flag(text, ""))}`);
    } else if (attached || queue.length > 0) result.flags.push(`--${given}=${attached ? value : queue.shift()}`);
    else throw new UsageError(`--${given} needs a value`);
  }
  return result;
}

/** The values of normalised flags. A flag that is given more than once has a list, and a switch its last value. */
export function valuesOf(flags: string[], options: Record<string, Options>): Record<string, unknown> {
  const values: Record<string, unknown> = {};
  for (const word of flags) {
    const [, name = "", value] = /^--([^=]+)=(.*)$/s.exec(word) ?? [];
    if (options[name]?.type === "boolean") values[name] = value === "true";
    else values[name] = name in values ? [values[name], value].flat() : value;
  }
  return values;
}

/** Makes a value that cannot be read an error of the command line. */
export function explained<T>(what: string, parse: () => T): T {
  try {
    return parse();
  } catch (error) {
    throw new UsageError(`${what} ${messageOf(error)}`);
  }
}
