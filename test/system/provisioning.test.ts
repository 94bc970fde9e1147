import { rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, failure, worksThenFails } from "../csi-driver/driver.ts";
import { test } from "../harness/fixtures.ts";
import {
  boundPair,
  claim,
  csiPair,
  manifest,
  persistentVolume,
  pod,
  secret,
  storageClass,
  uses,
  workload,
} from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { list, put, read, until, volumelet } from "../harness/util.ts";

const loop = (more = {}) => storageClass("loop", DRIVER, { allowVolumeExpansion: true, ...more });
const onLoop = (name, more) => claim(name, { storageClassName: "loop", size: "16Mi", ...more });
const fails = (status) => () => Promise.reject(failure(status, "no"));
const sizes = (driver) => [...driver.volumes.values()].map(({ size }) => size >> 20);
const names = (driver) => new Set(driver.requests("CreateVolume").map(({ name }) => name));
const PVC_NAME = ["$", "{pvc.metadata.name}"].join("");

const claimIn = (node, name, state) =>
  until(async () => (await node.status()).claims.find((it) => it.claim === `default/${name}` && it.state === state));

async function release(node, ...files) {
  node.remove(...files);
  for (const name of files) await claimIn(node, name, "Released");
}

/** By the claim's name. */
async function prune(node, flag = "--yes") {
  const { claims } = JSON.parse((await node.cli(["prune", flag, "-o", "json"])).stdout);
  return Object.fromEntries(claims.map((it) => [it.claim.split("/")[1], it]));
}

/** Has the driver answer as csi-driver-nfs does: a handle for each name, over the directory that `subDir` gives. */
function likeNfs(driver) {
  driver.faults.CreateVolume = ({ name, parameters }) => {
    const subDir = parameters.subDir.replace(PVC_NAME, parameters["csi.storage.k8s.io/pvc/name"]);
    return { volume: { volumeId: `nas#export#${subDir}#${name}#`, volumeContext: { ...parameters, subDir } } };
  };
}

suite("a CreateVolume that fails", ["loop"], () => {
  test("keeps one name, across restarts too", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL", 4);
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    await node.restart();
    await claimIn(node, "data", "Bound");
    expect([names(driver).size, sizes(driver)]).toEqual([1, [16]]);
  });

  test("follows an edit of the claim or its class, under the same name", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = ({ capacityRange, parameters }, proceed) => {
      if (parameters.teir) throw failure("INVALID_ARGUMENT", "what is teir");
      if (capacityRange.requiredBytes > 2 ** 30) throw failure("RESOURCE_EXHAUSTED", "too large");
      return proceed();
    };
    node.write("class", loop({ parameters: { teir: "gold" } }));
    node.write("data", onLoop("data", { size: "100Gi" }));
    await node.problem("CreateFailed");
    node.write("class", loop({ parameters: { tier: "gold" } }));
    await until(async () => (await node.problem("CreateFailed")).message.includes("too large"));
    node.write("data", onLoop("data", { size: "1Gi" }));
    const { capacity, notes } = await claimIn(node, "data", "Bound");
    expect([capacity, notes, names(driver).size, sizes(driver)]).toEqual(["1Gi", undefined, 1, [1024]]);
  });

  test("leaks no disk that was made at the old size", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("data", loop(), onLoop("data", { size: "32Mi" }));
    await node.problem("CreateFailed");
    await node.stop();
    driver.faults = {};
    node.write("data", loop(), onLoop("data"));
    await node.start();
    await claimIn(node, "data", "Bound");
    expect([names(driver).size, sizes(driver)]).toEqual([1, [16]]);
  });

  test("remembers a disk of a class that the claim has left, until prune", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = worksThenFails("INTERNAL");
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    node.write("data", claim("data"));
    expect((await claimIn(node, "data", "Bound")).notes).toMatchObject([{ reason: "VolumeMayBeLeft" }]);
    driver.faults = {};
    await release(node, "data");
    expect((await prune(node)).data).toMatchObject({ done: true, outcome: "deleted" });
    expect([sizes(driver), list(node.root, "volumelet/volumes")]).toEqual([[], []]);
  });

  test.for([
    ["RESOURCE_EXHAUSTED", "Delete"],
    ["PERMISSION_DENIED", "Delete"],
    ["INTERNAL", "Retain"],
  ])("with %s does not hold up prune, under %s", async ([status, reclaimPolicy], { csi: node, driver }) => {
    driver.faults.CreateVolume = fails(status);
    node.write("data", loop({ reclaimPolicy }), onLoop("data"));
    await node.problem("CreateFailed");
    await release(node, "data");
    expect([(await prune(node)).data.done, list(node.root, "volumelet/claims")]).toEqual([true, []]);
  });

  test("for good, and may have made a disk, is forgotten only on the user's word", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = fails("INTERNAL");
    node.write("data", loop(), onLoop("data"));
    await node.problem("CreateFailed");
    await release(node, "data");
    rmSync(/by removing (.*)/.exec((await prune(node)).data.error)[1]);
    expect([await prune(node), (await node.status()).claims]).toEqual([{}, []]);
  });
});

