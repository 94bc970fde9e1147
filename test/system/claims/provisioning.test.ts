import { statSync } from "node:fs";
import { expect } from "vitest";
import { failure, LoopDriver, USUAL, worksThenFails } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { pod, secret, uses } from "../../harness/objects.ts";
import { claimIn, claimsOf, loop, onLoop, prune, release, sizes } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { list, put, read, until } from "../../harness/util.ts";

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
