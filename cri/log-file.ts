/** Container logs in CRI's format: a time, the stream, F for a full line or P for a part, and the text. */
import { open, stat } from "node:fs/promises";
import { setTimeout as delay } from "node:timers/promises";

export interface LogLine {
  time: string;
  stream: string;
  /** With its newline, if it ends a line. */
  content: Buffer;
}

export interface LogOptions {
  tailLines?: number;
  sinceMs?: number;
  timestamps?: boolean;
  limitBytes?: number;
  /** Reading goes on at the end of the file for as long as this says true. */
  follow?: () => Promise<boolean> | boolean;
  signal?: AbortSignal;
}

const NEWLINE = Buffer.from("\n");
const CHUNK_BYTES = 64 << 10;
/** How often a followed log is looked at. */
const FOLLOW_MS = 100;

export function parseLogLine(line: Buffer): LogLine | undefined {
  const [prefix, time = "", stream = "", tag] =
    /^(\d\S+) (stdout|stderr) ([FP])\S* ?/.exec(line.toString("latin1", 0, 80)) ?? [];
  if (!prefix) return undefined;
  const text = line.subarray(prefix.length);
  return { time, stream, content: tag === "F" ? Buffer.concat([text, NEWLINE]) : text };
}

type File = Awaited<ReturnType<typeof open>>;

async function startOfTail(file: File, lines: number): Promise<number> {
  let left = lines + 1;
  for (let end = (await file.stat()).size; end > 0; end -= CHUNK_BYTES) {
    const start = Math.max(end - CHUNK_BYTES, 0);
    const { buffer } = await file.read(Buffer.alloc(end - start), 0, end - start, start);
    for (let at = buffer.length - 1; at >= 0; at--)
      if (buffer[at] === NEWLINE[0] && --left === 0) return start + at + 1;
  }
  return 0;
}

/** The whole lines of a file, in batches. When it is followed, so is its rotation. */
async function* rawLines(path: string, { tailLines, follow, signal }: LogOptions): AsyncGenerator<Buffer[]> {
  let file = await open(path);
  try {
    let position = tailLines === undefined || tailLines < 0 ? 0 : await startOfTail(file, tailLines);
    let rest = Buffer.alloc(0);
    // What to do at the end of the file. It is decided before one more read, so that no last line is missed.
    let atEnd: "look" | "stop" | "reopen" = follow ? "look" : "stop";
    while (!signal?.aborted) {
      const { buffer, bytesRead } = await file.read(Buffer.alloc(CHUNK_BYTES), 0, CHUNK_BYTES, position);
      position += bytesRead;
      rest = Buffer.concat([rest, buffer.subarray(0, bytesRead)]);
      const lines: Buffer[] = [];
      for (let end = rest.indexOf(NEWLINE); end >= 0; end = rest.indexOf(NEWLINE)) {
        lines.push(rest.subarray(0, end));
        rest = rest.subarray(end + 1);
      }
      if (bytesRead > 0) yield lines;
      else if (atEnd === "stop") return;
      else if (atEnd === "reopen") {
        await file.close();
        file = await open(path);
        position = 0;
        atEnd = "look";
      } else {
        await delay(FOLLOW_MS);
        const current = await stat(path).catch(() => undefined);
        if (current && current.ino !== (await file.stat()).ino) atEnd = "reopen";
        else if (!(await follow?.())) atEnd = "stop";
      }
    }
  } finally {
    await file.close();
  }
}

/** What `kubectl logs` prints. */
export async function* readLog(path: string, options: LogOptions): AsyncGenerator<Buffer> {
  let budget = options.limitBytes ?? Number.POSITIVE_INFINITY;
  let atLineStart = true;
  for await (const batch of rawLines(path, options)) {
    const parts: Buffer[] = [];
    for (const { time, content } of batch.flatMap((line) => parseLogLine(line) ?? [])) {
      if (options.sinceMs && Date.parse(time) < options.sinceMs) continue;
      if (options.timestamps && atLineStart) parts.push(Buffer.from(`${time} `));
      parts.push(content);
      atLineStart = content.at(-1) === NEWLINE[0];
    }
    const chunk = Buffer.concat(parts).subarray(0, Math.min(budget, 2 ** 31));
    budget -= chunk.length;
    if (chunk.length > 0) yield chunk;
    if (budget <= 0) return;
  }
}
