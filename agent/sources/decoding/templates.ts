/** Tells a file that was never rendered from one that is merely wrong. */
import type { Problem } from "../../../lib/problem.ts";

/** The one problem that explains all others, if the file is a template. Valid files may hold `{{` too. */
export function asTemplate(text: string, problems: Problem[]): Problem[] | undefined {
  const lines = text.split("\n");
  const isHelm = (line: string): boolean =>
    /\{\{-?[^}]*(\.(Values|Release|Chart)\b|\b(include|template|define) ")/.test(line);
  const helm = lines.findIndex((line) => isHelm(line) && !/^\s*#/.test(line));
  const blamed = problems.find(({ line = 0 }) => /\{\{.*\}\}/.test(lines[line - 1] ?? ""));
  if (helm < 0 && !blamed) return undefined;
  const message =
    helm >= 0
      ? 'this is an unrendered Helm template; render it first, with "helm template"'
      : "this is an unrendered template; fill in its {{ }} placeholders first, with Helm or the tool that it was written for";
  return [{ reason: "UnrenderedTemplate", message, file: problems[0]?.file, line: blamed?.line ?? helm + 1 }];
}
