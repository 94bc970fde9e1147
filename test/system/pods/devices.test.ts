import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { loadServices, serve } from "../../csi-driver/driver.ts";
import { test } from "../../harness/fixtures.ts";
import { pod } from "../../harness/objects.ts";
import { plugWidget } from "../../harness/runtime/containers.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, until } from "../../harness/util.ts";

suite("device plugins", ["containerd"], () => {
  test("a device plugin's devices, mounts, variables and annotations reach the container, and stay its own", async ({
    live: node,
    runtime,
  }) => {
    const { v1beta1 } = loadServices(new URL("../../../agent/pods/devices/device-plugin.proto", import.meta.url));
    const directory = join(node.root, "device-plugins");
    const libraries = directoryWith({ file: "mounted" });
    const allocated = [];
    const handlers = {
      GetDevicePluginOptions: (_call, answer) => answer(null, {}),
      ListAndWatch: (call) =>
        call.write({
          devices: [
            { id: "a", health: "Healthy" },
            { id: "b", health: "Healthy" },
            { id: "c", health: "Unhealthy" },
          ],
        }),
      Allocate(
        {
          request: {
            containerRequests: [{ ids }],
          },
        },
        answer,
      ) {
        allocated.push(...ids);
        const places = {
          mounts: [{ containerPath: "/vendor", hostPath: libraries }],
          devices: [{ containerPath: "/dev/widget", hostPath: "/dev/zero", permissions: "r" }],
        };
        answer(null, {
          containerResponses: [
            { envs: { WIDGET: ids.join(), MODE: "plugin" }, annotations: { widget: "yes" }, ...places },
          ],
        });
      },
    };
    const register = async () => {
      const stop = await serve(join(directory, "widget.sock"), [[v1beta1.DevicePlugin, handlers]]);
      const client = new v1beta1.Registration(
        `unix://${directory}/kubelet.sock`,
        (await import("@grpc/grpc-js")).default.credentials.createInsecure(),
      );
      await new Promise((resolve) =>
        client.Register({ version: "v1beta1", endpoint: "widget.sock", resourceName: "vendor.test/widget" }, resolve),
      );
      return stop;
    };
    const user = (name) =>
      pod(
        name,
        {},
        { main: { env: [{ name: "MODE", value: "own" }], resources: { limits: { "vendor.test/widget": "1" } } } },
      );
    node.write("one", user("one"));
    await node.problem("OutOfvendor.test/widget");
    (await register().then(async (stop) => (await node.pod("one")) && stop))();
    expect(await runtime.exec("one", "test -c /dev/widget; echo $WIDGET $MODE $(cat /vendor/file)")).toBe(
      "a own mounted",
    );
    expect([(await runtime.running("one")).annotations.widget, node.log]).toEqual([
      "yes",
      expect.stringContaining("MODE overrides"),
    ]);

    await node.restart();
    expect(existsSync(join(directory, "widget.sock"))).toBe(false);
    const stop = await register();
    await node.run(user("two"));
    expect([await runtime.exec("two", "echo $WIDGET"), allocated]).toEqual(["b", ["a", "b"]]);
    stop();
  });

  test("a container restarts with its devices while their plugin is away", async ({ live: node, runtime }) => {
    const unplug = await plugWidget(node);
    await node.run(pod("web", {}, { main: { resources: { limits: { "vendor.test/widget": "1" } } } }));
    unplug();
    await until(async () => (await node.status()).drivers.some(({ state }) => state === "broken"));
    await runtime.cri.StopContainer({ containerId: (await runtime.running("web")).id, timeout: 0 });
    await node.pod("web", ({ state, containers }) => state === "Running" && containers[0].restarts === 1);
    expect(await runtime.exec("web", "echo $WIDGET")).toBe("a");
  });
});
