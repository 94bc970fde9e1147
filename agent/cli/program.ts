import { hasCode, messageOf } from "../../lib/errors.ts";
import { UsageError } from "../../lib/problem.ts";
import { painter, plain } from "../../lib/text/terminal.ts";
import { VERSION } from "../../lib/version.ts";
import { loadConfig } from "../config/load.ts";
import { COMMANDS } from "./catalog.ts";
import { normalise, optionsOf, valuesOf } from "./flags.ts";
import { expectArguments, unknownCommand } from "./mistakes.ts";
import { commandHelp, overview } from "./views/help.ts";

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
    process.stdout.write(await overview(COMMANDS));
    return 0;
  }
  const [name = "run", words] = split(asksHelp ? [argv[1] ?? "", "--help"] : argv);
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  if (!command) throw unknownCommand(name);

  const known = optionsOf(command);
  const { flags, args, rest } = normalise(words, known);
  if (flags[0] === "--version" || flags[0] === "--help") {
    process.stdout.write(flags[0] === "--version" ? `volumelet ${VERSION}\n` : await commandHelp(name, command));
    return 0;
  }
  expectArguments(name, command, args, rest);
  const options = valuesOf(flags, known);
  const output = Array.isArray(options.output) ? options.output.at(-1) : (options.output ?? "text");
  if (output !== "text" && output !== "json") throw new UsageError(`-o must be text or json, not "${output}"`);
  const loaded = loadConfig(options);
  return (await command.load()).run({
    ...loaded,
    args,
    rest,
    options,
    json: output === "json",
    argv,
    commands: COMMANDS,
  });
}

function inPlainWords(error: unknown): string {
  if (!hasCode(error, "EACCES", "EPERM") || process.getuid?.() === 0) return messageOf(error);
  const { path, address } = error as { path?: string; address?: string };
  const wanted = path ?? address;
  const why = wanted ? `, to use ${wanted}` : ` (${messageOf(error)})`;
  return `this needs root${why}. Run it with sudo`;
}

/** Runs a command line, and gives the exit status. No error comes out as a stack trace. */
export async function runCommandLine(argv: string[]): Promise<number> {
  try {
    return await dispatch(argv);
  } catch (error) {
    process.stderr.write(`${painter(process.stderr)("red", "volumelet:")} ${plain(inPlainWords(error))}\n`);
    return error instanceof UsageError ? 2 : 1;
  }
}
