import type { Argv } from "yargs";
import { VERSION } from "../../../lib/version.ts";
import type { Command } from "../command.ts";
import { optionsOf } from "../flags.ts";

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

export async function overview(commands: Record<string, Command>): Promise<string> {
  const program = (await helpPage()).usage(
    "volumelet gives pods their volumes and runs them, as the kubelet does.\n\nUsage: volumelet COMMAND [FLAGS]",
  );
  for (const [name, { about }] of Object.entries(commands)) program.command(name, about);
  return `${await program.epilogue('"volumelet COMMAND --help" shows the flags of a command.').getHelp()}\n`;
}

export const usageOf = (name: string, { usage }: Command): string => `volumelet ${name} [FLAGS] ${usage}`.trim();

export async function commandHelp(name: string, command: Command): Promise<string> {
  const page = (await helpPage()).usage(`${command.about}.\n\nUsage: ${usageOf(name, command)}`);
  return `${await page.options(optionsOf(command)).getHelp()}\n`;
}
