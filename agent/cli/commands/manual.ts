import type { Run } from "../command.ts";
import { print } from "../views/output.ts";
import { manPage } from "../views/reference.ts";

export const run: Run = async ({ commands }) => {
  print(manPage(commands));
  return 0;
};