suite("what a driver is told", ["loop"], () => {
  test("a new ReadWriteOnce claim is ext4, so that fsGroup is applied", async ({ csi: node, driver }) => {
    const web = await node.run(
      loop(),
      onLoop("data"),
      onLoop("shared", { accessModes: ["ReadWriteOnce", "ReadWriteMany"] }),
      pod("web", { data: uses("data"), shared: uses("shared") }, { securityContext: { fsGroup: 1234 } }),
    );
    expect(["data", "shared"].map((name) => statSync(web.path(name)).gid)).toEqual([1234, 0]);
    const attaches = driver.requests("ControllerPublishVolume");
    const told = attaches.map(({ volumeCapability: { mount, accessMode } }) => `${accessMode.mode} ${mount.fsType}`);
    // The modes are SINGLE_NODE_WRITER and MULTI_NODE_MULTI_WRITER.
    expect(told.sort()).toEqual(["1 ext4", "5 "]);
    expect(attaches[0].volumeContext).toHaveProperty(["storage.kubernetes.io/csiProvisionerIdentity"]);
  });

  test("a Secret is found by its older keys, and its absence does not hold up a deletion", async ({
    csi: node,
    driver,
  }) => {
    const parameters = { csiProvisionerSecretName: "key", csiProvisionerSecretNamespace: "default" };
    node.write("data", loop({ parameters }), secret("key", { key: "hunter2" }), onLoop("data"));
    await claimIn(node, "data", "Bound");
    expect(driver.requests("CreateVolume")[0].secrets).toEqual({ key: "hunter2" });
    await release(node, "data");
    expect([(await prune(node)).data.done, sizes(driver)]).toEqual([true, []]);
  });

  test("a clone may ask for what its source asked for, though the driver rounded that up", async ({
    csi: node,
    driver,
  }) => {
    driver.faults.CreateVolume = async (_request, proceed) => ({
      volume: { ...(await proceed()).volume, capacityBytes: 2 ** 30 },
    });
    const source = { kind: "PersistentVolumeClaim", name: "source" };
    const foreign = onLoop("foreign", { dataSourceRef: { ...source, namespace: "other" } });
    node.write("data", loop(), onLoop("source"), onLoop("clone", { dataSource: source }), foreign);
    await claimIn(node, "clone", "Bound");
    expect((await claimIn(node, "foreign", "Pending")).problem.message).toContain("dataSourceRef.namespace");
  });

  test("a volume whose deletion failed halfway goes to no pod", async ({ csi: node, driver }) => {
    node.write("data", loop(), onLoop("data"));
    await claimIn(node, "data", "Bound");
    await release(node, "data");
    driver.faults.DeleteVolume = worksThenFails("INTERNAL");
    expect((await prune(node)).data.done).toBe(false);
    node.write("data", loop(), onLoop("data"));
    expect((await node.problem("ClaimNotBound")).message).toContain("half deleted");
  });
});

