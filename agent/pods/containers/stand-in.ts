/** What takes the place of a pod's containers when there is no runtime. To start is to work out their mounts. */
import type { V1Container, V1PodStatus } from "@kubernetes/client-node";
import { NOTHING } from "../../../cri/state.ts";
import { allContainers, type Pod } from "../../../lib/kubernetes/objects.ts";
import type { PodContext } from "../context.ts";
import { type ContainerMount, prepareMounts } from "../mounts/mounts.ts";
import type { StatusInputs } from "../status/status.ts";
import { environmentOf } from "./environment.ts";

export class StandIn {
  readonly state = NOTHING;
  readonly mayRun = false;
  readonly alarm = Number.POSITIVE_INFINITY;
  /** What each container would get. Unset until the pod has started. */
  mounts: Map<string, ContainerMount[]> | undefined;
  readonly #context: PodContext;

  constructor(context: PodContext) {
    this.#context = context;
  }

  get hasActions(): boolean {
    return !this.mounts;
  }

  haveSucceeded(): boolean {
    return !!this.mounts;
  }

  status(_pod: Pod, { ending }: Pick<StatusInputs, "ending">): V1PodStatus {
    if (ending) return { phase: ending.phase };
    return { phase: this.mounts ? "Running" : "Pending" };
  }

  async start(pod: Pod): Promise<void> {
    const mounts = new Map<string, ContainerMount[]>();
    for (const container of allContainers(pod)) {
      const environment = this.#variablesFor(pod, container);
      const volumes = this.#context.volumes.mountedVolumes(pod.metadata.uid);
      mounts.set(container.name, await prepareMounts(this.#context.host, container, { pod, volumes, environment }));
    }
    this.mounts = mounts;
  }

  reset(): void {
    this.mounts = undefined;
  }

  /** Only a subPathExpr needs them, so a variable that cannot be had holds up nothing else. */
  #variablesFor(pod: Pod, container: V1Container): Map<string, string> {
    const { objects, machine, services } = this.#context;
    if (!container.volumeMounts?.some((mount) => mount.subPathExpr)) return new Map();
    return environmentOf(pod, container, { objects, node: machine, podAddresses: [], services: services(pod) });
  }
}
