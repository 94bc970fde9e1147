import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { inGuest } from "../../harness/isolation/uml.ts";
import { manifest, pod } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { TOP, WITH_TYPESCRIPT } from "../../harness/tools.ts";
import { directoryWith, list, MAIN, put, read, run, sh } from "../../harness/util.ts";

const BARE = "[Unit]\nDefaultDependencies=no\n";

/** Whatever is written to these directories from now on stays in this namespace's memory. */
function makeDisposable(...directories) {
  for (const directory of directories) {
    const layers = `/run/layers${directory}`;
    const options = `lowerdir=${directory},upperdir=${layers}/upper,workdir=${layers}/work`;
    sh('mkdir -p "$1/upper" "$1/work"; mount -t overlay -o "$2" overlay "$3"', layers, options, directory);
  }
}

suite("the Debian package", ["uml"], () => {
  test("its service runs under a real systemd, and purging it leaves volumes alone", { timeout: 300_000 }, async () => {
    const file = sh('"$@"', process.execPath, ...WITH_TYPESCRIPT, `${TOP}/scripts/deb.ts`, directoryWith());
    const database = directoryWith({ status: "", "updates/.keep": "" });
    const dpkg = (...args) => run("dpkg", [`--admindir=${database}`, "--log=/dev/null", "--force-depends", ...args]);
    makeDisposable("/usr", "/etc");
    expect(await dpkg("--install", file)).toMatchObject({ status: 0 });
    expect(sh("PATH=/nowhere /usr/bin/volumelet --version")).toMatch(/^volumelet \d/);
    expect(sh("zcat /usr/share/man/man1/volumelet.1.gz")).toContain("explain");
    expect(sh("bash -c '. /usr/share/bash-completion/completions/volumelet; complete -p volumelet'")).toContain("-F");
    expect(await run("systemd-analyze", ["verify", "--man=no", "volumelet.service"])).toEqual({
      status: 0,
      stdout: "",
      stderr: "",
    });

    put("/etc/default/volumelet", 'VOLUMELET_ARGS="--container-runtime-endpoint=none"\n');
    put("/etc/volumelet/manifests/web.yaml", manifest(pod("web", { memory: { emptyDir: { medium: "Memory" } } })));
    put("/etc/volumelet/manifests/broken.yaml", "kind: [");
    // The guest gets only these units, so that it starts nothing else that the machine has.
    const units = directoryWith({
      ...Object.fromEntries(["sysinit", "basic", "shutdown", "multi-user"].map((it) => [`${it}.target`, BARE])),
      ...Object.fromEntries(
        ["volumelet.service", "systemd-journald.service", "systemd-journald.socket"].map((it) => [
          it,
          read("/lib/systemd/system", it),
        ]),
      ),
      "volumelet.service.d/impatient.conf": "[Service]\nWatchdogSec=10\n",
      "kubelet.service": `${BARE}[Service]\nExecStart=/bin/sleep infinity\n`,
      "check.service": `${BARE}Wants=systemd-journald.service\nAfter=systemd-journald.service\n[Service]
ExecStart=${TOP}/test/guest/systemd.sh\nEnvironment=NODE=${process.execPath} MAIN=${MAIN}\nStandardOutput=tty\nStandardError=tty\n`,
    });
    const output = await inGuest(
      `SYSTEMD_UNIT_PATH=/etc/systemd/system:${units} exec /lib/systemd/systemd --unit=check.service --show-status=no`,
    );
    expect(output.match(/(?<=^ok ).*/gm), output).toEqual([
      "it declines beside a kubelet",
      "it mounts",
      "restart",
      "SIGKILL",
      "watchdog",
      "priorities",
      "install",
    ]);

    const isEnabled = () => list("/etc/systemd/system/multi-user.target.wants").includes("volumelet.service");
    await dpkg("--remove", "volumelet");
    expect(isEnabled()).toBe(false);
    await dpkg("--install", file);
    expect(isEnabled()).toBe(true);

    const volume = put("/var/lib/kubelet/pods/uid/volumes/kubernetes.io~empty-dir/data/file", "data");
    expect(await dpkg("--purge", "volumelet")).toMatchObject({ status: 0 });
    expect([volume, "/etc/volumelet/manifests/web.yaml", "/usr/bin/volumelet"].map(existsSync)).toEqual([
      true,
      true,
      false,
    ]);
  });
});
