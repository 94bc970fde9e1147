/** The files that `fsGroup` could not change: how many, and the first of them. */
export interface Missed {
  count: number;
  path: string;
  code: string;
}

const CAUSES: Record<string, string> = {
  EPERM: "it is immutable, or its server or filesystem lets root change no owner",
  EACCES: "its server does not let root in",
  EROFS: "its filesystem is read-only",
};

export function addMissed(sum: Missed | undefined, more: Missed | undefined): Missed | undefined {
  return sum && more ? { ...sum, count: sum.count + more.count } : (sum ?? more);
}

export function describeMissed({ count, path, code }: Missed, group: number): string {
  const cause = CAUSES[code] ? `${CAUSES[code]} (${code})` : code;
  const others = count > 1 ? `, nor to ${count - 1} more` : "";
  return `fsGroup ${group} could not be applied to ${path}${others}: ${cause}. The pod may lack access there`;
}