suite("attaching", ["loop"], () => {
  const attached = (driver) => driver.volumes.get("data").attachedTo !== undefined;

  test("an attach that answered INTERNAL is undone, though a later one was refused", async ({ csi: node, driver }) => {
    driver.faults.ControllerPublishVolume = worksThenFails("INTERNAL");
    node.write("web", csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await node.problem("ControllerPublishFailed");
    driver.faults.ControllerPublishVolume = fails("PERMISSION_DENIED");
    await until(async () => (await node.problem("ControllerPublishFailed")).message.includes("PERMISSION_DENIED"));
    expect(attached(driver)).toBe(true);
    node.remove("web");
    await node.clean();
    expect(attached(driver)).toBe(false);
  });

  test("a detach is not done while the driver says NOT_FOUND, or its controller is away", async ({
    csi: node,
    driver,
  }) => {
    const web = await node.run(csiPair(driver, "data"), pod("web", { data: uses("data") }));
    driver.faults.ControllerUnpublishVolume = fails("NOT_FOUND");
    await node.delete(web);
    await node.problem("ControllerUnpublishFailed");

    await node.stop();
    driver.faults = { GetPluginCapabilities: () => ({}) };
    await node.start();
    await until(async () => (await node.problem("DriverNotRegistered")).message.includes("not here to detach it"));
    driver.faults = {};
    await node.restart();
    await node.clean();
    expect(attached(driver)).toBe(false);
  });
});

suite("a controller that comes late", ["loop"], () => {
  async function startWithoutController(node, driver) {
    await node.stop();
    driver.faults = { GetPluginCapabilities: () => ({}) };
    await node.start();
  }

  test("still attaches the volume", async ({ csi: node, driver }) => {
    await startWithoutController(node, driver);
    driver.faults.NodeStageVolume = fails("INTERNAL");
    node.write("web", csiPair(driver, "data"), pod("web", { data: uses("data") }));
    await node.problem("NodeStageFailed");
    await node.stop();
    driver.faults = {};
    await node.start();
    await until(() => driver.log.length > 0 || driver.violations.length > 0);
    expect(driver.log[0]).toBe("ControllerPublish");
    await node.pod("web");
  });

  test("still grows the volume", async ({ csi: node, driver }) => {
    node.write("data", loop(), onLoop("data"));
    await claimIn(node, "data", "Bound");
    await startWithoutController(node, driver);
    node.write("data", loop(), onLoop("data", { size: "32Mi" }));
    expect((await node.problem("DriverNotRegistered")).message).toContain("not here to grow it");
    driver.faults = {};
    await node.restart();
    await until(() => sizes(driver)[0] === 32);
  });
});

suite("storage that another has too", ["loop"], () => {
  const deleted = (driver) => driver.requests("DeleteVolume").map(({ volumeId }) => volumeId);

  test("a handle is deleted only with the last claim or volume that holds it", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = () => ({ volume: { volumeId: "one" } });
    node.write("class", loop());
    for (const name of ["a", "b"]) node.write(name, onLoop(name));
    for (const name of ["a", "b"]) await claimIn(node, name, "Bound");
    await release(node, "a");
    expect((await prune(node)).a.outcome).toBe("kept: claim default/b has the same storage");
    node.write("mine", persistentVolume("mine", { csi: { driver: DRIVER, volumeHandle: "one" } }));
    await release(node, "b");
    expect((await prune(node)).b.outcome).toBe('kept: the PersistentVolume "mine" has the same storage');
    expect(deleted(driver)).toEqual([]);
    node.remove("mine");
    await until(async () => (await prune(node)).b?.done);
    expect(deleted(driver)).toContain("one");
  });

  test("so is a directory behind different handles", async ({ csi: node, driver }) => {
    likeNfs(driver);
    const elsewhere = { ...onLoop("a"), metadata: { name: "a", namespace: "other" } };
    node.write("class", loop({ parameters: { subDir: PVC_NAME } }), elsewhere);
    for (const name of ["a", "b"]) node.write(name, onLoop(name));
    await until(async () => (await node.status()).claims.filter(({ state }) => state === "Bound").length === 3);
    await release(node, "a", "b");
    expect((await prune(node)).a.outcome).toBe("kept: claim other/a has the same storage");
    expect(deleted(driver)).toEqual([expect.stringMatching(/^nas#export#b#/)]);
  });

  test("neither a flawed answer nor an ephemeral claim takes it along", async ({ csi: node, driver }) => {
    node.write("mine", loop(), csiPair(driver, "mine"));
    driver.faults.CreateVolume = ({ parameters }) => ({
      volume: { volumeId: "mine", capacityBytes: parameters["csi.storage.k8s.io/pvc/name"] === "small" ? 1024 : 0 },
    });
    node.write("small", onLoop("small"));
    expect((await node.problem("DriverNonsense")).message).toContain('kept: the PersistentVolume "mine"');
    await node.delete(
      await node.run(pod("web", { data: { ephemeral: { volumeClaimTemplate: { spec: onLoop("").spec } } } })),
    );
    await node.clean();
    await release(node, "small");
    expect(await prune(node)).toMatchObject({ small: { done: true }, "web-data": { action: "keep" } });
    expect(deleted(driver)).toEqual([]);
  });

  test("try leaves a directory that the node's own claim of that name would have", async ({ driver }) => {
    likeNfs(driver);
    const input = manifest(loop({ parameters: { subDir: PVC_NAME } }), onLoop("data"));
    const { status, stdout } = await volumelet(["try", "-", `--csi-endpoint=${driver.socket}`], { input });
    expect([status, names(driver).size, deleted(driver)]).toEqual([0, 1, []]);
    expect(stdout).toContain("The volume of claim default/data is kept");
  });

  test("a directory stays while a volume of the manifests is in it", async ({ node }) => {
    node.write("data", claim("data"));
    const path = join(node.root, "volumelet/volumes", (await claimIn(node, "data", "Bound")).volume, "part");
    put(join(path, "file"), "precious");
    node.write("mine", boundPair("mine", { local: { path } }));
    await release(node, "data");
    expect([(await prune(node)).data.action, read(path, "file")]).toEqual(["keep", "precious"]);
  });
});

suite("the claims of workloads", ["mounts"], () => {
  const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
  const set = (name, replicas, more) =>
    workload("StatefulSet", name, template, { replicas, volumeClaimTemplates: [claim("data")], ...more });
  const actions = (claims) => Object.fromEntries(Object.values(claims).map((it) => [it.claim.slice(8), it.action]));

  test("outlast scaling down, unless whenScaled says Delete", async ({ node }) => {
    const policy = { persistentVolumeClaimRetentionPolicy: { whenScaled: "Delete", whenDeleted: "Retain" } };
    node.write("sets", set("db", 2), set("cache", 2, policy));
    node.write("claims", claim("site"), claim("backup"));
    for (const name of ["db-0", "db-1", "cache-0", "cache-1"]) await node.pod(name);
    node.write(
      "sets",
      set("db", 0),
      set("cache", 1, policy),
      workload("Deployment", "web", pod("", { site: uses("site") }), { replicas: 0 }),
      workload("Job", "job", pod("", { backup: uses("backup") }, { restartPolicy: "Never" }), { suspend: true }),
    );
    node.remove("claims");
    await claimIn(node, "site", "Released");
    await until(() => list(node.root, "volumelet/pods").length + list(node.root, "volumelet/devices").length === 2);
    const kept = { "data-db-0": "keep", "data-db-1": "keep", site: "keep", backup: "keep" };
    expect(actions(await prune(node))).toEqual({ ...kept, "data-cache-1": "delete" });
    await node.stop();
    expect(actions(await prune(node))).toEqual(kept);

    node.write("sets", "kind: [");
    expect((await node.cli(["prune", "--yes"])).status).toBe(1);
    expect(list(node.root, "volumelet/volumes")).toHaveLength(5);
    node.remove("sets");
    expect((await prune(node))["data-db-1"].done).toBe(true);
  });

  test("two objects that make one pod or one claim are both named", async ({ node }) => {
    const plain = pod("");
    const other = workload("StatefulSet", "b", plain, { volumeClaimTemplates: [claim("data-a")] });
    node.write("first", workload("Deployment", "web", plain), pod("tool"), set("a-b", 1));
    const { uid } = await node.pod("web-0");
    node.write("second", set("web", 1), workload("DaemonSet", "tool", plain), other);
    await node.problem("DuplicateObject");
    expect((await node.status()).problems.map(({ message }) => message)).toEqual([
      expect.stringMatching(
        /^StatefulSet web and Deployment web \(at .*first.yaml:1\) both make the pod default\/web-0/,
      ),
      expect.stringMatching(/^DaemonSet tool and Pod tool .* both make the pod default\/tool/),
      expect.stringMatching(/^StatefulSet b and StatefulSet a-b .* both make the claim default\/data-a-b-0/),
    ]);
    expect((await node.pod("web-0")).uid).toBe(uid);
  });

  test("an ephemeral claim stays with its pod when another wants its name", async ({ node }) => {
    const ephemeral = { ephemeral: { volumeClaimTemplate: { spec: claim("").spec } } };
    const first = await node.run(pod("a", { "b-c": ephemeral }));
    node.write("a-b", pod("a-b", { c: ephemeral }));
    expect((await node.problem("ClaimNotOwned")).pod).toBe("default/a-b");
    await node.delete(first);
    await node.pod("a-b");
  });
});

suite("the size of a claim", ["mounts"], () => {
  test("status tells of one that is lowered or exceeded, and prune has today's", async ({ makeNode }) => {
    const node = await makeNode({ flags: ["--volume-stats-agg-period=200ms"] }).start();
    node.write("data", claim("data", { size: "1Mi" }));
    const web = await node.run(pod("web", { data: uses("data") }));
    node.write("data", claim("data", { size: "2Mi" }));
    await until(async () => (await claimIn(node, "data", "Bound")).capacity === "2Mi");
    node.write("data", claim("data", { size: "1Mi" }));
    put(web.path("data", "file"), Buffer.alloc(3 << 20, 1));
    await until(async () => (await node.status()).notes.length === 2);
    const { notes, claims, pods, problems } = await node.status();
    expect(notes.map(({ reason }) => reason).sort()).toEqual(["ClaimNotShrunk", "ClaimOverSize"]);
    expect([claims[0].usage.capacityBytes, pods[0].volumes[0].usage.capacityBytes]).toEqual([2 << 20, 2 << 20]);
    expect([Math.floor(claims[0].usage.usedBytes / 2 ** 20), problems]).toEqual([3, []]);

    await node.delete(web);
    await node.clean();
    await release(node, "data");
    expect((await node.cli(["prune", "--dry-run"])).stdout).toMatch(/ 2Mi +Delete +would delete\n$/);
  });
});
