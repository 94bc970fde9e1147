// Runs in the guest kernel, which exports /mnt/export. See system/volumes/nfs.slow.test.ts.
import assert from "node:assert/strict";
import { Node } from "../harness/node.ts";
import { boundPair, claim, pod, storageClass, uses } from "../harness/objects.ts";
import { list, mountAt, put, read, sh } from "../harness/util.ts";
import { step } from "./steps.ts";

const node = await new Node().start();
const nfs = { server: "127.0.0.1", path: "/" };

await step("an inline export is mounted, written and unmounted, and fsGroup leaves it alone", async () => {
  const web = await node.run(pod("web", { data: { nfs } }, { securityContext: { fsGroup: 2000 } }));
  assert.equal(mountAt(web.path("data")).type, "nfs4");
  put(web.path("data", "file"), "over the network");
  await node.delete(web);
  assert.deepEqual(
    [read("/mnt/export/file"), sh("stat -c %g /mnt/export"), node.leftovers],
    ["over the network", "0", []],
  );
});

await step("a PersistentVolume has its mountOptions, an IPv6 server and a read-only claim", async () => {
  const pair = boundPair("shared", { nfs: { ...nfs, server: "::1" }, mountOptions: ["nfsvers=4.1", "noexec"] });
  const web = await node.run(pair, pod("web", { data: uses("shared", { readOnly: true }) }));
  for (const option of ["ro", "noexec", "vers=4.1", "addr=::1"])
    assert.ok(mountAt(web.path("data")).options.includes(option), option);
  assert.equal(read(web.path("data", "file")), "over the network");
  await node.delete(web);
});

await step("an export that does not exist gives the helper's words, and the pod can still go", async () => {
  node.write("web", pod("web", { data: { nfs: { ...nfs, path: "/missing" } } }));
  assert.match((await node.problem("MountFailed")).message, /127\.0\.0\.1:\/missing.*No such file/);
  node.remove("web");
  await node.clean();
});

await step("a stale handle does not stop the unmount", async () => {
  sh("mkdir -p /mnt/export/brief/part");
  const main = { volumeMounts: [{ name: "data", mountPath: "/data", subPath: "part" }] };
  const web = await node.run(pod("web", { data: { nfs: { ...nfs, path: "/brief" } } }, { main }));
  sh("rm -r /mnt/export/brief");
  assert.throws(() => put(web.path("data", "file"), ""));
  await node.delete(web);
  assert.deepEqual(node.leftovers, []);
});

await step("the NFS class makes a directory for a claim, and prune archives or deletes it", async () => {
  const classes = ["true", "false"].map((archiveOnDelete) =>
    storageClass(archiveOnDelete, "volumelet/nfs", { parameters: { ...nfs, archiveOnDelete } }),
  );
  const claims = [claim("kept", { storageClassName: "true" }), claim("gone", { storageClassName: "false" })];
  const web = await node.run(classes, claims, pod("web", { kept: uses("kept"), gone: uses("gone") }));
  put(web.path("kept", "file"), "archived");
  const names = () => list("/mnt/export").map((name) => name.replace(/pvc-.*/, "pvc"));
  assert.deepEqual(names(), ["default-gone-pvc", "default-kept-pvc", "file"]);
  await node.delete(web);
  assert.equal((await node.cli(["prune", "--yes"])).status, 0);
  assert.deepEqual(
    [names(), sh("cat /mnt/export/archived-*/file"), node.leftovers],
    [["archived-default-kept-pvc", "file"], "archived", []],
  );
});

await node.stop();
