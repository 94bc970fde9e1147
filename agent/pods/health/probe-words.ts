/** How the kubelet tells of a probe that got no answer. Alerts match on these words, and people search for them. */
import { messageOf } from "../../../lib/errors.ts";

const CONNECT_ERRORS: Record<string, string> = {
  ECONNREFUSED: "connection refused",
  EHOSTUNREACH: "no route to host",
  ENETUNREACH: "network is unreachable",
};

/** `endpoint` is a host and a port. */
export function dialFailure(error: unknown, endpoint: string, deadline: AbortSignal): string {
  if (deadline.aborted) return `dial tcp ${endpoint}: i/o timeout (${messageOf(deadline.reason)})`;
  const words = CONNECT_ERRORS[(error as NodeJS.ErrnoException).code ?? ""];
  return words ? `dial tcp ${endpoint}: connect: ${words}` : messageOf(error);
}

export function getFailure(error: unknown, url: URL, deadline: AbortSignal): string {
  const port = url.port || (url.protocol === "https:" ? "443" : "80");
  const cause = deadline.aborted
    ? `context deadline exceeded (Client.Timeout exceeded while awaiting headers): ${messageOf(deadline.reason)}`
    : dialFailure(error, `${url.hostname}:${port}`, deadline);
  return `Get "${url.href}": ${cause}`;
}
