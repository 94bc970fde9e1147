/** Joins this process's input and output to a command that the runtime runs. */
import { setTimeout as delay } from "node:timers/promises";
import { connect, type Session, type Stream } from "./spdy.ts";

const PROTOCOL = "v4.channel.k8s.io";
/** What a pipe holds. With more input than this unread, containerd 1.6 may never say how a command ended. */
const PIPE_BYTES = 64 << 10;
const VERDICT_PATIENCE_MS = 5000;

/** What the runtime says last: a Kubernetes Status. */
interface Verdict {
  status?: string;
  message?: string;
  details?: { causes?: { reason: string; message: string }[] };
}

function exitStatusOf({ status, message, details }: Verdict): number {
  if (status === "Success") return 0;
  const code = details?.causes?.find(({ reason }) => reason === "ExitCode")?.message;
  if (code === undefined)
    throw new Error(
      message?.replace(/^Internal error.*unable to start container process: /s, "the command did not start: "),
    );
  return Number(code);
}

/** Passes output on no faster than its reader takes it. */
const copyTo =
  (output: NodeJS.WriteStream, { socket }: Session) =>
  (data: Buffer): void => {
    if (output.write(data) || socket.isPaused()) return;
    socket.pause();
    output.once("drain", () => socket.resume());
  };

function passInput(stream: Stream, { socket }: Session): void {
  socket.on("drain", () => process.stdin.resume());
  process.stdin.on("data", (chunk: Buffer) => {
    if (!stream.write(chunk)) process.stdin.pause();
  });
  process.stdin.on("end", stream.end).on("error", stream.end);
}

function passSize(stream: Stream): void {
  const tell = (): boolean =>
    stream.write(Buffer.from(JSON.stringify({ Width: process.stdout.columns, Height: process.stdout.rows })));
  process.stdout.on("resize", tell);
  tell();
}

/** Resolves only if the runtime has closed the command's output and then falls silent, with much input sent. */
async function stuckOnInput(outputs: Promise<Stream>[], { socket }: Session): Promise<Verdict> {
  for (const output of outputs) await (await output).ended;
  do await delay(VERDICT_PATIENCE_MS);
  while (socket.bytesWritten < PIPE_BYTES || socket.isPaused());
  return { message: "the command closed its output with input unread, and the runtime does not tell its exit status" };
}

/** Resolves with the command's exit status. */
export async function attach(url: string, { stdin, tty }: { stdin: boolean; tty: boolean }): Promise<number> {
  const session = await connect(url, PROTOCOL);
  const verdict = new Promise<Verdict>((resolve) => {
    let text = "";
    session.open("error", (data) => {
      text += data;
      try {
        resolve(JSON.parse(text));
      } catch {
        // The rest of it is still to come.
      }
    });
    const message = "the runtime closed the stream before the command had ended";
    session.socket.on("error", () => {}).on("close", () => resolve({ message }));
    // A reader that has seen enough, such as `head`, is no error.
    process.stdout.on("error", (error: NodeJS.ErrnoException) =>
      resolve(error.code === "EPIPE" ? { status: "Success" } : { message: `the output is lost: ${error.message}` }),
    );
  });
  const outputs = [session.open("stdout", copyTo(process.stdout, session))];
  if (tty) session.open("resize").then(passSize);
  else outputs.push(session.open("stderr", copyTo(process.stderr, session)));
  if (stdin) session.open("stdin").then((stream) => passInput(stream, session));
  if (tty) process.stdin.setRawMode(true);
  try {
    return exitStatusOf(await Promise.race([verdict, stuckOnInput(outputs, session)]));
  } finally {
    if (tty) process.stdin.setRawMode(false);
    session.socket.destroy();
  }
}
