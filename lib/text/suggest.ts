import { distance } from "fastest-levenshtein";

/** ` Did you mean "x"?` for the candidate that `word` is most likely a slip for, or nothing. */
export function didYouMean(word: string, candidates: Iterable<string>): string {
  let best: string | undefined;
  // A third of the letters may be wrong, and two in any case: a swap of neighbours counts as two.
  let least = Math.max(2, Math.floor(word.length / 3)) + 1;
  for (const candidate of candidates) {
    const edits = distance(word.toLowerCase(), candidate.toLowerCase());
    if (candidate !== word && edits < least && edits < word.length) {
      best = candidate;
      least = edits;
    }
  }
  return best === undefined ? "" : ` Did you mean "${best}"?`;
}
