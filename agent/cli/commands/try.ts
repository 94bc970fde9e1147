import type { Run } from "../command.ts";
import { expectPaths } from "../paths.ts";
import { enteredNamespace, reenter } from "../trial/namespace.ts";

export const run: Run = async (invocation) => {
  const { given, config, args, argv } = invocation;
  expectPaths(args);
  const runtimeEndpoint = given.has("runtimeEndpoint") ? config.runtimeEndpoint : "none";
  // A driver and a runtime must see the mounts, so with either it stays in their namespace.
  const stays = config.csiEndpoints.length > 0 || runtimeEndpoint !== "none";
  const namespace = enteredNamespace();
  if (stays && process.getuid?.() !== 0)
    throw new Error('with a driver or a runtime, "try" mounts in this namespace, which needs root. Run it with sudo');
  if (!stays && !namespace) return reenter(argv);
  const { tryOut } = await import("../trial/trial.ts");
  return tryOut(invocation, { runtimeEndpoint, singleUser: namespace === "user" });
};
