// Ways to watch an agent from outside: the clock, /proc, the file system and the API.
import { existsSync, statSync } from "node:fs";
import { get } from "node:https";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as delay } from "node:timers/promises";
import { list, read, until } from "../harness/util.ts";

export const range = (count) => [...Array(count).keys()];
export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) / 2)];

/** A random pause, so that no sample is locked to a tick. */
export const spread = (ms) => delay(Math.random() * ms);

/** The time at which a condition first holds. */
export async function when(condition, everyMs = 2) {
  await until(condition, { everyMs, timeoutMs: 150_000 });
  return performance.now();
}

export async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** A process and all its descendants: CPU time in ms, ended children included, and resident memory in MB. */
export function usageOf(pid) {
  try {
    const fields = read(`/proc/${pid}/stat`).split(") ")[1].split(" ").map(Number);
    const own = { cpu: (fields[11] + fields[12] + fields[13] + fields[14]) * 10, memory: (fields[21] * 4096) / 1e6 };
    const children = list("/proc").filter((it) => /^\d+$/.test(it) && parentOf(it) === pid);
    return children
      .map(Number)
      .map(usageOf)
      .reduce((a, b) => ({ cpu: a.cpu + b.cpu, memory: a.memory + b.memory }), own);
  } catch {
    return { cpu: 0, memory: 0 };
  }
}

function parentOf(pid) {
  try {
    return Number(read(`/proc/${pid}/stat`).split(") ")[1].split(" ")[1]);
  } catch {
    return undefined;
  }
}

export const isMounted = (path) => existsSync(path) && statSync(path).dev !== statSync(dirname(path)).dev;

/** Whether the volumes of a usual pod are all there. */
export function hasVolumes(root, { metadata, spec }) {
  const path = (plugin, ...parts) => join(root, "pods", metadata.uid, "volumes", `kubernetes.io~${plugin}`, ...parts);
  return spec.volumes.every(({ name, configMap, secret, projected, emptyDir }) => {
    if (emptyDir) return (emptyDir.medium ? isMounted : existsSync)(path("empty-dir", name));
    if (configMap) return existsSync(path("configmap", name, "key"));
    if (secret) return existsSync(path("secret", name, "key"));
    return !!projected && existsSync(path("projected", name, "token"));
  });
}

/** The time at which all of these pods have their volumes. The list may still be growing. */
export function allHaveVolumes(root, pods, count) {
  let done = 0;
  return when(() => {
    while (pods[done] && hasVolumes(root, pods[done])) done++;
    return done === count;
  }, 10);
}

/** Notes when each pod is first seen running, and gone. */
export async function watchPods(cluster) {
  const seen = { running: new Map(), gone: new Map() };
  let { resourceVersion } = (await cluster.get("pods")).metadata;
  const hear = (line) => {
    const { type, object } = JSON.parse(line);
    resourceVersion = object.metadata.resourceVersion;
    if (type !== "DELETED" && object.status.phase !== "Running") return;
    const times = type === "DELETED" ? seen.gone : seen.running;
    if (!times.has(object.metadata.uid)) times.set(object.metadata.uid, performance.now());
  };
  // The server ends a watch that falls behind.
  const follow = () => {
    const url = `${cluster.server}/api/v1/namespaces/default/pods?watch=true&resourceVersion=${resourceVersion}`;
    const options = { rejectUnauthorized: false, headers: { authorization: "Bearer admin" } };
    get(url, options, (input) =>
      createInterface({ input })
        .on("line", hear)
        .on("close", follow)
        .on("error", () => {}),
    ).on("error", () => {});
  };
  follow();
  const last =
    (times) =>
    async (...pods) => {
      await when(() => pods.every(({ metadata }) => times.has(metadata.uid)), 20);
      return Math.max(...pods.map(({ metadata }) => times.get(metadata.uid)));
    };
  return { running: last(seen.running), gone: last(seen.gone) };
}
