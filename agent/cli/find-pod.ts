import { didYouMean } from "../../plugins/suggest.ts";
import type { PodReport } from "../status.ts";
import type { Invocation } from "./command.ts";

/** The pods that a word means: `name`, `namespace/name` or a UID. One that is on its way out comes last. */
export function podsNamed(pods: PodReport[], { args: [word = ""], options }: Invocation): [PodReport, ...PodReport[]] {
  const given = word.replace(/^pods?\//, "");
  const full = given.includes("/") ? given : `${options.namespace ?? "default"}/${given}`;
  const exact = pods.filter(({ pod, uid }) => pod === full || pod === word || uid === word);
  const anywhere = options.namespace ? [] : pods.filter(({ pod }) => pod.endsWith(`/${given}`));
  const names = new Set((exact.length > 0 ? exact : anywhere).map(({ pod }) => pod));
  if (exact.length === 0 && names.size > 1) throw new Error(`"${word}" could be any of ${[...names].join(", ")}`);
  const leaving = ({ state }: PodReport): number => Number(/^(Terminating|Orphaned)$/.test(state));
  const [first, ...others] = (exact.length > 0 ? exact : anywhere).toSorted((a, b) => leaving(a) - leaving(b));
  if (first) return [first, ...others];
  const hint = didYouMean(
    given,
    pods.flatMap(({ pod }) => [pod, pod.replace(/.*\//, "")]),
  );
  throw new Error(`there is no pod "${word}" on this node.${hint || ' "volumelet status" lists those that are.'}`);
}
