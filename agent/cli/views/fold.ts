/** Shortens text in which hundreds of lines say the same. JSON is never folded. */

/** Up to this many like things are all shown. */
const FEW = 5;

/** Sorts items into families, each where its first member stood. A family of a few is left as single items. */
export function families<T>(items: T[], likeness: (item: T) => string): [T, ...T[]][] {
  const keyed = items.map((item) => ({ item, key: likeness(item) }));
  const byKey = new Map<string, [T, ...T[]]>();
  for (const { item, key } of keyed) {
    const family = byKey.get(key);
    if (family) family.push(item);
    else byKey.set(key, [item]);
  }
  return keyed.flatMap(({ item, key }): [T, ...T[]][] => {
    const family = byKey.get(key);
    if (!family || family.length <= FEW) return [[item]];
    return family[0] === item ? [family] : [];
  });
}

/** A text without what tells one replica from the next: UIDs, and the number at the end of a name. */
export const withoutIdentity = (text: string): string =>
  text.replace(/[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}/g, "#").replace(/-\d+\b/g, "-#");

/** All the names, with each run of numbered ones as `web-1 to web-199`. */
export function nameRanges(names: string[]): string[] {
  const runs: { first: string; last: string }[] = [];
  const successor = (name: string): string => name.replace(/\d+$/, (number) => String(Number(number) + 1));
  for (const name of [...new Set(names)].sort(new Intl.Collator("en", { numeric: true }).compare)) {
    const run = runs.at(-1);
    if (run && successor(run.last) === name) run.last = name;
    else runs.push({ first: name, last: name });
  }
  return runs.map(({ first, last }) => (first === last ? first : `${first} to ${last}`));
}

/** The first few of those ranges. */
export function someNames(names: string[]): string {
  const ranges = nameRanges(names);
  return ranges.length > FEW ? `${ranges.slice(0, FEW).join(", ")} and others` : ranges.join(", ");
}
