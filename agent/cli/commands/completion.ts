import type { Run } from "../command.ts";
import { print } from "../views/output.ts";
import { completionScript } from "../views/reference.ts";

export const run: Run = async ({ commands }) => {
  print(completionScript(commands));
  return 0;
};
