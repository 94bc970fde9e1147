import { plain } from "../../../lib/text/terminal.ts";
import type { Finding } from "../doctor/finding.ts";
import { paint } from "./output.ts";

const COLOURS = { ok: "green", warning: "yellow", failed: "red" } as const;

export function findingLines({ check, state, message, remedy }: Finding): string[] {
  const line = `${paint(COLOURS[state], state.padEnd(8))} ${check.padEnd(12)} ${plain(message)}`;
  return remedy ? [line, `${" ".repeat(22)}${remedy}`] : [line];
}
