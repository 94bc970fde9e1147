import type { Machine } from "../../../lib/kubernetes/machine.ts";
import { csi } from "../../../plugins/csi/csi.ts";
import type { CsiDrivers } from "../../../plugins/csi/drivers.ts";
import { emptyDir } from "../../../plugins/empty-dir.ts";
import type { FlexDrivers } from "../../../plugins/flexvolume/drivers.ts";
import { flexVolumes } from "../../../plugins/flexvolume/flexvolume.ts";
import type { Host } from "../../../plugins/host/host.ts";
import { hostPath } from "../../../plugins/host-path.ts";
import { local } from "../../../plugins/local.ts";
import { nfs } from "../../../plugins/nfs.ts";
import type { VolumePlugin } from "../../../plugins/plugin.ts";
import { projectedVolumes } from "../../../plugins/projected/projected.ts";
import { PluginRegistry } from "../../../plugins/registry.ts";
import type { Cluster } from "../../cluster/cluster.ts";
import type { Config } from "../../config/settings.ts";
import type { LiveObjects } from "../../sources/objects.ts";

interface PluginParts {
  config: Config;
  host: Host;
  machine: Machine;
  objects: LiveObjects;
  drivers: CsiDrivers;
  flex: FlexDrivers;
  cluster?: Cluster;
}

export function registerPlugins(parts: PluginParts, extra: VolumePlugin[] = []): PluginRegistry {
  const { config, host, machine, objects, drivers, flex, cluster } = parts;
  const plugins = [
    emptyDir(host, machine),
    hostPath(host),
    nfs(host),
    local(host),
    ...projectedVolumes(host, machine, cluster?.tokens),
    csi({ host, drivers, objects, cluster, republishMs: config.republishMs, nodeName: machine.name }),
    ...extra,
  ];
  return new PluginRegistry(plugins, [flexVolumes(host, flex, machine.name)]);
}
