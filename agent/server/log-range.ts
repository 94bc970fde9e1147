/** Which part of a log a request asks for. */
import { HttpError } from "./http.ts";

interface LogRange {
  tailLines?: number;
  limitBytes?: number;
  sinceMs?: number;
}

function numberIn(url: URL, name: string): number | undefined {
  const text = url.searchParams.get(name);
  if (!text) return undefined;
  if (!/^\d+$/.test(text)) throw new HttpError(400, `${name} must be a whole number, 0 or more, not "${text}"`);
  return Number(text);
}

function timeIn(url: URL, name: string): number | undefined {
  const text = url.searchParams.get(name);
  if (!text) return undefined;
  const ms = Date.parse(text);
  if (Number.isNaN(ms)) throw new HttpError(400, `${name} must be a time such as 2024-01-31T12:00:00Z, not "${text}"`);
  return ms;
}

export function logRangeOf(url: URL): LogRange {
  const seconds = numberIn(url, "sinceSeconds");
  const time = timeIn(url, "sinceTime");
  const wantsAllLines = url.searchParams.get("tailLines") === "-1";
  return {
    tailLines: wantsAllLines ? undefined : numberIn(url, "tailLines"),
    limitBytes: numberIn(url, "limitBytes"),
    sinceMs: seconds ? Date.now() - seconds * 1000 : time,
  };
}
