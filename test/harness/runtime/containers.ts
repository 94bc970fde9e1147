// What the tests of running containers share.
import { availableParallelism } from "node:os";
import { join } from "node:path";
import grpc from "@grpc/grpc-js";
import { loadServices, serve } from "../../csi-driver/driver.ts";

export const shell = (script) => ["sh", "-c", script];
export const mainOf = ({ containers }) => containers.find(({ name }) => name === "main") ?? {};
export const stateIs = (state) => (it) => mainOf(it).state === state;
export const idOf = async (runtime, name) => (await runtime.running(name)).id;

/** So much that no two pods with it fit on this machine. */
export const MOST_CPU = { requests: { cpu: `${availableParallelism() * 700}m` } };

/** Registers a plugin with one widget. Returns a function that stops it. */
export async function plugWidget(node) {
  const { v1beta1 } = loadServices(new URL("../../../agent/pods/devices/device-plugin.proto", import.meta.url));
  const directory = join(node.root, "device-plugins");
  const handlers = {
    GetDevicePluginOptions: (_call, answer) => answer(null, {}),
    ListAndWatch: (call) => call.write({ devices: [{ id: "a", health: "Healthy" }] }),
    Allocate: (_call, answer) => answer(null, { containerResponses: [{ envs: { WIDGET: "a" } }] }),
  };
  const stop = await serve(join(directory, "widget.sock"), [[v1beta1.DevicePlugin, handlers]]);
  const client = new v1beta1.Registration(`unix://${directory}/kubelet.sock`, grpc.credentials.createInsecure());
  const introduction = { version: "v1beta1", endpoint: "widget.sock", resourceName: "vendor.test/widget" };
  await new Promise((resolve) => client.Register(introduction, resolve));
  client.close();
  return stop;
}
