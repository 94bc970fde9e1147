import { createHash } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, failure, LoopDriver, USUAL } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { csiDriver, csiPair, pod, secret, uses } from "../../harness/objects.ts";
import { failing, user } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { mountAt, put, read, run } from "../../harness/util.ts";

const sha256 = (text) => createHash("sha256").update(text).digest("hex");

suite("CSI volumes", ["loop"], () => {
  test("two pods on one claim: one stage, the kubelet's paths, and no unstage until the last has gone", async ({
    csi: node,
    driver,
  }) => {
    node.write("disk", csiPair(driver, "disk"));
    const [first, second] = await Promise.all([node.run(user("first")), node.run(user("second"))]);
    put(first.path("data", "file"), "shared");
    const staged = join(node.root, "plugins/kubernetes.io/csi", DRIVER, sha256("disk"));
    expect([first.path("data"), mountAt(`${staged}/globalmount`).type]).toEqual([
      `${first.directory}/volumes/kubernetes.io~csi/disk/mount`,
      "ext4",
    ]);
    expect(JSON.parse(read(staged, "vol_data.json"))).toEqual({ driverName: DRIVER, volumeHandle: "disk" });
    expect(JSON.parse(read(first.path("data", "../vol_data.json")))).toEqual({
      driverName: DRIVER,
      volumeHandle: "disk",
      specVolID: "disk",
      nodeName: "node-1",
      volumeLifecycleMode: "Persistent",
      attachmentID: `csi-${sha256(`disk${DRIVER}node-1`)}`,
    });

    await node.restart();
    await node.delete(first);
    expect([read(second.path("data", "file")), driver.log]).toEqual([
      "shared",
      ["ControllerPublish", "NodeStage", "NodePublish", "NodePublish", "NodeUnpublish"],
    ]);
    await node.delete(second);
    await node.clean();
    expect([driver.log.slice(5), existsSync(staged)]).toEqual([
      ["NodeUnpublish", "NodeUnstage", "ControllerUnpublish"],
      false,
    ]);
  });

  test("the driver gets flags, contexts, pod information and secrets, and those reach no log or file", async ({
    csi: node,
    driver,
  }) => {
    const uses3 = ["controllerPublish", "nodeStage", "nodePublish"];
    const refs = Object.fromEntries(
      uses3.map((use) => [`${use}SecretRef`, { name: use.toLowerCase(), namespace: "default" }]),
    );
    const pair = csiPair(driver, "disk", {
      mountOptions: ["noatime"],
      csi: { fsType: "ext4", volumeAttributes: { tier: "gold" }, ...refs },
    });
    driver.faults.NodeStageVolume = (request) => {
      driver.faults = {};
      throw failure("INTERNAL", `cannot log in with ${request.secrets.key}`);
    };
    const secrets = uses3.map((use) => secret(use.toLowerCase(), { key: `hunter2-${use}` }));
    const web = await node.run(
      csiDriver(DRIVER, { podInfoOnMount: true }),
      secrets,
      pair,
      pod("web", { data: uses("disk", { readOnly: true }) }),
    );

    const common = {
      volumeCapability: { mount: { fsType: "ext4", mountFlags: ["noatime"] } },
      publishContext: { device: driver.volumes.get("disk").device },
    };
    expect(driver.requests("NodeStageVolume")[1]).toMatchObject({
      ...common,
      secrets: { key: "hunter2-nodeStage" },
      volumeContext: { tier: "gold" },
    });
    const volumeContext = {
      tier: "gold",
      "csi.storage.k8s.io/pod.name": "web",
      "csi.storage.k8s.io/pod.uid": web.uid,
      "csi.storage.k8s.io/ephemeral": "false",
    };
    expect(driver.requests("NodePublishVolume")).toMatchObject([
      { ...common, readonly: true, secrets: { key: "hunter2-nodePublish" }, volumeContext },
    ]);
    expect((await run("grep", ["-rl", "hunter2", node.root])).stdout).toBe("");

    await node.delete(web);
    await node.clean();
    expect(driver.requests("ControllerUnpublishVolume")).toMatchObject([
      { secrets: { key: "hunter2-controllerPublish" } },
    ]);
    expect(node.log).toContain("cannot log in with [secret]");
    expect(node.log).not.toContain("hunter2");
  });

  test.for([
    [[], [1, 3, 5, 1]],
    [["multiWriter"], [7, 3, 5, 6]],
  ])("with the capabilities %j, the four access modes are %j", async ([more, modes], { makeNode }) => {
    const driver = new LoopDriver({ can: more });
    const stop = await driver.listen();
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const names = ["ReadWriteOnce", "ReadOnlyMany", "ReadWriteMany", "ReadWriteOncePod"];
    const pairs = names.flatMap((mode, index) => csiPair(driver, `v${index}`, { accessModes: [mode] }));
    await node.delete(
      await node.run(pairs, pod("web", Object.fromEntries(names.map((_, index) => [`v${index}`, uses(`v${index}`)])))),
    );
    const requests = driver.requests("NodePublishVolume").sort((a, b) => a.volumeId.localeCompare(b.volumeId));
    expect(requests.map((it) => [it.volumeCapability.accessMode.mode, it.stagingTargetPath])).toEqual(
      modes.map((mode) => [mode, ""]),
    );
    expect(new Set(driver.log)).toEqual(new Set(["NodePublish", "NodeUnpublish"]));
    stop();
  });

  test.for([
    ["by default, with an fsType", {}, "ext4", [], 2000],
    ["by default, without one", {}, "", [], 0],
    ["with File", { fsGroupPolicy: "File" }, "", [], 2000],
    ["with None", { fsGroupPolicy: "None" }, "ext4", [], 0],
    ["with VOLUME_MOUNT_GROUP", {}, "ext4", ["mountGroup"], 0],
  ])("fsGroup %s", async ([, spec, fsType, more, gid], { makeNode }) => {
    const driver = new LoopDriver({ can: [...USUAL.filter((it) => it !== "attach"), ...more] });
    const stop = await driver.listen();
    const node = await makeNode({ flags: [`--csi-endpoint=${driver.socket}`] }).start();
    const web = await node.run(
      csiDriver(DRIVER, { attachRequired: false, ...spec }),
      csiPair(driver, "disk", { csi: { fsType } }),
      user("web", "disk", { securityContext: { fsGroup: 2000 } }),
    );
    const groups = ["NodeStageVolume", "NodePublishVolume"].map(
      (method) => driver.requests(method)[0].volumeCapability.mount.volumeMountGroup,
    );
    expect([statSync(web.path("data")).gid, groups]).toEqual([gid, more.length > 0 ? ["2000", "2000"] : ["", ""]]);
    expect(node.log).not.toContain("op=attach");
    stop();
  });

  test("inline volumes need their mode, may be plain files, and are republished while a failure keeps them", async ({
    csi: node,
    driver,
  }) => {
    const inline = (more) => ({ csi: { driver: DRIVER, volumeAttributes: { greeting: "hello", ...more } } });
    node.write("web", pod("web", { mounted: inline(), plain: inline({ plain: "yes" }) }));
    expect((await node.problem("VolumeLifecycleMode")).message).toContain("Ephemeral");

    node.write(
      "driver",
      csiDriver(DRIVER, { volumeLifecycleModes: ["Ephemeral"], podInfoOnMount: true, requiresRepublish: true }),
    );
    const web = await node.pod("web");
    expect(driver.requests("NodePublishVolume").map(({ volumeId }) => volumeId)).toContain(
      `csi-${sha256(`${web.uid}plain`)}`,
    );
    driver.faults.NodePublishVolume = failing("INTERNAL", "the vault is sealed");
    expect((await node.problem("NodePublishFailed")).message).toContain("the vault is sealed");
    expect([
      read(web.path("mounted", "greeting")),
      read(web.path("plain", "greeting")),
      existsSync(web.path("mounted", "../vol_data.json")),
    ]).toEqual(["hello", "hello", true]);

    await node.delete(web);
    expect([node.leftovers, new Set(driver.log)]).toEqual([[], new Set(["NodePublish", "NodeUnpublish"])]);
  });

  test("status shows the driver's statistics and its word on the volume's condition", async ({ csi: node, driver }) => {
    await node.run(csiPair(driver, "disk"), user("web"));
    driver.volumes.get("disk").abnormal = "a replica is lost";
    expect((await node.problem("VolumeConditionAbnormal")).message).toContain("a replica is lost");
    const { claims, drivers } = await node.status();
    expect([claims[0].usage.inodesUsed, drivers]).toMatchObject([
      11,
      [{ name: DRIVER, state: "ready", capabilities: expect.arrayContaining(["STAGE_UNSTAGE_VOLUME"]) }],
    ]);
  });
});
