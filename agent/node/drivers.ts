import { Registrations } from "../../plugins/csi/registration.ts";
import type { DriverReport } from "../../plugins/host/drivers.ts";
import type { NodeParts } from "./assembly/parts.ts";
import type { Role, RunningNode } from "./modes/role.ts";

/** Finds the drivers, and follows them until `signal` aborts. Resolves when each has had its chance to answer. */
export async function startDrivers(
  { config, host, drivers, flex }: NodeParts,
  signal: AbortSignal,
  announce: Role["announce"] = async () => {},
): Promise<void> {
  await Promise.all([
    flex.watch(signal),
    new Registrations(drivers, announce).watch(host.layout.pluginRegistry, signal),
    ...config.csiEndpoints.map((endpoint) => drivers.keep(endpoint.replace("unix://", ""), signal)),
  ]);
}

export function driverReports({ drivers, flex, engine }: RunningNode): DriverReport[] {
  return [...drivers.reports(), ...flex.reports(), ...(engine?.devices.plugins.reports() ?? [])];
}

/** Whatever has waited for a driver is tried again at once. */
export function followDrivers(node: RunningNode, role: Role): void {
  const { reporter, populator, pods } = node;
  node.onDriverChange(() => {
    reporter.drivers(driverReports(node));
    populator.driversChanged();
    role.driversChanged();
    pods.readmit();
    pods.retryAll();
  });
}
