// Gets the programs that the tests need into the cache directory. It installs nothing on the machine and starts nothing.
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { CACHE, exists, KUBERNETES, missingPackages, PACKAGES, UNPACKED } from "../tools.ts";

function run(file, args, env = {}) {
  const { status, stdout, stderr, error } = spawnSync(file, args, {
    env: { ...process.env, ...env },
    encoding: "utf8",
    maxBuffer: 1 << 28,
  });
  if (status !== 0)
    throw new Error(`${file} failed: ${error?.message ?? `${stdout}${stderr}`.trim().split("\n").slice(-3).join(" ")}`);
}

function unpackDebian(names) {
  const apt = join(CACHE, "apt");
  rmSync(apt, { recursive: true, force: true });
  for (const directory of [`${apt}/lists/partial`, `${apt}/archives/partial`, UNPACKED])
    mkdirSync(directory, { recursive: true });
  const own = [
    "-qq",
    "-o",
    `Dir::State::lists=${apt}/lists`,
    "-o",
    `Dir::Cache=${apt}`,
    "-o",
    "Debug::NoLocking=1",
    "-o",
    "APT::Sandbox::User=root",
  ];
  run("apt-get", [...own, "update"]);
  run("apt-get", [...own, "install", "--download-only", "--yes", "--no-install-recommends", ...names]);
  // Debian 12 keeps /bin, /sbin and /lib under /usr, although its packages do not.
  const tree = join(apt, "tree");
  for (const file of readdirSync(`${apt}/archives`).filter((name) => name.endsWith(".deb")))
    run("dpkg-deb", ["--extract", `${apt}/archives/${file}`, tree]);
  for (const [from, to] of [
    ["usr", "usr"],
    ["etc", "etc"],
    ...["bin", "sbin", "lib", "lib64"].map((name) => [name, `usr/${name}`]),
  ]) {
    mkdirSync(join(UNPACKED, to), { recursive: true });
    if (existsSync(join(tree, from)))
      run("cp", ["--archive", "--link", "--remove-destination", `${join(tree, from)}/.`, join(UNPACKED, to)]);
  }
  rmSync(apt, { recursive: true, force: true });
}

export function provision() {
  if (process.getuid() !== 0 || !existsSync("/etc/debian_version")) return;
  const attempt = (what, get) => {
    console.log(`Getting ${what} into ${CACHE} ...`);
    try {
      get();
    } catch (error) {
      console.log(`  ${error.message}`);
    }
  };
  const packages = [...new Set(Object.keys(PACKAGES).flatMap(missingPackages))];
  if (packages.length > 0) attempt(`the Debian packages ${packages.join(", ")}`, () => unpackDebian(packages));
  if (!KUBERNETES.every(exists) && exists("micromamba")) {
    const parts = ["server", "node", "client"].map((part) => `kubernetes-${part}=1.34.3`);
    attempt("Kubernetes 1.34.3", () =>
      run("micromamba", ["create", "--yes", "--prefix", join(CACHE, "kubernetes"), "-c", "conda-forge", ...parts]),
    );
  }
  if (!exists("csi-sanity") && exists("go")) {
    attempt("csi-sanity", () =>
      run("go", ["install", "github.com/kubernetes-csi/csi-test/v5/cmd/csi-sanity@v5.4.0"], {
        GOBIN: join(CACHE, "go"),
      }),
    );
  }
}
