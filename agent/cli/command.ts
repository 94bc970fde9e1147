import type { LoadedConfig } from "../config/load.ts";
import type { Config } from "../config/settings.ts";

/** What a command is given. */
export interface Invocation extends LoadedConfig {
  /** The words that are not flags. */
  args: string[];
  /** The words after `--`. */
  rest: string[];
  /** The command's own options. */
  options: Record<string, unknown>;
  json: boolean;
  /** The whole command line. */
  argv: string[];
  /** All commands, for those that describe them. */
  commands: Record<string, Command>;
}

/** Resolves with the exit status: 0 if all is well, 1 if there are problems. */
export type Run = (invocation: Invocation) => Promise<number>;

export interface Option {
  type: "boolean" | "string";
  alias?: string;
  describe: string;
}

export interface Command {
  /** What follows the command's name in its usage. */
  usage: string;
  about: string;
  options: Record<string, Option>;
  /** The settings that its help shows. It accepts all of them. */
  settings: (keyof Config)[] | "all";
  /** How many words that are not flags it takes. */
  args: [least: number, most: number];
  /** It takes words after `--`. */
  rest?: boolean;
  load(): Promise<{ run: Run }>;
}
