import { join } from "node:path";
import { pod } from "../objects.ts";
import { TOP } from "../tools.ts";
import { put, read } from "../util.ts";

/** The attachable example driver. */
export const LOOP_FLEX = join(TOP, "fixtures/flex/example~loop/loop");

export const SUCCEED = `echo '{"status":"Success"}'`;
export const FAIL = `echo '{"status":"Failure","message":"no"}'; exit 1`;
export const PLAIN = `init) echo '{"status":"Success","capabilities":{"attach":false}}';;`;

/** Installs the driver `vendor/name` from the cases of a shell `case`. Returns a function that gives its calls. */
export function installFlex(node, driver, cases) {
  const [vendor, name] = driver.split("/");
  const log = join(node.directory, `${name}.calls`);
  const script = `#!/bin/sh\n(IFS='|'; printf '%s\\n' "$*") >> ${log}\ncase "$1" in\n${cases}\n*) echo '{"status":"Not supported"}'; exit 1;;\nesac\n`;
  put(join(node.drivers, `${vendor}~${name}`, name), script, 0o755);
  return () =>
    read(log)
      .trim()
      .split("\n")
      .map((line) => line.split("|"));
}

/** A pod that has a flexVolume at /data. */
export const flexUser = (name, driver, options) => pod(name, { data: { flexVolume: { driver, options } } });
