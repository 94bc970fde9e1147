import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, failure } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { csiPair } from "../../harness/objects.ts";
import { user } from "../../harness/storage/csi.ts";
import { suite } from "../../harness/suite.ts";
import { run, until } from "../../harness/util.ts";

suite("registration", ["loop"], () => {
  test("a driver comes, fails NodeGetInfo once, restarts, and goes", async ({ node, driver }) => {
    node.write("web", csiPair(driver, "disk"), user("web"));
    expect((await node.problem("DriverNotRegistered")).message).toContain("--csi-endpoint");

    driver.faults.NodeGetInfo = () => {
      driver.faults = {};
      throw failure("INTERNAL", "not yet");
    };
    const registrar = await driver.register(node.root);
    const web = await node.pod("web");
    expect(registrar.told).toMatchObject([
      { pluginRegistered: false, error: expect.stringContaining("not yet") },
      { pluginRegistered: true },
    ]);

    driver.stop();
    node.remove("web");
    await node.problem("DriverBroken");
    driver.stop = await driver.listen();
    await until(() => !existsSync(web.directory));
    await node.clean();

    registrar.stop();
    rmSync(registrar.path, { force: true });
    await until(async () => (await node.status()).drivers.length === 0);
  });

  test("a dead socket is reported, and a live one in its place is registered", async ({ node, driver }) => {
    const path = join(node.root, "plugins_registry", `${DRIVER}-reg.sock`);
    await run(process.execPath, [
      "-e",
      `net.createServer().listen(${JSON.stringify(path)}, () => process.kill(process.pid, "SIGKILL"))`,
    ]);
    expect((await node.problem("DriverBroken")).message).toContain("nobody listens");
    const { told, stop } = await driver.register(node.root);
    await until(async () => (await node.status()).problems.length === 0 && told[0]?.pluginRegistered);
    stop();
  });

  test("a driver of another CSI version is told why it is refused", async ({ node, driver }) => {
    const { told, stop } = await driver.register(node.root, { versions: ["0.3.0"] });
    expect(await until(() => told[0])).toMatchObject({
      pluginRegistered: false,
      error: expect.stringContaining("version 1 is needed"),
    });
    stop();
  });
});
