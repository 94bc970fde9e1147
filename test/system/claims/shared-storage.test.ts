import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { boundPair, claim, csiPair, manifest, persistentVolume, pod } from "../../harness/objects.ts";
import { claimIn, loop, namesAskedFor, onLoop, prune, release } from "../../harness/storage/claims.ts";
import { suite } from "../../harness/suite.ts";
import { put, read, until, volumelet } from "../../harness/util.ts";

const PVC_NAME = ["$", "{pvc.metadata.name}"].join("");

/** Has the driver answer as csi-driver-nfs does: a handle for each name, over the directory that `subDir` gives. */
function likeNfs(driver) {
  driver.faults.CreateVolume = ({ name, parameters }) => {
    const subDir = parameters.subDir.replace(PVC_NAME, parameters["csi.storage.k8s.io/pvc/name"]);
    return { volume: { volumeId: `nas#export#${subDir}#${name}#`, volumeContext: { ...parameters, subDir } } };
  };
}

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
    expect([status, namesAskedFor(driver).size, deleted(driver)]).toEqual([0, 1, []]);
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
