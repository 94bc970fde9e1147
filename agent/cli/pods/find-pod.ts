import { formatProblem } from "../../../lib/problem.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import type { PodReport } from "../../pods/status/report.ts";
import type { Invocation } from "../command.ts";
import { someNames } from "../views/fold.ts";

/** Whether the command line may mean the pod with this `namespace/name`. */
export function mayName(pod: string, { args: [word = ""], options }: Invocation): boolean {
  const given = word.replace(/^pods?\//, "");
  return pod === given || (options.namespace ? pod === `${options.namespace}/${given}` : pod.endsWith(`/${given}`));
}

/** Where to look for a pod that is not there. */
function hintFor(word: string, { pods, problems }: NodeStatus): string {
  const name = word.replace(/.*\//, "");
  const refused = problems.find(
    ({ pod, file }) => file && pod?.endsWith(`/${name}`) && !pods.some((it) => it.pod === pod),
  );
  if (refused) return ` Its manifest cannot be used: ${formatProblem(refused)}`;
  // It is in another namespace, or the name is that of its workload.
  const kin = pods.map(({ pod }) => pod).filter((pod) => pod.endsWith(`/${name}`) || pod.includes(`/${name}-`));
  if (kin.length > 0) return ` Did you mean ${kin.length > 1 ? `one of ${someNames(kin)}` : `"${kin[0]}"`}?`;
  const hint = didYouMean(
    word,
    pods.flatMap(({ pod }) => [pod, pod.replace(/.*\//, "")]),
  );
  const unread = problems.find(({ file, pod }) => file && !pod);
  if (!hint && unread) return ` It may be in a manifest that cannot be used: ${formatProblem(unread)}`;
  return hint || ' "volumelet status" lists those that are.';
}

/** The pods that a word means: `name`, `namespace/name` or a UID. One that is on its way out comes last. */
export function podsNamed(status: NodeStatus, { args: [word = ""], options }: Invocation): [PodReport, ...PodReport[]] {
  const { pods } = status;
  const given = word.replace(/^pods?\//, "");
  const full = given.includes("/") ? given : `${options.namespace ?? "default"}/${given}`;
  const exact = pods.filter(({ pod, uid }) => pod === full || pod === word || uid === word);
  const anywhere = options.namespace ? [] : pods.filter(({ pod }) => pod.endsWith(`/${given}`));
  const names = new Set((exact.length > 0 ? exact : anywhere).map(({ pod }) => pod));
  if (exact.length === 0 && names.size > 1) throw new Error(`"${word}" could be any of ${[...names].join(", ")}`);
  const leaving = ({ state }: PodReport): number => Number(/^(Terminating|Orphaned)$/.test(state));
  const [first, ...others] = (exact.length > 0 ? exact : anywhere).toSorted((a, b) => leaving(a) - leaving(b));
  if (first) return [first, ...others];
  throw new Error(`there is no pod "${word}" on this node.${hintFor(given, status)}`);
}
