import { join } from "node:path";
import { expect, test } from "vitest";
import { bundledForGuest, inGuest } from "../../harness/isolation/uml.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { read } from "../../harness/util.ts";

const SERVER = `
modprobe -d /run/kernel -a ipv6 nfsd nfsv4
mkdir -p /mnt/export /var/lib/nfs/v4recovery /run/rpc_pipefs
touch /var/lib/nfs/etab
mount -t tmpfs tmpfs /mnt/export
mount -t nfsd nfsd /proc/fs/nfsd
exportfs -o rw,fsid=0,no_root_squash,no_subtree_check,insecure '*:/mnt/export'
rpc.mountd --no-nfs-version 3
rpc.nfsd --no-nfs-version 3 --grace-time 10 --lease-time 10
echo Y > /proc/fs/nfsd/v4_end_grace
`;

suite("NFS, in a kernel that has it", ["uml"], () => {
  test("real exports through their whole life", { timeout: 300_000 }, async () => {
    const scenario = join(TOP, "test/guest/nfs.ts");
    const output = await inGuest(`${SERVER}\n'${process.execPath}' '${await bundledForGuest(scenario)}'`);
    const steps = [...read(scenario).matchAll(/^await step\(\s*"(.*)"/gm)].map(([, name]) => `passed: ${name}`);
    expect(output.match(/^passed: .*/gm), output).toEqual(steps);
  });
});
