import WebSocket from "ws";
import { UsageError } from "../problem.ts";
import { runOf } from "../server/streams.ts";
import type { Run } from "./command.ts";
import { findContainer } from "./container.ts";

/** The first byte of each message of Kubernetes's streaming protocol. */
const CHANNEL = { stdin: 0, stdout: 1, stderr: 2, status: 3, resize: 4, close: 255 };
const [CLOSABLE, PLAIN] = ["v5.channel.k8s.io", "v4.channel.k8s.io"];

/** Resolves with the command's exit status. */
function attach(url: string, { stdin, tty }: { stdin: boolean; tty: boolean }): Promise<number> {
  const socket = new WebSocket(url.replace(/^http/, "ws"), [CLOSABLE, PLAIN]);
  const send = (channel: number, data: Buffer | string): void =>
    socket.send(Buffer.concat([Buffer.of(channel), Buffer.from(data)]));
  const resize = (): void =>
    send(CHANNEL.resize, JSON.stringify({ Width: process.stdout.columns, Height: process.stdout.rows }));
  let verdict = "";
  socket.on("open", () => {
    if (tty) {
      process.stdin.setRawMode(true);
      process.stdout.on("resize", resize);
      resize();
    }
    if (!stdin) return;
    process.stdin.on("data", (chunk) => send(CHANNEL.stdin, chunk));
    process.stdin.on("end", () => {
      if (socket.protocol === CLOSABLE) send(CHANNEL.close, Buffer.of(CHANNEL.stdin));
      else
        process.stderr.write(
          "volumelet: the input has ended, but this runtime cannot tell the command so; containerd 2 can\n",
        );
    });
  });
  socket.on("message", (message: Buffer) => {
    const data = message.subarray(1);
    if (message[0] === CHANNEL.status) verdict += data;
    else (message[0] === CHANNEL.stderr ? process.stderr : process.stdout).write(data);
  });
  return new Promise((resolve, reject) => {
    socket.on("error", reject).on("close", () => {
      if (tty) process.stdin.setRawMode(false);
      const { status, message = "the runtime closed the stream", details } = JSON.parse(verdict || "{}");
      const code = details?.causes?.find(({ reason }: { reason: string }) => reason === "ExitCode")?.message;
      if (status === "Success" || code) resolve(Number(code ?? 0));
      else reject(new Error(message));
    });
  });
}

/** As with kubectl, the exit status is the command's. */
export const run: Run = async (invocation) => {
  const { options, rest: cmd } = invocation;
  if (cmd.length === 0) throw new UsageError("the command is missing. Usage: volumelet exec POD -- COMMAND");
  const { client, name, look } = await findContainer(invocation);
  const { id: containerId, state } = runOf(await look(), name, { previous: false });
  if (state !== "running") throw new Error(`container "${name}" is not running`);
  const stdin = !!options.stdin;
  const tty = !!options.tty && stdin && !!process.stdin.isTTY;
  const { url } = await client.call("Exec", { containerId, cmd, stdin, tty, stdout: true, stderr: !tty });
  return attach(url, { stdin, tty });
};
