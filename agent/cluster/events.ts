import type { V1ObjectReference } from "@kubernetes/client-node";
import { pause, pauseAfter } from "../../lib/async/clock.ts";
import { Limiter } from "../../lib/async/limiter.ts";
import type { Claim, Pod } from "../../lib/kubernetes/objects.ts";
import type { Tell } from "../pods/events.ts";
import { apiTime } from "../pods/status/status.ts";
import { API_BACKOFF, type Api, hasStatus, PASSING } from "./api/api.ts";

/** The kubelet's limits for one object: a burst, and then one more now and then. */
const BURST = 25;
const REFILL_MS = 5 * 60_000;
/** Events are the first thing to give up when the server is slow or away. */
const MAX_WAITING = 1000;
/** About half a minute, for an event that the server does not take. */
const MAX_TRIES = 14;
const MAX_OBJECTS = 4096;
const MAX_MESSAGE = 1024;

interface Account {
  /** By type, so that a flood of Normal events never crowds out the first Warning. */
  allowance: Record<string, { tokens: number; at: number }>;
  /** A repeat raises the count of the event that was sent. */
  sent: Map<string, { name: string; count: number }>;
}

export type Subject = V1ObjectReference & { name: string; uid: string };

export function podSubject({ metadata: { name, namespace, uid }, spec }: Pod, container?: string): Subject {
  const others = ["initContainers", "ephemeralContainers"] as const;
  const list = others.find((key) => spec[key]?.some((it) => it.name === container)) ?? "containers";
  return { apiVersion: "v1", kind: "Pod", name, namespace, uid, fieldPath: container && `spec.${list}{${container}}` };
}

export function claimSubject({ metadata: { name, namespace, uid = name } }: Claim): Subject {
  return { apiVersion: "v1", kind: "PersistentVolumeClaim", name, namespace, uid };
}

/** The kubelet gives a Node's name for its UID, and `kubectl describe` looks for that. */
export const nodeSubject = (name: string): Subject => ({ kind: "Node", name, uid: name });

/** Returns what sends the events of an object. */
export function clusterEvents(api: Api, node: string): (subject: Subject) => Tell {
  const accounts = new Map<string, Account>();
  const queue = new Limiter(1);
  let waiting = 0;
  let serial = 0;

  function accountOf(uid: string): Account {
    const account = accounts.get(uid) ?? { allowance: {}, sent: new Map() };
    accounts.set(uid, account);
    for (const oldest of accounts.keys()) {
      if (accounts.size <= MAX_OBJECTS) break;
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

  async function deliver(send: () => Promise<unknown>): Promise<void> {
    for (let tries = 1; tries <= MAX_TRIES && !api.signal.aborted; tries++) {
      try {
        await send();
        return;
      } catch (error) {
        if (!hasStatus(error, ...PASSING)) return;
        await pause(pauseAfter(tries, API_BACKOFF), api.signal);
      }
    }
  }

  return (involvedObject) => (type, reason, whole) => {
    const { name, namespace = "default", uid, fieldPath } = involvedObject;
    const account = accountOf(uid);
    const message = whole.slice(0, MAX_MESSAGE);
    const now = apiTime(Date.now());
    const key = [fieldPath, reason, message].join(" ");
    const earlier = account.sent.get(key);
    if (earlier) earlier.count++;
    if (!mayTell(account, type)) return;
    const own = earlier ?? {
      name: `${name.slice(0, 200)}.${Date.now().toString(16)}${(serial++ % 0xffff).toString(16).padStart(4, "0")}`,
      count: 1,
    };
    if (account.sent.size < BURST * 4) account.sent.set(key, own);

    const path = `/api/v1/namespaces/${namespace}/events`;
    const times = { count: own.count, lastTimestamp: now };
    const create = (): Promise<unknown> =>
      api.post(path, {
        metadata: { name: own.name },
        involvedObject,
        type,
        reason,
        message,
        firstTimestamp: now,
        ...times,
        source: { component: "kubelet", host: node },
        reportingComponent: "kubelet",
        reportingInstance: node,
      });
    const repeat = (): Promise<unknown> =>
      api
        .patch(`${path}/${own.name}`, times)
        .catch((error) => (hasStatus(error, 404) ? create() : Promise.reject(error)));
    waiting++;
    queue
      .run(() => deliver(earlier ? repeat : create), api.signal, type === "Warning" ? 0 : 1)
      .catch(() => {})
      .finally(() => waiting--);
  };
}
