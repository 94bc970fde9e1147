/** Reading the body of an answer. */
import type { Readable } from "node:stream";

/** Gives a body to `take` piece by piece. It rejects if the body breaks off, or `take` throws. */
export function consume(body: Readable, take: (text: string) => void): Promise<void> {
  // Events cost a fraction of what an async iterator does.
  return new Promise((resolve, reject) => {
    body.setEncoding("utf8").on("end", resolve).on("error", reject);
    body.on("close", () => body.readableEnded || reject(new Error("the connection was lost")));
    if (body.destroyed) reject(new Error("the connection was lost"));
    body.on("data", (text: string) => {
      try {
        take(text);
      } catch (error) {
        reject(error);
        body.destroy();
      }
    });
  });
}

export async function readAll(body: Readable): Promise<string> {
  let whole = "";
  await consume(body, (text) => {
    whole += text;
  });
  return whole;
}

/** The message of a Status, or else the start of whatever came. */
export function statusMessage(text: string): string {
  try {
    return String(JSON.parse(text).message);
  } catch {
    return text.trim().slice(0, 200);
  }
}
