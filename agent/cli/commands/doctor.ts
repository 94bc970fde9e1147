import type { Run } from "../command.ts";
import { agentChecks } from "../doctor/agent.ts";
import { machineChecks } from "../doctor/machine.ts";
import { runtimeChecks } from "../doctor/runtime.ts";
import { withAgentsSettings } from "../settings.ts";
import { findingLines } from "../views/doctor.ts";
import { print, printJson } from "../views/output.ts";

export const run: Run = async (invocation) => {
  const config = withAgentsSettings(invocation);
  const checks = [...machineChecks(config), ...(await runtimeChecks(config)), ...(await agentChecks(config))];
  if (invocation.json) printJson({ checks });
  else print(checks.flatMap(findingLines));
  return checks.some(({ state }) => state === "failed") ? 1 : 0;
};
