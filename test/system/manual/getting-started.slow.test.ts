// Follows docs/getting-started.md in a second kernel, with systemd, Debian's containerd and our own package.
// What cannot be real there is in stand-ins.sh.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { inGuest } from "../../harness/isolation/uml.ts";
import { busyboxImage } from "../../harness/runtime/containerd.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { directoryWith, put, read, sh } from "../../harness/util.ts";
import { stepsOf } from "./page.ts";

const PAGE = read(TOP, "docs/getting-started.md");
const BARE = "[Unit]\nDefaultDependencies=no\n";
const TARGETS = ["sysinit", "basic", "shutdown", "multi-user"];
const SERVICES = ["containerd.service", "systemd-journald.service", "systemd-journald.socket"];

function writeImages(archive) {
  const names = [PAGE.match(/image: (\S+)/)[1], sh("containerd config default").match(/sandbox_image = "(.+)"/)[1]];
  const { layer, config } = busyboxImage();
  const index = JSON.stringify([{ Config: "config.json", RepoTags: names, Layers: ["layer.tar"] }]);
  const files = directoryWith({ "layer.tar": layer, "config.json": config, "manifest.json": index });
  sh('tar -C "$1" -cf "$2" .', files, archive);
}

/** The guest gets only these units, so that it starts nothing else that the machine has. */
function unitsFor(shared) {
  const units = directoryWith();
  for (const name of TARGETS) put(join(units, `${name}.target`), BARE);
  for (const name of SERVICES) put(join(units, name), read("/lib/systemd/system", name));
  sh('ln -s /lib/systemd/system/volumelet.service "$1"', units);
  put(
    join(units, "reader.service"),
    `${BARE}Wants=systemd-journald.service
After=systemd-journald.service
[Service]
ExecStart=${TOP}/test/system/manual/reader.sh
Environment=SHARED=${shared} HOME=/mnt
StandardOutput=tty
StandardError=tty
`,
  );
  return units;
}

/** Makes a machine that can be installed to, with its kernel's modules and an address, and starts systemd. */
const boot = (units) => `
modprobe -d /run/kernel overlay
for directory in /usr /etc /tmp; do
  layers=/run/layers$directory
  mkdir -p $layers/upper $layers/work
  mount -t overlay -o lowerdir=$directory,upperdir=$layers/upper,workdir=$layers/work overlay $directory
done
mount -t hostfs -o "$SHARED" none "$SHARED"
mkdir -p /lib/modules
mount --bind /usr/lib/uml/modules /lib/modules
mount -t tmpfs tmpfs /etc/systemd/system
ip link add eth0 type dummy
ip address add 192.0.2.2/24 dev eth0
ip link set eth0 up
ip route add default dev eth0
echo debian > /etc/hostname
export SYSTEMD_UNIT_PATH=/etc/systemd/system:${units}
exec /lib/systemd/systemd --unit=reader.service --show-status=no
`;

suite("the getting-started page", ["uml", "containerd"], () => {
  test("its commands work, and print what it shows", { timeout: 600_000 }, async () => {
    const shared = directoryWith();
    const steps = stepsOf(PAGE);
    const fileOf = (step, ending) => join(shared, "steps", `${100 + steps.indexOf(step)}.${ending}`);
    for (const step of steps) {
      put(fileOf(step, "sh"), `${step.commands}\n`);
      if (step.pattern) put(fileOf(step, "pattern"), step.pattern);
    }
    writeImages(join(shared, "images.tar"));
    sh('cd "$1"; npm run deb -- "$2"', TOP, shared);

    const log = await inGuest(boot(unitsFor(shared)), { shared, timeoutMs: 520_000 });

    expect(steps.filter((step) => step.shown).length).toBeGreaterThan(0);
    for (const step of steps) {
      expect(existsSync(fileOf(step, "out")), log).toBe(true);
      const printed = read(fileOf(step, "out"));
      const story = `${step.commands}\nprinted:\n${printed}\n${log}`;
      if (step.pattern) expect(printed, story).toMatch(new RegExp(step.pattern));
      expect(existsSync(fileOf(step, "done")), story).toBe(true);
    }
  });
});
