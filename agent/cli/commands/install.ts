import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { Run } from "../command.ts";
import { print } from "../views/output.ts";

/** In a unit file, `%` and `$` are special even inside quotes. */
const quoted = (path: string): string => JSON.stringify(path).replace(/[%$]/g, "$&$&");

export const run: Run = async ({ options }) => {
  const main = realpathSync(process.argv[1] ?? "");
  const template = (name: string): string => readFileSync(join(dirname(main), "../systemd", name), "utf8");
  if (!existsSync(join(dirname(main), "../systemd")))
    throw new Error('the Debian package has set the service up already; see "systemctl status volumelet"');
  const unit = template("volumelet.service")
    .replace("/usr/bin/volumelet", () => `${quoted(process.execPath)} ${quoted(main)}`)
    .replace(/^Documentation=.*\n/m, "");
  const files = [
    { path: "/etc/systemd/system/volumelet.service", text: unit, replace: true },
    { path: "/etc/volumelet/config.yaml", text: template("config.yaml"), replace: false },
    { path: "/etc/default/volumelet", text: template("volumelet.env"), replace: false },
  ];
  const dryRun = !!options["dry-run"];
  if (!dryRun && process.getuid?.() !== 0)
    throw new Error('"install" needs root, to write under /etc. Run it with sudo');
  if (!dryRun && !existsSync("/run/systemd/system"))
    throw new Error('this machine is not running systemd. Start "volumelet run" from its own init system');

  for (const { path, text, replace } of files) {
    const keep = !replace && existsSync(path);
    print([`${keep ? "keep" : "write"} ${path}`]);
    if (keep || dryRun) continue;
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
  if (!dryRun) mkdirSync("/etc/volumelet/manifests", { recursive: true });
  for (const args of [["daemon-reload"], ["enable", "volumelet"], ["restart", "volumelet"]]) {
    print([`systemctl ${args.join(" ")}`]);
    if (!dryRun && spawnSync("systemctl", args, { stdio: "inherit" }).status !== 0)
      throw new Error('the service did not start; see "journalctl -u volumelet"');
  }
  print(['Manifests go in /etc/volumelet/manifests. "volumelet doctor" checks the node.']);
  return 0;
};
