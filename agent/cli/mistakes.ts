import { UsageError } from "../../lib/problem.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import { COMMANDS } from "./catalog.ts";
import type { Command } from "./command.ts";
import { usageOf } from "./views/help.ts";

const BY_MANIFEST =
  'Pods come from manifests: put a file in the manifest directory, edit it, or remove it. "volumelet plan" shows what that would do.';
/** What those who know kubectl or Docker try first. */
const HABITS: [RegExp, string][] = [
  [/^(get|ps|ls|list|pods|top)$/, '"volumelet status" lists pods, volumes and claims.'],
  [/^(describe|inspect|events)$/, '"volumelet explain POD" tells of a pod.'],
  [/^(apply|create|delete|rm|edit|scale)$/, BY_MANIFEST],
  [/^(diff|validate|check)$/, '"volumelet plan PATH" checks manifests, and shows what they would change.'],
  [/^version$/, 'Use "volumelet --version".'],
];

export function unknownCommand(name: string): UsageError {
  const [, habit] = HABITS.find(([pattern]) => pattern.test(name)) ?? [];
  const hint = habit ? ` ${habit}` : didYouMean(name, Object.keys(COMMANDS));
  return new UsageError(`unknown command "${name}".${hint || ' "volumelet --help" lists them.'}`);
}

const ARGUMENT_HINTS: Partial<Record<string, string>> = {
  run: " Manifests are given with --pod-manifest-path.",
  status: ' For one pod, use "volumelet explain POD".',
};

/** Refuses too many words, and too few. */
export function expectArguments(name: string, command: Command, args: string[], rest: string[]): void {
  const usage = usageOf(name, command);
  const extra = args[command.args[1]] ?? (command.rest ? undefined : rest[0]);
  const pasted = args.find((word) => /^[\u2010-\u2015\u2212]/.test(word));
  if (extra !== undefined && pasted)
    throw new UsageError(
      `"${pasted}" starts with a typographic dash, as web pages print it. Type - or -- in its place`,
    );
  if (extra !== undefined)
    throw new UsageError(`unexpected argument "${extra}".${ARGUMENT_HINTS[name] ?? ""} Usage: ${usage}`);
  if (args.length < command.args[0]) throw new UsageError(`an argument is missing. Usage: ${usage}`);
}
