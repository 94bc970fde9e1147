import type { Pod } from "../../plugins/objects.ts";
import { Limiter } from "../limiter.ts";
import type { Events } from "../pods/events.ts";
import { apiTime } from "../pods/status.ts";
import { type Api, hasStatus } from "./api.ts";

/** The kubelet's limits for one object: a burst, and then one more now and then. */
const BURST = 25;
const REFILL_MS = 5 * 60_000;
/** Events are the first thing to give up when the server is slow or away. */
const MAX_WAITING = 1000;
const MAX_PODS = 4096;
const MAX_MESSAGE = 1024;

interface Account {
  /** By type, so that a flood of Normal events never crowds out the first Warning. */
  allowance: Record<string, { tokens: number; at: number }>;
  /** A repeat raises the count of the event that was sent. */
  sent: Map<string, { name: string; count: number }>;
}

/** `objectOf` gives the pod that the API server has: for a static pod, its mirror. */
export function clusterEvents(api: Api, node: string, objectOf: (pod: Pod) => Pod): Events {
  const accounts = new Map<string, Account>();
  const queue = new Limiter(1);
  let [waiting, serial] = [0, 0];

  function accountOf(uid: string): Account {
    const account = accounts.get(uid) ?? { allowance: {}, sent: new Map() };
    accounts.set(uid, account);
    for (const oldest of accounts.keys()) {
      if (accounts.size <= MAX_PODS) break;
      accounts.delete(oldest);
    }
    return account;
  }

  function mayTell({ allowance }: Account, type: string): boolean {
    const { tokens, at } = allowance[type] ?? { tokens: BURST, at: Date.now() };
    const now = Math.min(tokens + (Date.now() - at) / REFILL_MS, BURST);
    allowance[type] = { tokens: now >= 1 ? now - 1 : now, at: Date.now() };
    return now >= 1 && waiting < MAX_WAITING;
  }

  return (pod, container) => (type, reason, whole) => {
    const { name, namespace, uid } = objectOf(pod).metadata;
    const [account, message, now] = [accountOf(uid), whole.slice(0, MAX_MESSAGE), apiTime(Date.now())];
    const key = [container, reason, message].join(" ");
    const earlier = account.sent.get(key);
    if (earlier) earlier.count++;
    if (!mayTell(account, type)) return;
    const own = earlier ?? {
      name: `${name.slice(0, 200)}.${Date.now().toString(16)}${(serial++ % 0xffff).toString(16).padStart(4, "0")}`,
      count: 1,
    };
    if (account.sent.size < BURST * 4) account.sent.set(key, own);

    const list = pod.spec.initContainers?.some((it) => it.name === container) ? "initContainers" : "containers";
    const involvedObject = {
      apiVersion: "v1",
      kind: "Pod",
      name,
      namespace,
      uid,
      fieldPath: container && `spec.${list}{${container}}`,
    };
    const path = `/api/v1/namespaces/${namespace}/events`;
    const times = { count: own.count, lastTimestamp: now };
    const source = {
      source: { component: "kubelet", host: node },
      reportingComponent: "kubelet",
      reportingInstance: node,
    };
    const create = (): Promise<unknown> =>
      api.post(path, {
        metadata: { name: own.name },
        involvedObject,
        type,
        reason,
        message,
        firstTimestamp: now,
        ...times,
        ...source,
      });
    const send = (): Promise<unknown> =>
      earlier ? api.patch(`${path}/${own.name}`, times).catch((error) => hasStatus(error, 404) && create()) : create();
    waiting++;
    queue
      .run(send, api.signal, type === "Warning" ? 0 : 1)
      .catch(() => {})
      .finally(() => waiting--);
  };
}
