// Has a release write a root directory, and packs it as a fixture: node --import tsx test/isolate.ts test/harness/storage/record-old-root.ts MAIN_JS ARCHIVE
import { mkdirSync } from "node:fs";
import { DRIVER, LoopDriver, worksThenFails } from "../../csi-driver/driver.ts";
import { Node } from "../node.ts";
import { boundPair, claim, configMap, pod, secret, storageClass, uses, workload } from "../objects.ts";
import { Daemon, directoryWith, put, sh, until } from "../util.ts";
import { onLoop } from "./claims.ts";
import { OLD_MANIFESTS, OLD_ROOT, relocate } from "./old-root.ts";

if (process.env.VOLUMELET_TEST_ISOLATION !== "root")
  throw new Error("this mounts over /var/lib: run it through test/isolate.ts");
const [main, archive] = process.argv.slice(2);
// The fixture is always of an earlier boot, and holds no path of the machine that made it.
const boot = put("/run/boot_id", "00000000-0000-4000-8000-000000000001\n");
sh('mount --bind "$1" /proc/sys/kernel/random/boot_id; mount -t tmpfs fixture /var/lib', boot);
mkdirSync(OLD_MANIFESTS);
put("/var/lib/by-hand/file", "static");

const driver = new LoopDriver();
const stopDriver = await driver.listen("/run/csi/csi.sock");
const node = relocate(new Node({ flags: [`--csi-endpoint=${driver.socket}`] }), OLD_ROOT, OLD_MANIFESTS);
const flags = node.flags.filter((flag) => !flag.includes(node.directory) && !flag.startsWith("--cgroup-root"));
node.directory = "/var/lib";
node.daemon = new Daemon(process.execPath, [main, "run", ...flags, "--volume-plugin-dir=/run/flex"]);
const claimNamed = async (name) => (await node.status()).claims.find((it) => it.claim === `default/${name}`);

node.write("class", storageClass("loop", DRIVER, { parameters: { tier: "gold" } }));
const volumes = {
  data: uses("data"),
  static: uses("static"),
  scratch: { emptyDir: {} },
  ephemeral: { ephemeral: { volumeClaimTemplate: { spec: claim("").spec } } },
  settings: { configMap: { name: "settings" } },
  key: { secret: { secretName: "key" } },
};
const web = await node.run(
  configMap("settings", { file: "settings" }),
  secret("key", { file: "key" }),
  boundPair("static", { local: { path: "/var/lib/by-hand" } }),
  claim("data"),
  pod("web", volumes),
);
for (const name of ["data", "scratch", "ephemeral"]) put(web.path(name, "file"), name);

const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
node.write("db", workload("StatefulSet", "db", template, { volumeClaimTemplates: [claim("data")] }));
put((await node.pod("db-0")).path("data", "file"), "db");
await node.run(onLoop("disk"), pod("attached", { disk: uses("disk") }));

const gone = await node.run(claim("released"), pod("gone", { data: uses("released") }));
put(gone.path("data", "file"), "released");
await node.delete(gone);

driver.faults.CreateVolume = worksThenFails("DEADLINE_EXCEEDED");
node.write("half", onLoop("half"));
await until(async () => (await claimNamed("half")).problem);

const { pods, claims } = await node.status();
await node.stop();
const facts = {
  pods: Object.fromEntries(pods.map((it) => [it.pod, it.uid])),
  claims: Object.fromEntries(claims.map((it) => [it.claim, it.volume])),
  disks: [...driver.volumes.values()].map(({ id, size, name }) => ({ id, size, name })),
  unfinished: driver.requests("CreateVolume").at(-1),
};
put("/var/lib/facts.json", JSON.stringify(facts, null, 2));
// A plain bind shows the directories as a reboot would leave them, without what is mounted on them.
sh('mount --bind /var/lib "$1"; tar --sort=name --numeric-owner -czf "$2" -C "$1" .', directoryWith(), archive);
stopDriver();
