import type { ContainerInputs } from "../../cri/configs.ts";
import type { Limiter } from "../../lib/async/limiter.ts";
import type { Machine } from "../../lib/kubernetes/machine.ts";
import type { Pod } from "../../lib/kubernetes/objects.ts";
import type { DriverReport } from "../../plugins/host/drivers.ts";
import type { Host } from "../../plugins/host/host.ts";
import type { Config } from "../config/settings.ts";
import type { LiveObjects } from "../sources/objects.ts";
import type { VolumeMonitor } from "../volumes/health/monitor.ts";
import type { Holds } from "../volumes/holds.ts";
import type { VolumeManager } from "../volumes/manager.ts";
import type { VolumeView } from "../volumes/view/view.ts";
import type { Abilities } from "./admission/needs.ts";
import type { Cgroups } from "./containers/cgroups.ts";
import type { Events } from "./events.ts";
import type { Images } from "./images/images.ts";
import type { Mode } from "./lifecycle/records.ts";
import type { Runtime } from "./runtime/runtime.ts";

/** What device plugins add to a container. */
export interface DeviceGrant
  extends Required<Pick<ContainerInputs, "mounts" | "devices" | "cdiDevices" | "annotations">> {
  environment: Map<string, string>;
}

/** What it takes to run containers. There is none with `--container-runtime-endpoint=none`. */
export interface Engine {
  runtime: Runtime;
  images: Images;
  cgroups: Cgroups;
  /** Bounds the calls that start things, so that early pods finish early. */
  starts: Limiter;
  abilities(): Abilities;
  devices: {
    grant(pod: Pod, container: string, signal: AbortSignal): Promise<DeviceGrant>;
    release(uid: string): void;
    /** A resource that the pod asks for, whose plugin the node has had and is now without. */
    awaitedBy(pod: Pod): string | undefined;
    plugins: { start(): Promise<void>; stop(): void; reports(): DriverReport[] };
  };
}

/** What the pod workers share. */
export interface PodContext {
  config: Config;
  mode: Mode;
  boot: string;
  host: Host;
  machine: Machine;
  objects: LiveObjects;
  volumes: VolumeManager;
  volumeView: VolumeView;
  holds: Holds;
  monitor: VolumeMonitor;
  engine?: Engine;
  events: Events;
  /** The variables for the cluster's services. Throws while those are not known. */
  services(pod: Pod): Map<string, string>;
}

export const cgroupDriverOf = ({ config, engine }: PodContext): Config["cgroupDriver"] =>
  engine?.runtime.info?.cgroupDriver ?? config.cgroupDriver;
