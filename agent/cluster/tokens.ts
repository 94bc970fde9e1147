import { pause, pauseAfter } from "../../lib/async/clock.ts";
import { messageOf, refusal } from "../../lib/errors.ts";
import type { Pod, Token, Tokens } from "../../lib/kubernetes/objects.ts";
import { renewalTime } from "../../plugins/projected/token-file.ts";
import { usedVolumes } from "../volumes/populator/resolve.ts";
import { API_BACKOFF, type Api, hasStatus } from "./api/api.ts";

/** The node authorizer may not know of a new pod yet. */
const LAG_TRIES = 6;
const DEFAULT_SECONDS = 3600;

/** Service account tokens that are bound to their pod. One is kept until it is due, for drivers that republish often. */
export function clusterTokens(api: Api): Tokens {
  const kept = new Map<string, Token>();
  const coming = new Map<string, Promise<Token>>();
  const obtain = async (key: string, ...[wanted, signal]: Parameters<Tokens>): Promise<Token> => {
    const {
      pod: { metadata, spec },
      audience,
      expirationSeconds = DEFAULT_SECONDS,
    } = wanted;
    const { name, namespace, uid, resourceVersion } = metadata;
    if (!resourceVersion) throw refusal("TokenNeedsCluster", "a static pod cannot have a service account token");
    const old = kept.get(key);
    if (old && old.renewAt > Date.now()) return old;

    const path = `/api/v1/namespaces/${namespace}/serviceaccounts/${spec.serviceAccountName ?? "default"}/token`;
    const request = {
      spec: {
        audiences: audience ? [audience] : [],
        expirationSeconds,
        boundObjectRef: { apiVersion: "v1", kind: "Pod", name, uid },
      },
    };
    for (let tries = 1; ; tries++) {
      try {
        const { status } = await api.post<{ status: { token: string; expirationTimestamp: string } }>(
          path,
          request,
          signal,
        );
        const expiresAt = Date.parse(status.expirationTimestamp);
        const token = {
          token: status.token,
          expiresAt,
          renewAt: renewalTime(Date.now(), Math.max((expiresAt - Date.now()) / 1000, 1)),
        };
        for (const [other, { renewAt }] of kept) {
          if (renewAt > Date.now()) break;
          kept.delete(other);
        }
        kept.delete(key);
        kept.set(key, token);
        return token;
      } catch (error) {
        if (!hasStatus(error, 403) || tries === LAG_TRIES) throw error;
        await pause(pauseAfter(tries, API_BACKOFF), signal);
      }
    }
  };
  return (wanted, signal) => {
    const key = [wanted.pod.metadata.uid, wanted.audience, wanted.expirationSeconds ?? DEFAULT_SECONDS].join(" ");
    // Whoever asks for a token that is on its way gets that one.
    const token = coming.get(key) ?? obtain(key, wanted, signal).finally(() => coming.delete(key));
    coming.set(key, token);
    return new Promise((resolve, reject) => {
      const leave = (): void => reject(refusal("ApiServerUnreachable", `no token came: ${messageOf(signal.reason)}`));
      signal.addEventListener("abort", leave);
      token.then(resolve, reject).finally(() => signal.removeEventListener("abort", leave));
    });
  };
}

/** Asks for a new pod's tokens while its other objects are still being read. A failure shows when they are needed. */
export function fetchAhead(pod: Pod, tokens: Tokens, signal: AbortSignal): void {
  for (const { serviceAccountToken: source } of usedVolumes(pod).flatMap((it) => it.projected?.sources ?? [])) {
    if (source)
      tokens({ pod, audience: source.audience, expirationSeconds: source.expirationSeconds }, signal).catch(() => {});
  }
}
