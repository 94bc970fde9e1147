// npm run deb -- [DIRECTORY]: builds a Debian package. It carries the Node that runs this, since Debian 12's is too old.
import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";

const top = fileURLToPath(new URL("..", import.meta.url));
const { version, description } = JSON.parse(readFileSync(join(top, "package.json"), "utf8"));
const architecture = execFileSync("dpkg", ["--print-architecture"], { encoding: "utf8" }).trim();
const tree = mkdtempSync(join(tmpdir(), "deb-"));
chmodSync(tree, 0o755);

const copy = (from: string, to: string): void =>
  cpSync(resolve(top, from), join(tree, to), { recursive: true, dereference: true });
const printed = (...args: string[]): Buffer => execFileSync(process.execPath, [join(top, "dist/main.js"), ...args]);
function write(to: string, content: string | Buffer, mode = 0o644): void {
  mkdirSync(dirname(join(tree, to)), { recursive: true });
  writeFileSync(join(tree, to), content, { mode });
}

for (const part of ["dist", "package.json", "node_modules/koffi", "node_modules/@koromix"])
  copy(part, `usr/lib/volumelet/${part}`);
copy(process.execPath, "usr/lib/volumelet/node");
write("usr/bin/volumelet", '#!/bin/sh\nexec /usr/lib/volumelet/node /usr/lib/volumelet/dist/main.js "$@"\n', 0o755);
copy("systemd/volumelet.service", "lib/systemd/system/volumelet.service");
copy("systemd/config.yaml", "etc/volumelet/config.yaml");
copy("systemd/volumelet.env", "etc/default/volumelet");
write("usr/share/bash-completion/completions/volumelet", printed("completion"));
write("usr/share/man/man1/volumelet.1.gz", gzipSync(printed("manual")));
for (const part of ["README.md", "docs", "fixtures"]) copy(part, `usr/share/doc/volumelet/${part}`);
copy("LICENSE", "usr/share/doc/volumelet/copyright");
copy("dist/NOTICES.txt", "usr/share/doc/volumelet/copyright.packages");
const nodeLicence = join(dirname(process.execPath), "../LICENSE");
if (existsSync(nodeLicence)) copy(nodeLicence, "usr/share/doc/volumelet/copyright.node");

copy("systemd/debian", "DEBIAN");
write("DEBIAN/conffiles", "/etc/volumelet/config.yaml\n/etc/default/volumelet\n");
const control = {
  Package: "volumelet",
  Version: version,
  Architecture: architecture,
  Maintainer: "The volumelet maintainers",
  Section: "admin",
  Depends: "libc6 (>= 2.28), libstdc++6, mount, util-linux",
  Recommends: "containerd, containernetworking-plugins, e2fsprogs",
  Suggests: "nfs-common, xfsprogs",
  Description: description,
};
write(
  "DEBIAN/control",
  Object.entries(control)
    .map(([field, value]) => `${field}: ${value}\n`)
    .join(""),
);

const file = resolve(process.argv[2] ?? ".", `volumelet_${version}_${architecture}.deb`);
execFileSync("dpkg-deb", ["--root-owner-group", "-Zzstd", "-z3", "--build", tree, file], {
  stdio: ["ignore", "ignore", "inherit"],
});
rmSync(tree, { recursive: true });
console.log(file);
