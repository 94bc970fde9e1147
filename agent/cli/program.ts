import type { Argv } from "yargs";
import { hasCode, messageOf } from "../../lib/errors.ts";
import { UsageError } from "../../lib/problem.ts";
import { didYouMean } from "../../lib/text/suggest.ts";
import { painter, plain } from "../../lib/text/terminal.ts";
import { VERSION } from "../../lib/version.ts";
import { loadConfig } from "../config/load.ts";
import { COMMANDS } from "./catalog.ts";
import { normalise, optionsOf, valuesOf } from "./flags.ts";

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

function unknownCommand(name: string): UsageError {
  const [, habit] = HABITS.find(([pattern]) => pattern.test(name)) ?? [];
  const hint = habit ? ` ${habit}` : didYouMean(name, Object.keys(COMMANDS));
  return new UsageError(`unknown command "${name}".${hint || ' "volumelet --help" lists them.'}`);
}

const ARGUMENT_HINTS: Partial<Record<string, string>> = {
  run: " Manifests are given with --pod-manifest-path.",
  status: ' For one pod, use "volumelet explain POD".',
};

/** Loading yargs would be a third of the cost of a plan, so it only lays out help. */
async function helpPage(): Promise<Argv> {
  return (await import("yargs"))
    .default()
    .scriptName("volumelet")
    .locale("en")
    .version(VERSION)
    .exitProcess(false)
    .wrap(Math.min(process.stdout.columns ?? 120, 120));
}

async function overview(): Promise<string> {
  const program = (await helpPage()).usage(
    "volumelet gives pods their volumes and runs them, as the kubelet does.\n\nUsage: volumelet COMMAND [FLAGS]",
  );
  for (const [name, { about }] of Object.entries(COMMANDS)) program.command(name, about);
  return `${await program.epilogue('"volumelet COMMAND --help" shows the flags of a command.').getHelp()}\n`;
}

/** The command's name and the other words. Flags may come before the name. */
function split(argv: string[]): [string | undefined, string[]] {
  const [first, ...others] = argv;
  if (first !== undefined && !first.startsWith("-")) return [first, others];
  const options = Object.assign(
    {},
    ...Object.values(COMMANDS).map((command) => command.options),
    COMMANDS.run && optionsOf(COMMANDS.run),
  );
  const [name] = normalise(argv, options).args;
  return name !== undefined && Object.hasOwn(COMMANDS, name)
    ? [name, argv.toSpliced(argv.lastIndexOf(name), 1)]
    : [undefined, argv];
}

async function dispatch(argv: string[]): Promise<number> {
  const asksHelp = argv[0] === "help" || argv[0] === "--help" || argv[0] === "-h";
  if (asksHelp && argv[1] === undefined) {
    process.stdout.write(await overview());
    return 0;
  }
  const [name = "run", words] = split(asksHelp ? [argv[1] ?? "", "--help"] : argv);
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!command) throw unknownCommand(name);

  const known = optionsOf(command);
  const { flags, args, rest } = normalise(words, known);
  const usage = `volumelet ${name} [FLAGS] ${command.usage}`.trim();
  if (flags[0] === "--version" || flags[0] === "--help") {
    const help = async (): Promise<string> =>
      (await helpPage()).usage(`${command.about}.\n\nUsage: ${usage}`).options(known).getHelp();
    process.stdout.write(`${flags[0] === "--version" ? `volumelet ${VERSION}` : await help()}\n`);
    return 0;
  }
  const options = valuesOf(flags, known);

  const extra = args[command.args[1]] ?? (command.rest ? undefined : rest[0]);
  const pasted = args.find((word) => /^[\u2010-\u2015\u2212]/.test(word));
  if (extra !== undefined && pasted)
    throw new UsageError(
      `"${pasted}" starts with a typographic dash, as web pages print it. Type - or -- in its place`,
    );
  if (extra !== undefined)
    throw new UsageError(`unexpected argument "${extra}".${ARGUMENT_HINTS[name] ?? ""} Usage: ${usage}`);
  if (args.length < command.args[0]) throw new UsageError(`an argument is missing. Usage: ${usage}`);
  const output = [options.output ?? "text"].flat().at(-1);
  if (output !== "text" && output !== "json") throw new UsageError(`-o must be text or json, not "${output}"`);
  const loaded = loadConfig(options);
  return (await command.load()).run({ ...loaded, args, rest, options, json: output === "json", argv });
}

/** Runs a command line, and gives the exit status. No error comes out as a stack trace. */
export async function runCommandLine(argv: string[]): Promise<number> {
  try {
    return await dispatch(argv);
  } catch (error) {
    const needsRoot = hasCode(error, "EACCES", "EPERM") && process.getuid?.() !== 0;
    const path = (error as { path?: string; address?: string }).path ?? (error as { address?: string }).address;
    const message = needsRoot
      ? `this needs root${path ? `, to use ${path}` : ` (${messageOf(error)})`}. Run it with sudo`
      : messageOf(error);
    process.stderr.write(`${painter(process.stderr)("red", "volumelet:")} ${plain(message)}\n`);
    return error instanceof UsageError ? 2 : 1;
  }
}
