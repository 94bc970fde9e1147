import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, failure, LoopDriver, USUAL } from "../csi-driver/driver.ts";
import { test } from "../harness/fixtures.ts";
import { claim, manifest, persistentVolume, pod, secret, storageClass, uses, workload } from "../harness/objects.ts";
import { suite } from "../harness/suite.ts";
import { directoryWith, list, put, read, until } from "../harness/util.ts";

const claimsOf = async (node) =>
  Object.fromEntries((await node.status()).claims.map((it) => [it.claim.split("/")[1], it]));
const loop = (more = {}) => storageClass("loop", DRIVER, { allowVolumeExpansion: true, ...more });
const onLoop = (name, more) => claim(name, { storageClassName: "loop", size: "16Mi", ...more });
const UP = ["ControllerPublish", "NodeStage", "NodePublish"];
const DOWN = ["NodeUnpublish", "NodeUnstage", "ControllerUnpublish"];

suite("a StatefulSet on the test driver, on containerd", ["containerd", "loop"], () => {
  /** Takes the set away, puts it back, checks its data, takes it away again and prunes it. */
  async function secondLife(node, driver, set, expectData) {
    const away = async () => {
      node.remove("db");
      await node.clean();
      expect((await claimsOf(node))["data-db-0"].state).toBe("Released");
    };
    await away();
    await node.restart();
    node.write("db", set);
    await expectData();
    await away();
    expect(driver.volumes.size).toBe(1);
    expect(await node.cli(["prune", "--yes"])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining(`default/data-db-0: deleted by ${DRIVER}`),
    });
    expect([driver.volumes.size, await claimsOf(node)]).toEqual([0, {}]);
  }

  test("a filesystem is provisioned, written, grown online, released, found again and pruned", async ({
    makeNode,
    runtime,
    driver,
  }) => {
    const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
    const set = (size) => workload("StatefulSet", "db", template, { volumeClaimTemplates: [onLoop("data", { size })] });
    const megabytes = async () => Number(await runtime.exec("db-0", "df -m /data | awk 'END { print $2 }'"));
    node.write("class", loop({ parameters: { "csi.storage.k8s.io/fstype": "xfs" } }));
    node.write("db", set("320Mi"));
    await runtime.exec("db-0", "echo precious > /data/file");
    const [before, { id }] = [await megabytes(), await runtime.running("db-0")];

    node.write("db", set("640Mi"));
    await until(async () => (await claimsOf(node))["data-db-0"].capacity === "640Mi");
    expect([(await megabytes()) - before, (await runtime.running("db-0")).id]).toEqual([320, id]);

    await secondLife(node, driver, set("640Mi"), async () =>
      expect(await runtime.exec("db-0", "cat /data/file")).toBe("precious"),
    );
    expect(driver.log).toEqual(["Create", ...UP, "ControllerExpand", "NodeExpand", ...DOWN, ...UP, ...DOWN, "Delete"]);
  });

  test("so is a raw block device", async ({ makeNode, runtime, driver }) => {
    const node = await makeNode({ runtime, flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const template = pod("", {}, { main: { volumeDevices: [{ name: "data", devicePath: "/dev/data" }] } });
    const set = workload("StatefulSet", "db", template, {
      volumeClaimTemplates: [onLoop("data", { volumeMode: "Block" })],
    });
    node.write("class", loop());
    node.write("db", set);
    await runtime.exec("db-0", "test -b /dev/data; printf precious | dd of=/dev/data conv=fsync 2>/dev/null");

    await secondLife(node, driver, set, async () =>
      expect(await runtime.exec("db-0", "head -c 8 /dev/data")).toBe("precious"),
    );
    expect(driver.log).toEqual(["Create", ...UP, ...DOWN, ...UP, ...DOWN, "Delete"]);
    expect(list(node.root, "plugins/kubernetes.io/csi/volumeDevices")).toEqual(["publish", "staging"]);
  });
});

suite("provisioning with a CSI driver", ["loop"], () => {
  test("parameters, secret templates and topology reach CreateVolume, and the plan foretells the run", async ({
    makeNode,
  }) => {
    const driver = new LoopDriver({ can: [...USUAL, "topology"] });
    const stop = await driver.listen();
    const node = makeNode({ flags: [`--csi-endpoint=${driver.socket}`] });
    const dollar = (name) => `\${${name}}`;
    const parameters = {
      tier: "gold",
      "csi.storage.k8s.io/provisioner-secret-name": `${dollar("pvc.name")}-key`,
      "csi.storage.k8s.io/provisioner-secret-namespace": dollar("pvc.namespace"),
    };
    node.write(
      "web",
      loop({ parameters, volumeBindingMode: "WaitForFirstConsumer" }),
      secret("data-key", { key: "hunter2" }),
      onLoop("data"),
      onLoop("idle"),
      pod("web", { data: uses("data") }),
    );
    const { operations, problems } = await node.plan();

    await node.start();
    await node.pod("web");
    const zone = { segments: { "loop.csi.test/zone": "one" } };
    const [request, ...others] = driver.requests("CreateVolume");
    expect([request.parameters, request.secrets, request.accessibilityRequirements, others]).toEqual([
      {
        tier: "gold",
        "csi.storage.k8s.io/pv/name": request.name,
        "csi.storage.k8s.io/pvc/name": "data",
        "csi.storage.k8s.io/pvc/namespace": "default",
      },
      { key: "hunter2" },
      { requisite: [zone], preferred: [zone] },
      [],
    ]);
    expect(request.name).toMatch(/^pvc-[0-9a-f-]{36}$/);
    expect([operations.map(({ op }) => op), problems]).toEqual([node.log.match(/(?<= op=)\w+/g), []]);
    expect((await claimsOf(node)).idle).toMatchObject({ state: "Pending", waitingFor: "a pod that uses it" });
    stop();
  });

  test("a crash during CreateVolume makes no second volume, and another node never gets this one's", async ({
    csi: node,
    makeNode,
    driver,
  }) => {
    driver.faults.CreateVolume = async (_request, proceed) => {
      await proceed();
      await node.stop("SIGKILL");
    };
    node.write("data", loop(), onLoop("data"));
    await until(() => !node.daemon.running);
    driver.faults = {};
    await node.start();
    await until(async () => (await claimsOf(node)).data.state === "Bound");
    expect(driver.volumes.size).toBe(1);

    const other = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    other.write("data", loop(), onLoop("data"));
    await until(() => driver.volumes.size === 2);
  });

  test("a volume that may have been made is pruned too", async ({ csi: node, driver }) => {
    driver.faults.CreateVolume = (_request, proceed) =>
      proceed().then(() => Promise.reject(failure("DEADLINE_EXCEEDED", "slow")));
    node.write("data", loop(), onLoop("data"));
    expect((await node.problem("CreateFailed")).message).toContain("slow");
    node.remove("data");
    await until(async () => (await claimsOf(node)).data.state === "Released");
    driver.faults = {};
    expect([(await node.cli(["prune", "--yes"])).status, driver.volumes.size]).toEqual([0, 0]);
  });

  test("a claim is cloned, and a driver's nonsense is refused", async ({ csi: node, driver }) => {
    node.write("source", loop(), onLoop("source"));
    const writer = await node.run(pod("writer", { data: uses("source") }));
    put(writer.path("data", "file"), "copied");
    await node.delete(writer);
    const reader = await node.run(
      onLoop("clone", { dataSource: { kind: "PersistentVolumeClaim", name: "source" } }),
      pod("reader", { data: uses("clone") }),
    );
    expect(read(reader.path("data", "file"))).toBe("copied");

    driver.faults.CreateVolume = async (_request, proceed) => ({
      volume: { ...(await proceed()).volume, capacityBytes: 1024 },
    });
    node.write("small", onLoop("small"));
    expect((await node.problem("DriverNonsense")).message).toContain("1Ki, which is less than was asked for");
  });

  test("an ephemeral volume goes with its pod, and the pod's successor gets a new one", async ({
    csi: node,
    driver,
  }) => {
    const data = { ephemeral: { volumeClaimTemplate: { spec: onLoop("").spec } } };
    node.write("class", loop());
    const first = await node.run(pod("web", { data }));
    put(first.path("data", "old"), "");
    node.write("web", pod("web", { data, more: {} }));
    const second = await node.pod("web", ({ uid, state }) => uid !== first.uid && state === "Running");
    expect(list(second.path("data"))).toEqual(["lost+found"]);

    await node.stop();
    node.remove("web");
    expect((await node.plan()).operations).toContainEqual(
      expect.objectContaining({ op: "unmount", volume: "data", deletesData: true }),
    );
    await node.start();
    await until(() => driver.volumes.size === 0 && list(node.root, "volumelet/claims").length === 0);
  });
});

suite("claims with no driver", ["mounts"], () => {
  const user = pod("web", { data: uses("data") });

  test("a bare claim just works, and only prune deletes its data, after asking", async ({ node }) => {
    const first = await node.run(claim("data"), user);
    put(first.path("data", "file"), "precious");
    const [volume] = list(node.root, "volumelet/volumes");
    const file = join(node.root, "volumelet/volumes", volume, "file");
    expect((await node.cli(["prune", "--yes"])).stdout).toBe("No claim is released.\n");

    await node.delete(first);
    await node.clean();
    expect((await node.cli(["prune", "--dry-run"])).stdout).toMatch(
      /default\/data +pvc-\S+ +64Mi +Delete +would delete/,
    );
    expect(await node.cli(["prune"], { input: "n\n" })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("Prune 1 claim?"),
    });
    node.write("typo", "kind: [");
    await node.problem("ParseError");
    expect(await node.cli(["prune", "--yes"])).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("cannot be read"),
    });
    expect(read(file)).toBe("precious");

    await node.stop();
    node.remove("typo");
    expect([
      (await node.cli(["prune"], { input: "y\n" })).status,
      existsSync(file),
      list(node.root, "volumelet/claims"),
    ]).toEqual([0, false, []]);
  });

  test("prune keeps what is retained, what a pod still has, and what volumelet did not make", async ({ node }) => {
    const mine = directoryWith({ file: "mine" });
    node.write(
      "storage",
      storageClass("keep", "volumelet/local", { reclaimPolicy: "Retain" }),
      persistentVolume("mine", {
        local: { path: mine },
        storageClassName: "manual",
        persistentVolumeReclaimPolicy: "Delete",
      }),
    );
    node.write(
      "claims",
      claim("data"),
      claim("retained", { storageClassName: "keep" }),
      claim("static", { storageClassName: "manual" }),
    );
    await node.run(user);
    node.remove("claims");
    await until(
      async () => Object.values(await claimsOf(node)).filter(({ state }) => state === "Released").length === 3,
    );

    const { claims } = JSON.parse((await node.cli(["prune", "--yes", "-o", "json"])).stdout);
    expect(claims.map(({ action }) => action)).toEqual(["keep", "keep", "keep"]);
    expect([list(node.root, "volumelet/volumes").length, read(mine, "file")]).toEqual([2, "mine"]);
  });

  test("a binding survives a restart and a better volume, and a released volume goes to no other claim", async ({
    node,
  }) => {
    const volume = (name, storage) =>
      persistentVolume(name, { local: { path: directoryWith() }, storageClassName: "manual", capacity: { storage } });
    node.write("volumes", volume("huge", "1Ti"), volume("fitting", "1Gi"), volume("tiny", "1Mi"));
    node.write("data", claim("data", { storageClassName: "manual" }));
    await until(async () => (await claimsOf(node)).data?.volume === "fitting");

    await node.stop();
    node.write("better", volume("better", "64Mi"));
    await node.start();
    expect((await claimsOf(node)).data.volume).toBe("fitting");
    node.remove("data");
    node.write("other", claim("other", { storageClassName: "manual", size: "1Gi" }));
    await until(async () => (await claimsOf(node)).other?.volume === "huge");
  });

  test("a claim is not given an empty directory while its volume's file has a typo, or its record is damaged", async ({
    node,
  }) => {
    const mine = persistentVolume("mine", { local: { path: directoryWith({ file: "mine" }) } });
    node.write("volume", `${manifest(mine)}}`);
    await node.problem("ParseError");
    node.write("web", claim("data"), user);
    expect((await node.problem("ClaimNotBound")).message).toContain("volume.yaml");
    node.write("volume", mine);
    expect(read((await node.pod("web")).path("data", "file"))).toBe("mine");

    await node.stop();
    writeFileSync(join(node.root, "volumelet/claims/default_data.json"), "");
    await node.start();
    await node.problem("RecordDamaged");
    expect(list(node.root, "volumelet/volumes")).toEqual([]);
  });
});
