import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { switchable } from "../../harness/cluster/api-outage.ts";
import { ADDRESS, isReady } from "../../harness/cluster/cluster.ts";
import { test } from "../../harness/cluster/fixtures.ts";
import { eventsOf, HASH, soon } from "../../harness/cluster/reading.ts";
import { configMap, IMAGE, pod } from "../../harness/objects.ts";
import { SECOND_IMAGE } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { put, read, until } from "../../harness/util.ts";

const PORT = 7443;

suite("static pods in a cluster", ["kubernetes", "containerd", "loop"], () => {
  test("a static pod that is the way to the API server is mended, upgraded and rolled back", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    cluster.kubeconfig(node.name, { server: `https://${ADDRESS}:${PORT}` });
    const name = `apiserver-${node.name}`;
    const relay = ["nc", "-ll", "-p", `${PORT}`, "-e", "nc", ADDRESS, "6443"];
    const version = (command, image, annotations) =>
      pod(
        "apiserver",
        {},
        { hostNetwork: true, terminationGracePeriodSeconds: 1, main: { command, image }, metadata: { annotations } },
      );
    node.write("apiserver", version(["mistyped"], IMAGE));
    await node.start();
    await node.pod(name, (it) => it.problems.length > 0);
    expect(await cluster.node(node.name)).toBeUndefined();

    const hashes = [];
    for (const [image, annotations] of [[IMAGE], [SECOND_IMAGE], [SECOND_IMAGE, { a: "b" }], [IMAGE]]) {
      node.write("apiserver", version(relay, image, annotations));
      const isNext = ({ metadata, status }) =>
        metadata.annotations[HASH] !== hashes.at(-1) && status.phase === "Running";
      const { metadata, spec } = await cluster.pod(name, isNext);
      expect([spec.containers[0].image, metadata.annotations.a]).toEqual([image, annotations?.a]);
      expect(metadata.annotations["kubernetes.io/config.mirror"]).toBe(metadata.annotations[HASH]);
      hashes.push(metadata.annotations[HASH]);
    }
    expect([new Set(hashes).size, hashes[3]]).toEqual([3, hashes[0]]);
  });

  test("kubectl shows a static pod's events and why there is no log, and monitoring finds its series", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = await member({ runtime }).start();
    await cluster.nodeReady(node.name);
    const on = { nodeName: node.name };
    const name = `etcd-${node.name}`;
    node.write("etcd", pod("etcd"));
    await cluster.pod(name);
    node.write("etcd", pod("etcd", {}, { main: { image: SECOND_IMAGE } }));
    await soon(async () =>
      (await cluster.kubectl(["describe", "pod", name])).includes(`"${SECOND_IMAGE}" already present`),
    );

    await cluster.apply(
      pod("needy", {}, { ...on, main: { envFrom: [{ configMapRef: { name: "absent" } }] } }),
      pod("unwanted", {}, { ...on, nodeSelector: { a: "b" } }),
      pod("fine", {}, on),
    );
    await cluster.pod("fine");
    const waitingOf = ({ status }) => status.containerStatuses?.[0].state.waiting;
    const needy = await cluster.pod("needy", (it) => waitingOf(it)?.message);
    expect(waitingOf(needy).message).toContain('configmap "absent" not found');
    expect(await soon(async () => (await eventsOf(cluster, "needy", "Failed"))[0])).toContain(
      'Error: configmap "absent" not found',
    );
    const unwanted = await cluster.pod("unwanted", (it) => it.status.phase === "Failed");
    expect(unwanted.status).toMatchObject({ reason: "NodeAffinity", startTime: expect.any(String) });

    const refusalOf = async (path) => (await cluster.request("GET", `pods/${path}`)).body.message;
    expect(await Promise.all(["needy/log", "unwanted/log", "fine/log?previous=true"].map(refusalOf))).toEqual([
      'container "main" in pod "needy" is waiting to start: CreateContainerConfigError',
      'container "main" in pod "unwanted" is not available',
      'previous terminated container "main" in pod "fine" not found',
    ]);
    await expect(cluster.kubectl(["exec", "needy", "--", "true"])).rejects.toThrow('container not found ("main")');

    const get = async (path) =>
      (await cluster.request("GET", path, undefined, { server: `https://${ADDRESS}:10250` })).body;
    const sources = (await get("/pods")).items.map(({ metadata }) => [
      metadata.name,
      metadata.annotations["kubernetes.io/config.source"],
    ]);
    expect(Object.fromEntries(sources)).toMatchObject({ [name]: "file", fine: "api" });
    expect((await get("/metrics")).split("\n")).toEqual(
      expect.arrayContaining([`kubelet_node_name{node="${node.name}"} 1`, "kubelet_running_pods 3"]),
    );
  });

  test("a static pod gets a mirror, a failure is an event, and a due token is renewed while its pod terminates", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = await member({ runtime }).start();
    node.write("static", pod("static"));
    const mirror = await cluster.pod(`static-${node.name}`);
    await cluster.request("DELETE", `pods/${mirror.metadata.name}`);
    await cluster.pod(mirror.metadata.name, (it) => it.metadata.uid !== mirror.metadata.uid && isReady(it));
    node.remove("static");
    await cluster.gone(`pods/${mirror.metadata.name}`);

    const main = { command: ["sh", "-c", "while [ ! -e /scratch/go ]; do sleep 0.1; done"] };
    await cluster.apply(
      pod(
        "slow",
        { scratch: { emptyDir: {} }, late: { configMap: { name: "late" } } },
        { nodeName: node.name, main, terminationGracePeriodSeconds: 600 },
      ),
    );
    const failed = await until(
      async () => (await cluster.get("events?fieldSelector=reason=FailedMount,involvedObject.name=slow")).items[0],
    );
    expect(failed.message).toContain('ConfigMap "late" not found');
    await cluster.apply(configMap("late", {}));
    const slow = await node.pod("slow");
    const file = slow.path(slow.volumes.find(({ name }) => name.startsWith("kube-api-access")).name, "token");
    const claimsIn = (token) => JSON.parse(Buffer.from(token.split(".")[1], "base64url"));
    expect(claimsIn(read(file))["kubernetes.io"].pod).toEqual({ name: "slow", uid: slow.uid });

    await cluster.request("DELETE", "pods/slow");
    await node.stop();
    const now = Math.floor(Date.now() / 1000);
    // A token that is due in a few seconds, by which time the next agent is in the middle of stopping the pod.
    put(file, `a.${Buffer.from(JSON.stringify({ iat: now - 76, exp: now + 24 })).toString("base64url")}.b`);
    await node.start();
    await until(() => claimsIn(read(file))["kubernetes.io"]);
    put(slow.path("scratch", "go"), "");
    await cluster.gone("pods/slow");
  });

  test("static pods are mended and removed while the API server is away, and its own pods are left alone", async ({
    cluster,
    member,
    runtime,
  }) => {
    const node = member({ runtime });
    const way = await switchable(cluster, node);
    await node.start();
    await cluster.apply(pod("bystander", { memory: { emptyDir: { medium: "Memory" } } }, { nodeName: node.name }));
    await cluster.pod("bystander");
    const bystander = (await runtime.running("bystander")).id;
    way.set("refusing");

    const name = `apiserver-${node.name}`;
    const broken = (word) => pod("apiserver", {}, { main: { command: [word] } });
    const hasFailed = (it) => it.state !== "Terminating" && it.problems.length > 0;
    node.write("apiserver", broken("mistyped"));
    await node.pod(name, hasFailed);
    node.write("apiserver", pod("apiserver"));
    await node.pod(name);

    node.write("apiserver", broken("mistyped-again"));
    node.write("named", pod("named", {}, { metadata: { uid: "given-uid" } }));
    await node.pod(name, hasFailed);
    await node.pod(`named-${node.name}`);
    await node.stop("SIGKILL");
    node.write("apiserver", pod("apiserver"));
    node.remove("named");
    await node.start();
    await node.pod(name);
    await until(async () => (await node.status()).pods.length === 2);
    expect([(await runtime.running("bystander")).id, await runtime.sandboxes(`named-${node.name}`)]).toEqual([
      bystander,
      [],
    ]);
    way.close();
  });

  test("config.hash is the UID for the version that ran first, and follows every change in place", async ({
    cluster,
    member,
  }) => {
    const node = member();
    const way = await switchable(cluster, node);
    await node.start();
    const name = `etcd-${node.name}`;
    const version = (image, labels) => pod("etcd", {}, { main: { image }, metadata: { labels } });
    const mirrorOf = async (image, labels) => {
      const shows = ({ spec, metadata }) => spec.containers[0].image === image && metadata.labels?.a === labels?.a;
      return (await cluster.pod(name, shows)).metadata;
    };
    node.write("etcd", version(IMAGE));
    const { uid } = await node.pod(name);
    const first = await mirrorOf(IMAGE);
    expect(first.annotations[HASH]).toBe(uid);

    // A root directory of the last release has no versions. The image changes while no agent runs.
    await node.stop();
    rmSync(join(node.root, "volumelet/static-pods.json"));
    node.write("etcd", version(SECOND_IMAGE));
    way.set("refusing");
    await node.start();
    await node.pod(name);
    await node.restart("SIGTERM");
    way.set("up");
    const second = await mirrorOf(SECOND_IMAGE);
    node.write("etcd", version(SECOND_IMAGE, { a: "b" }));
    const third = await mirrorOf(SECOND_IMAGE, { a: "b" });
    for (const { annotations } of [first, second, third])
      expect(annotations["kubernetes.io/config.mirror"]).toBe(annotations[HASH]);
    expect(new Set([first, second, third].map(({ annotations }) => annotations[HASH])).size).toBe(3);

    await node.restart("SIGTERM");
    await until(async () => (await node.status()).node.synced);
    node.write("other", pod("other"));
    await cluster.pod(`other-${node.name}`, () => true);
    expect((await mirrorOf(SECOND_IMAGE, { a: "b" })).uid).toBe(third.uid);
    node.write("etcd", version(IMAGE));
    expect([(await mirrorOf(IMAGE)).annotations[HASH], (await node.pod(name)).uid]).toEqual([uid, uid]);
    way.close();
  });
});
