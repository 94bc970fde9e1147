import { existsSync } from "node:fs";
import { release } from "node:os";
import { messageOf } from "../../../lib/errors.ts";
import { namesIn } from "../../../lib/records.ts";
import { plain } from "../../../lib/text/terminal.ts";
import { findProgram } from "../../../plugins/host/exec.ts";
import { MountTable } from "../../../plugins/host/mounts/mount-table.ts";
import { kindOf } from "../../../plugins/host/tasks/locate.ts";
import type { Config } from "../../config/settings.ts";
import { answers, kubeletIsLive } from "../../node/root/guards.ts";
import type { NodeStatus } from "../../node/status/status.ts";
import { askAgent } from "../../server/control.ts";
import type { Run } from "../command.ts";
import { layoutOf, withAgentsSettings } from "../settings.ts";
import { paint, print, printJson } from "../views/output.ts";

/** The fields are part of `doctor -o json`. A warning concerns only some uses. */
interface Finding {
  check: string;
  state: "ok" | "warning" | "failed";
  message: string;
  remedy?: string;
}

const ok = (check: string, message: string): Finding => ({ check, state: "ok", message });
const warning = (check: string, message: string, remedy: string): Finding => ({
  check,
  state: "warning",
  message,
  remedy,
});
const failed = (check: string, message: string, remedy: string): Finding => ({
  check,
  state: "failed",
  message,
  remedy,
});

/** Each program, with what it is for and the package that has it. */
const HELPERS = [
  ["mount", "NFS and block devices", "mount"],
  ["blkid", "block devices", "util-linux"],
  ["mkfs.ext4", "formatting blank devices", "e2fsprogs"],
  ["mount.nfs", "NFS volumes", "nfs-common or nfs-utils"],
] as const;

function machineChecks(config: Config): Finding[] {
  const { root, links } = layoutOf(config);
  const mount = MountTable.read(links).holding(root);
  const kernel = (): Finding => {
    try {
      kindOf("/proc");
      return ok("kernel", `Linux ${release()} has openat2`);
    } catch (error) {
      return failed(
        "kernel",
        `Linux ${release()} does not offer openat2: ${messageOf(error)}`,
        "Use Linux 5.6 or later, with no seccomp filter that forbids it.",
      );
    }
  };
  return [
    process.getuid?.() === 0
      ? ok("root", "running as root")
      : failed("root", "not running as root", "Run it with sudo. Only plan and try work without."),
    kernel(),
    mount?.shared
      ? ok("propagation", `${root} is on a shared mount`)
      : warning(
          "propagation",
          `${root} is not on a shared mount`,
          'The agent makes it one. For Bidirectional hostPath mounts too, run "mount --make-rshared /".',
        ),
    ...HELPERS.map(([name, use, source]) =>
      findProgram(name)
        ? ok("helpers", `${name} is installed`)
        : warning("helpers", `${name} is missing, and needed for ${use}`, `Install ${source}.`),
    ),
    ...(config.manifestPath && !existsSync(config.manifestPath)
      ? [
          failed(
            "manifests",
            `${config.manifestPath} does not exist, so no orphan is cleaned up`,
            "Create it, or correct the path.",
          ),
        ]
      : []),
  ];
}

async function runtimeChecks({ runtimeEndpoint: endpoint }: Config): Promise<Finding[]> {
  if (endpoint === "none") return [ok("runtime", "none, so no containers are run")];
  const client = new (await import("../../../cri/client.ts")).CriClient({ endpoint, timeoutMs: 3000 });
  try {
    const [version, { status }] = await Promise.all([client.call("Version", {}), client.call("Status", {})]);
    const network = status?.conditions.find(({ type }) => type === "NetworkReady");
    const cniRemedy =
      "Install the CNI plugins (containernetworking-plugins), and put a network's config in /etc/cni/net.d.";
    return [
      ok("runtime", `${version.runtimeName} ${version.runtimeVersion}, CRI ${version.runtimeApiVersion}`),
      network?.status
        ? ok("cni", "the pod network is ready")
        : failed("cni", `only pods on the host's network can run: ${network?.message}`, cniRemedy),
    ];
  } catch (error) {
    const old = (error as { status?: string }).status === "UNIMPLEMENTED";
    const remedy = old
      ? 'It needs CRI v1: containerd 1.6 or later, without "cri" in disabled_plugins.'
      : "Start containerd, or give its socket with --container-runtime-endpoint.";
    return [failed("runtime", messageOf(error), remedy)];
  } finally {
    client.close();
  }
}

async function agentChecks(config: Config): Promise<Finding[]> {
  const layout = layoutOf(config);
  const status = await askAgent<NodeStatus>(layout, "/status");
  const kubelet = (await kubeletIsLive(layout))
    ? failed(
        "kubelet",
        `a kubelet is using ${layout.root}`,
        'Stop it before "run", or choose another --root-dir. "plan" and "explain" are safe beside it.',
      )
    : ok("kubelet", `no kubelet is using ${layout.root}`);
  const remedy = "Restart the driver, or remove its socket or its directory if it is no longer wanted.";
  if (status) {
    const drivers = status.drivers.map(({ name, type, state, message }) =>
      state === "ready"
        ? ok("drivers", `${type} driver ${name} is ready`)
        : failed("drivers", `${type} driver ${name}: ${message}`, remedy),
    );
    return [kubelet, ok("agent", `running, in ${status.node.mode} mode`), ...drivers];
  }
  // Without an agent no driver is run. What can be seen from outside is checked.
  const sockets = [
    ...namesIn(layout.pluginRegistry).map((name) => `${layout.pluginRegistry}/${name}`),
    ...config.csiEndpoints.map((it) => it.replace("unix://", "")),
  ];
  const programs = namesIn(config.volumePluginDir)
    .filter((name) => !name.startsWith("."))
    .map((name) => `${config.volumePluginDir}/${name}/${name.split("~").at(-1)}`);
  return [
    kubelet,
    warning(
      "agent",
      `no volumelet is running on ${layout.root}`,
      'Start it with "systemctl start volumelet", or set it up with "volumelet install".',
    ),
    ...(await Promise.all(
      sockets.map(async (path) =>
        (await answers(path))
          ? ok("drivers", `${path} answers`)
          : failed("drivers", `nobody listens on ${path}`, remedy),
      ),
    )),
    ...programs.map((path) =>
      existsSync(path)
        ? ok("drivers", `${path} is there`)
        : failed(
            "drivers",
            `${path} is missing`,
            "A flex driver's program must have the name of its directory's last part.",
          ),
    ),
  ];
}

export const run: Run = async (invocation) => {
  const config = withAgentsSettings(invocation);
  const unseen = (error: unknown): Finding[] => [
    failed("agent", `the root directory cannot be looked at: ${messageOf(error)}`, "Run it with sudo."),
  ];
  const checks = [machineChecks(config), await runtimeChecks(config), await agentChecks(config).catch(unseen)].flat();
  const colours = { ok: "green", warning: "yellow", failed: "red" } as const;
  if (invocation.json) printJson({ checks });
  else
    print(
      checks.flatMap(({ check, state, message, remedy }) => [
        `${paint(colours[state], state.padEnd(8))} ${check.padEnd(12)} ${plain(message)}`,
        ...(remedy ? [`${" ".repeat(22)}${remedy}`] : []),
      ]),
    );
  return checks.some(({ state }) => state === "failed") ? 1 : 0;
};
