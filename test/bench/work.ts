// The work that each agent is given. A piece reports its samples with `span(row, start, end)` or `note(row, value)`.
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { boundPair, configMap, csiPair, pod, secret, uses } from "../harness/objects.ts";
import { directoryWith, mountsUnder, read, sh } from "../harness/util.ts";
import { allHaveVolumes, hasVolumes, isMounted, range, spread, timed, usageOf, when } from "./measure.ts";

/** Long enough to take in what either agent does once a minute. */
const IDLE_MS = 60_000;
const now = () => performance.now();

export const usualObjects = (name) => [configMap(name, { key: "one" }), secret(name, { key: "one" })];
export const usualPod = (name, spec) =>
  pod(
    name,
    {
      config: { configMap: { name } },
      keys: { secret: { secretName: name } },
      disk: { emptyDir: {} },
      memory: { emptyDir: { medium: "Memory" } },
    },
    spec,
  );

async function post(cluster, object) {
  const { status, body } = await cluster.request("POST", `${object.kind.toLowerCase()}s`, object);
  if (status !== 201) throw new Error(body.message);
  return body;
}

async function remove({ cluster, pods: watch }, ...pods) {
  await Promise.all(pods.map(({ metadata }) => cluster.request("DELETE", `pods/${metadata.name}`)));
  return watch.gone(...pods);
}

async function prepare({ cluster, node }, label, count) {
  const names = range(count).map((index) => `${node.name}-${label}-${index}`);
  for (const name of names) await Promise.all(usualObjects(name).map((it) => post(cluster, it)));
  return names.map((name) => usualPod(name, { nodeName: node.name }));
}

async function one(bench) {
  const { cluster, node, note, span, pods } = bench;
  for (const manifest of await prepare(bench, "one", 9)) {
    await spread(1000);
    const start = now();
    const made = await post(cluster, manifest);
    note("volumes", now() - start, "floor");
    span("volumes", start, await when(() => hasVolumes(node.root, made)));
    span("running", start, await pods.running(made));
    await spread(1000);
    const deleted = now();
    span("gone", deleted, await remove(bench, made));
  }
}

async function update(bench) {
  const { cluster, node, note, span, pods } = bench;
  const made = await Promise.all((await prepare(bench, "update", 5)).map((it) => post(cluster, it)));
  await pods.running(...made);
  const change = async ({ metadata: { name, uid } }) => {
    await delay(3000);
    await spread(10_000);
    const start = now();
    await cluster.request("PATCH", `configmaps/${name}`, { data: { key: "two" } });
    note("update", now() - start, "floor");
    const file = join(node.root, "pods", uid, "volumes/kubernetes.io~configmap/config/key");
    span("update", start, await when(() => read(file) === "two"));
  };
  await Promise.all(made.map(change));
  await remove(bench, ...made);
}

async function attach(bench) {
  const { cluster, node, note, span, pods, driver } = bench;
  const names = range(3).map((index) => `${node.name}-csi-${index}`);
  await cluster.apply(names.flatMap((name) => csiPair(driver, name)));
  for (const name of names) {
    await when(async () => (await cluster.get(`persistentvolumeclaims/${name}`)).status.phase === "Bound", 100);
    await spread(5000);
    const start = now();
    const made = await post(cluster, pod(name, { data: uses(name) }, { nodeName: node.name }));
    const target = join(node.root, "pods", made.metadata.uid, "volumes/kubernetes.io~csi", name, "mount");
    const attached = when(async () => (await cluster.node(node.name)).status.volumesAttached?.length, 50);
    span("published", start, await when(() => isMounted(target)));
    note("published", (await attached) - start, "floor");
    await pods.running(made);
    await spread(5000);
    const deleted = now();
    await remove(bench, made);
    const detached = async () => (await cluster.get("/apis/storage.k8s.io/v1/volumeattachments")).items.length === 0;
    span("detached", deleted, await when(detached, 20));
  }
}

async function crowd(bench) {
  const { cluster, node, note, span, pods } = bench;
  const manifests = await prepare(bench, "crowd", 110);
  // The benchmark's own connections are opened beforehand, or the first agent would be charged for them.
  await Promise.all(manifests.map(() => cluster.get("/version")));
  const usage = () => usageOf(node.daemon.child.pid);
  const start = now();
  const before = usage();
  const made = [];
  const ready = allHaveVolumes(node.root, made, manifests.length);
  await Promise.all(manifests.map(async (it) => made.push(await post(cluster, it))));
  note("crowdVolumes", now() - start, "floor");
  span("crowdVolumes", start, await ready);
  span("crowdRunning", start, await pods.running(...made));
  note("crowdCpu", usage().cpu - before.cpu);
  if (bench.chosen.includes("idle")) await idle(usage, note);
  await remove(bench, ...made);
}

async function idle(usage, note) {
  await delay(15_000);
  const settled = usage();
  await delay(IDLE_MS);
  note("idleCpu", ((usage().cpu - settled.cpu) / IDLE_MS) * 100);
  note("idleMemory", usage().memory);
}

let tree;

async function ownership(bench) {
  const { cluster, node, note, span, pods } = bench;
  if (!tree) {
    tree = directoryWith();
    sh('cd "$1"; for d in $(seq 300); do mkdir $d; (cd $d; seq 1000 | xargs touch); done', tree);
  }
  note("wrongGroup", await timed(() => sh('chgrp -R 7 "$1"; chmod -R g-w "$1"', tree)), "floor");
  const name = `${node.name}-tree`;
  const matchExpressions = [{ key: "kubernetes.io/os", operator: "Exists" }];
  await cluster.apply(
    boundPair(name, {
      local: { path: tree },
      nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions }] } },
    }),
  );
  await when(async () => (await cluster.get(`persistentvolumeclaims/${name}`)).status.phase === "Bound", 100);
  for (const row of ["wrongGroup", "rightGroup"]) {
    await spread(1000);
    const start = now();
    const made = await post(
      cluster,
      pod(name, { data: uses(name) }, { nodeName: node.name, securityContext: { fsGroup: 2000 } }),
    );
    span(row, start, await pods.running(made));
    await remove(bench, made);
  }
  const stray = () => {
    if (sh('find "$1" ! -group 2000', tree)) throw new Error("some files kept their old group");
  };
  note("rightGroup", await timed(stray), "floor");
}

async function subPaths(bench) {
  const { cluster, node, span, pods } = bench;
  const volumeMounts = range(100).map((index) => ({ name: "disk", mountPath: `/p/${index}`, subPath: `${index}` }));
  const manifests = range(10).map((index) =>
    pod(`${node.name}-sub-${index}`, { disk: { emptyDir: {} } }, { nodeName: node.name, main: { volumeMounts } }),
  );
  const made = await Promise.all(manifests.map((it) => post(cluster, it)));
  await pods.running(...made);
  const tokens = mountsUnder(join(node.root, "pods")).flatMap(({ at, type }) => (type === "tmpfs" ? at : []));
  await spread(1000);
  const start = now();
  const gone = remove(bench, ...made);
  // Reading so long a mount table costs 10 ms, so it is left until the pods' tokens have gone.
  await when(() => !tokens.some(isMounted), 10);
  span("subPaths", start, await when(() => mountsUnder(join(node.root, "pods")).length === 0, 20));
  await gone;
}

export const WORK = { one, update, attach, ownership, subPaths, crowd };
