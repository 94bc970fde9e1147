import { UsageError } from "../../../lib/problem.ts";
import { runOf } from "../../server/streams.ts";
import type { Run } from "../command.ts";
import { attach } from "../pods/attach.ts";
import { findContainer } from "../pods/container.ts";
import { warn } from "../views/output.ts";

/** As with kubectl, the exit status is the command's. */
export const run: Run = async (invocation) => {
  const { options, rest: cmd } = invocation;
  if (cmd.length === 0) throw new UsageError("the command is missing. Usage: volumelet exec POD -- COMMAND");
  const { client, pod, name, look } = await findContainer(invocation);
  const { id: containerId, state } = runOf(await look(), name, { previous: false });
  if (state !== "running") throw new Error(`container "${name}" is not running. "volumelet explain ${pod}" says why`);
  const stdin = !!options.stdin;
  const tty = !!options.tty && stdin && !!process.stdin.isTTY;
  if (options.tty && !tty) {
    const why = stdin ? "standard input is not one" : "-t needs -i";
    warn(`the command gets no terminal, since ${why}`);
  }
  const { url } = await client.call("Exec", { containerId, cmd, stdin, tty, stdout: true, stderr: !tty });
  return attach(url, { stdin, tty });
};
