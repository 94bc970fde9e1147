const DAY_MS = 24 * 60 * 60_000;

/** The kubelet's rule: a token is renewed after 80 % of its life, and after a day at the latest. */
export function renewalTime(issuedAt: number, lifeSeconds: number): number {
  return issuedAt + Math.min(lifeSeconds * 800, DAY_MS);
}

/** When a token that was found on disk is due for renewal. Its signature is not checked: the agent wrote it. */
export function renewalTimeOf(token: string, requestedSeconds = 3600): number | undefined {
  try {
    const { iat, exp } = JSON.parse(Buffer.from(token.split(".")[1] ?? "", "base64url").toString());
    // The API server may make a token valid for a year, and still expect it to be renewed as was asked.
    const due = renewalTime(iat * 1000, Math.min(exp - iat, requestedSeconds));
    return Number.isFinite(due) ? due : undefined;
  } catch {
    return undefined;
  }
}
