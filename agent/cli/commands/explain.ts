import type { Run } from "../command.ts";
import { explain } from "../pods/explanation.ts";
import { fetchStatus } from "../pods/fetch-status.ts";
import { explanationJson, explanationLines } from "../views/explain.ts";
import { print, printJson } from "../views/output.ts";

export const run: Run = async (invocation) => {
  const explanation = await explain(await fetchStatus(invocation), invocation);
  if (invocation.json) printJson(explanationJson(explanation));
  else print(explanationLines(explanation));
  return explanation.problems.length > 0 ? 1 : 0;
};
