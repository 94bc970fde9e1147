import { type Colour, counted, plain } from "../../../lib/text/terminal.ts";
import type { ContainerReport, ExitReport, FailedCheck } from "../../pods/status/report.ts";
import type { ExplainedContainer } from "../pods/explain-containers.ts";
import { details, paint, span } from "./output.ts";

function exitRow({ exitCode, reason, message, finishedAt }: ExitReport): string[] {
  const ago = Date.parse(finishedAt ?? "") > 0 ? `, ${span(Date.now() - Date.parse(finishedAt ?? ""))} ago` : "";
  return ["ended", `with exit code ${exitCode} (${reason})${ago}${message ? `: ${message}` : ""}`];
}

function checkRow({ check, message, count }: FailedCheck): string[] {
  return [check, `failed ${counted(count, "time")}: ${message}`];
}

function colourOf({ ready, lastExit, failedChecks = [] }: ContainerReport): Colour {
  if (ready) return "green";
  return lastExit?.exitCode || failedChecks.length > 0 ? "red" : "yellow";
}

export function containerLines(container: ExplainedContainer): string[] {
  const { name, init, state, ready, restarts, lastExit, failedChecks = [], log = [], advice } = container;
  const facts = [state];
  if (state === "running" && !ready && !init) facts.push("not ready");
  if (restarts > 0) facts.push(counted(restarts, "restart"));
  const rows = failedChecks.map(checkRow);
  if (lastExit) rows.unshift(exitRow(lastExit));
  rows.push(...log.map((line, index) => [index === 0 ? "log" : "", line]));
  if (advice) rows.push(["try", advice]);
  const heading = plain(`${init ? "init container" : "container"} "${name}": `);
  return [heading + paint(colourOf(container), plain(facts.join(", "))), ...details(rows)];
}
