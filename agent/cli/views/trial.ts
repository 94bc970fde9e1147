import { plain } from "../../../lib/text/terminal.ts";
import type { DriverCall } from "../../../plugins/host/drivers.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import type { ContainerView } from "../trial/container-view.ts";
import { details, paint } from "./output.ts";
import { signOf } from "./plan.ts";

export const headingLine = (text: string): string => paint("cyan", `== ${plain(text)}`);

export function operationLine(operation: PlannedOperation): string {
  const { op, pod, claim, volume } = operation;
  const subject = [pod ?? claim, volume].filter(Boolean).join(" ");
  return plain(`  ${signOf(operation)} ${op.padEnd(13)} ${subject}`);
}

export function callLine({ driver, method, subject, status, seconds }: DriverCall): string {
  const call = [method, subject].filter(Boolean).join(" ");
  return paint("dim", plain(`    > ${driver} ${call}: ${status}, ${Math.round(seconds * 1000)} ms`));
}

export function viewLines({ pod, container, mounts }: ContainerView): string[] {
  const rows = mounts.map((it) => [
    it.mountPath,
    it.readOnly ? "ro" : "rw",
    it.filesystem,
    it.source ?? "",
    it.files?.join(" ") ?? "",
  ]);
  return [
    paint("bold", plain(`pod ${pod}, container ${container}`)),
    ...details(rows.length > 0 ? rows : [["no volumes"]]),
  ];
}

export const logLines = (log: string): string[] =>
  log.split("\n").flatMap((line) => (line ? `  ${paint("dim", "|")} ${plain(line)}` : []));
