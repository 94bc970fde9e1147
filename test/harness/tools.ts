// The programs that the tests need, and where they are found: on the machine, or else in a cache directory.
import { spawnSync } from "node:child_process";
import { existsSync, lstatSync } from "node:fs";
import { createRequire } from "node:module";
import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const TOP = fileURLToPath(new URL("../..", import.meta.url));
export const CACHE =
  process.env.VOLUMELET_TEST_CACHE ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "volumelet-test");
/** Unpacked Debian packages. Inside a test's namespace they are laid over /usr and /etc. */
export const UNPACKED = join(CACHE, "debian");
/** The flags with which Node runs a TypeScript file. Vitest loads the test files by itself. */
export const WITH_TYPESCRIPT = ["--import", createRequire(import.meta.url).resolve("tsx")];
export const SAMPLES = join(TOP, "../shared/manifests");

export const NO_SAMPLES = "the kubernetes/examples manifests in ../shared/manifests";

export const PATH = [process.env.PATH, "/usr/sbin", "/sbin", join(CACHE, "kubernetes/bin"), join(CACHE, "go")].join(
  ":",
);

/** For each need: the Debian packages that meet it, each with the program or file that shows it to be there. */
export const PACKAGES = {
  mounts: { iproute2: "ip" },
  loop: { e2fsprogs: "mkfs.ext4", xfsprogs: "mkfs.xfs", mount: "losetup" },
  containerd: {
    containerd: "containerd",
    runc: "runc",
    "containernetworking-plugins": "/usr/lib/cni/bridge",
    "busybox-static": "/usr/share/doc/busybox-static",
    iptables: "iptables-nft",
  },
  registry: { "docker-registry": "docker-registry", "apache2-utils": "htpasswd" },
  kubernetes: { "etcd-server": "etcd", openssl: "openssl" },
  uml: {
    "user-mode-linux": "linux.uml",
    kmod: "modprobe",
    "nfs-common": "mount.nfs",
    "nfs-kernel-server": "exportfs",
    systemd: "systemd-analyze",
    netbase: "/etc/services",
  },
  promtool: { prometheus: "promtool" },
};
export const KUBERNETES = ["kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kubectl"];

export function exists(name) {
  const paths = name.startsWith("/") ? [name] : PATH.split(":").map((directory) => join(directory, name));
  // An unpacked link to an absolute path leads nowhere until the packages are laid over /usr.
  return paths.some((path) => existsSync(path) || lstatSync(join(UNPACKED, path), { throwIfNoEntry: false }));
}

export const missingPackages = (need) =>
  Object.entries(PACKAGES[need] ?? {}).flatMap(([name, mark]) => (exists(mark) ? [] : name));

const NAMESPACES = ["--mount", "--net", "--pid", "--uts", "--fork", "--mount-proc", "--kill-child"];

/** The flags with which this user gets namespaces of their own, if there are any. */
export function unshareFlags() {
  const asUser = ["--user", "--map-root-user", ...NAMESPACES];
  const choices = process.getuid() === 0 ? [NAMESPACES, asUser] : [asUser];
  return choices.find((flags) => spawnSync("unshare", [...flags, "true"]).status === 0);
}

/** What is lacking for a need, in words. Nothing if it is met. */
export function lacking(need) {
  const isolation = process.env.VOLUMELET_TEST_ISOLATION;
  if (need === "samples") return existsSync(SAMPLES) ? [] : [NO_SAMPLES];
  if (need === "kubectl") return exists("kubectl") ? [] : ["kubectl"];
  if (!isolation) return ["root, or user namespaces"];
  if (need !== "mounts" && isolation !== "root") return ["root"];
  const missing = missingPackages(need).map((name) => `the package ${name}`);
  if (need === "kubernetes") missing.push(...KUBERNETES.filter((name) => !exists(name)));
  if (need === "csi-sanity" && !exists(need)) missing.push(need);
  if (need === "loop" && !existsSync("/dev/loop-control")) missing.push("loop devices");
  if (need === "fuse" && !existsSync("/dev/fuse")) missing.push("/dev/fuse");
  return missing;
}
