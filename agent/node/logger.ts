import { fstatSync } from "node:fs";
import pino from "pino";
import type { Log } from "../../lib/log.ts";
import { type Colour, painter, plain, visible } from "../../lib/text/terminal.ts";
import type { Config } from "../config/settings.ts";

const LEVELS: Record<string, { priority: number; colour: Colour }> = {
  debug: { priority: 7, colour: "dim" },
  info: { priority: 6, colour: "cyan" },
  warn: { priority: 4, colour: "yellow" },
  error: { priority: 3, colour: "red" },
};

/** systemd says which file its journal reads. The variable alone may have been inherited. */
function writesToJournal(): boolean {
  const { dev, ino } = fstatSync(process.stderr.fd);
  return process.env.JOURNAL_STREAM === `${dev}:${ino}`;
}

/** Structured logs on standard error: JSON lines, or one readable line each. In the journal they carry priorities. */
export function createLog(
  { verbosity, logFormat }: Pick<Config, "verbosity" | "logFormat">,
  least: "info" | "warn" | "error" = "info",
): Log {
  const journal = writesToJournal();
  const paint = painter(process.stderr);
  // Losing its reader is no reason for the agent to stop.
  process.stderr.on("error", () => {});
  const write = (json: string): void => {
    const { level, time, msg, ...fields } = JSON.parse(json);
    const { priority, colour } = LEVELS[level] ?? { priority: 6, colour: "dim" };
    const pairs = Object.entries(fields).map(
      ([key, value]) => ` ${key}=${/^[\w/.:~^@-]+$/.test(String(value)) ? value : JSON.stringify(value)}`,
    );
    const heading = journal
      ? ""
      : `${paint("dim", time.slice(11, 23))} ${paint(colour, level.toUpperCase().padEnd(5))} `;
    const line =
      logFormat === "json" ? visible(json) : `${heading}${plain(msg)}${paint("dim", plain(pairs.join("")))}\n`;
    process.stderr.write(journal ? `<${priority}>${line}` : line);
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level: verbosity >= 4 ? "debug" : least, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters },
    { write },
  );
}
