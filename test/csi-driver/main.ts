// Runs the test driver by itself, as root: node --import tsx test/csi-driver/main.ts SOCKET [HABIT...]
import { rmSync } from "node:fs";
import { resolve } from "node:path";
import { LoopDriver } from "./driver.ts";

const driver = new LoopDriver({ habits: process.argv.slice(3) });
const stop = await driver.listen(resolve(process.argv[2] ?? "csi.sock"));
console.log(`${driver.name} listens on ${driver.socket}, and keeps its volumes in ${driver.directory}`);
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    stop();
    if (driver.volumes.size === 0) rmSync(driver.directory, { recursive: true });
  });
}
