import { mkdirSync, readdirSync, unlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { Server, ServerCredentials, type ServerUnaryCall, type sendUnaryData, status } from "@grpc/grpc-js";
import type { ServiceDefinition } from "@grpc/proto-loader";
import { Connection, loadProto } from "../../../lib/grpc.ts";
import { socketPath } from "../../../lib/socket-path.ts";
import type { DriverReport } from "../../../plugins/host/drivers.ts";
import { isQualifiedName } from "../../../plugins/registry.ts";
import type { DevicePluginDefinition } from "./generated/v1beta1/DevicePlugin.ts";
import type { Introduction__Output } from "./generated/v1beta1/Introduction.ts";
import type { Inventory__Output } from "./generated/v1beta1/Inventory.ts";

export interface DevicePlugin {
  socket: string;
  /** Unset once the plugin has gone. */
  connection?: Connection<DevicePluginDefinition>;
  /** Whether each device is healthy, by its id. */
  devices: Map<string, boolean>;
  /** It has listed its devices. Until then it is not known to have none. */
  listed?: boolean;
  /** Unset until it has been asked. */
  preStartRequired?: boolean;
}

/** Why a registration is refused, if it is. */
function flawOf({ version, resourceName: name }: Introduction__Output): string | undefined {
  if (version !== "v1beta1") return `the version "${version}" is not v1beta1`;
  const isVendors = isQualifiedName(name) && name.includes("/") && !/(^|\.)kubernetes\.io\//.test(name);
  return isVendors ? undefined : `"${name}" is not a name such as vendor.example/device`;
}

/** Takes registrations on `kubelet.sock`, and follows each plugin's list of devices. */
export class DevicePlugins {
  readonly byResource = new Map<string, DevicePlugin>();
  readonly #directory: string;
  readonly #onChange: () => void;
  readonly #proto = loadProto(new URL("./device-plugin.proto", import.meta.url));
  readonly #server = new Server({ "grpc.enable_channelz": 0 });

  constructor(directory: string, onChange: () => void) {
    this.#directory = directory;
    this.#onChange = onChange;
  }

  async start(): Promise<void> {
    mkdirSync(this.#directory, { recursive: true, mode: 0o750 });
    // Losing its socket is how a plugin learns that it must register again.
    for (const entry of readdirSync(this.#directory, { withFileTypes: true }))
      if (entry.isSocket()) unlinkSync(join(this.#directory, entry.name));
    const Register = (
      { request }: ServerUnaryCall<Introduction__Output, object>,
      answer: sendUnaryData<object>,
    ): void => {
      const { resourceName, endpoint } = request;
      const details = flawOf(request);
      answer(details ? { code: status.INVALID_ARGUMENT, details } : null, {});
      if (!details) this.#follow(resourceName, join(this.#directory, basename(endpoint)));
    };
    this.#server.addService(this.#proto["v1beta1.Registration"] as ServiceDefinition, { Register });
    const { path } = socketPath(join(this.#directory, "kubelet.sock"));
    await new Promise((resolve, reject) =>
      this.#server.bindAsync(`unix://${path}`, ServerCredentials.createInsecure(), (error) =>
        error ? reject(error) : resolve(undefined),
      ),
    );
  }

  #follow(resource: string, socket: string): void {
    const connection = new Connection<DevicePluginDefinition>(socket, this.#proto);
    const plugin: DevicePlugin = { socket, connection, devices: new Map() };
    this.byResource.set(resource, plugin);
    connection
      .stream("ListAndWatch", {})
      .on("data", ({ devices }: Inventory__Output) => {
        plugin.devices = new Map(devices.map(({ id, health }) => [id, health === "Healthy"]));
        plugin.listed = true;
        this.#onChange();
      })
      .on("error", () => {})
      .on("status", () => {
        connection.close();
        plugin.connection = undefined;
        for (const id of plugin.devices.keys()) plugin.devices.set(id, false);
        this.#onChange();
      });
  }

  stop(): void {
    this.#server.forceShutdown();
  }

  reports(): DriverReport[] {
    return [...this.byResource].map(([name, { socket, connection, devices }]) => ({
      name,
      type: "device",
      path: socket,
      state: connection ? "ready" : "broken",
      capabilities: [`${[...devices.values()].filter(Boolean).length}/${devices.size} healthy`],
      message: connection ? undefined : "it has stopped listing its devices",
    }));
  }
}
