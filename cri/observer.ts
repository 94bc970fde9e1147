import type { CriClient, Response } from "./client.ts";
import { unlessGone } from "./error.ts";
import { ANNOTATION, POD_UID } from "./labels.ts";
import { Provenance } from "./provenance.ts";
import type { ContainerState, PodState, SandboxState } from "./state.ts";

type ListedSandbox = Response<"ListPodSandbox">["items"][number];
type ListedContainer = Response<"ListContainers">["containers"][number];

/** A pod's sandboxes and containers, as one list call gives them. */
export interface Listing {
  sandboxes: ListedSandbox[];
  containers: ListedContainer[];
  /** This agent made one of the sandboxes. */
  own: boolean;
}

/** A sandbox that has just been started, or a container in one. */
export interface Newcomer {
  sandboxId: string;
  containerId?: string;
}

const STATES = {
  CONTAINER_CREATED: "created",
  CONTAINER_RUNNING: "running",
  CONTAINER_EXITED: "exited",
  CONTAINER_UNKNOWN: "unknown",
} as const;
const milliseconds = (nanoseconds: string): number => Math.max(Number(nanoseconds) / 1e6, 0);
const newestFirst = (a: { attempt: number; createdAt: number }, b: typeof a): number =>
  b.attempt - a.attempt || b.createdAt - a.createdAt;

/** containerd and CRI-O both give the process id in a verbose status. */
function pidIn(info: Record<string, string>): number | undefined {
  return Number(/"pid":\s*(\d+)/.exec(info.info ?? "")?.[1]) || undefined;
}

/** Equal for a listing and a state that show the same sandboxes and containers in the same states. */
export function fingerprint(of: Listing | PodState): string {
  const sandboxes = of.sandboxes.map((it) => `${it.id} ${"ready" in it ? it.ready : it.state === "SANDBOX_READY"}`);
  const containers = of.containers.map((it) => `${it.id} ${"attempt" in it ? it.state : STATES[it.state]}`);
  return [...sandboxes, ...containers].sort().join();
}

/** The static pods that a kubelet has started, by UID. Of several with one name, the newest comes last. */
export function kubeletStaticPods(pods: Map<string, Listing>): Map<string, { name: string; namespace: string }> {
  const sandboxes = [...pods.values()].flatMap(({ sandboxes: all, own }) => (own ? [] : all));
  const statics = sandboxes.filter(({ annotations }) =>
    /^(file|http)$/.test(annotations["kubernetes.io/config.source"] ?? ""),
  );
  return new Map(
    statics
      .sort((a, b) => Number(a.createdAt) - Number(b.createdAt))
      .flatMap(({ metadata }) => (metadata ? [[metadata.uid, metadata]] : [])),
  );
}

/** Reads pods' states from the runtime. An error is thrown, and never turned into an empty state. */
export class Observer {
  readonly #client: CriClient;
  readonly #provenance: Provenance;

  constructor(client: CriClient, root: string) {
    this.#client = client;
    this.#provenance = new Provenance(root);
  }

  /** By pod UID: of one pod, or of all. What an agent with another root directory made is left out. */
  async list(uid?: string): Promise<Map<string, Listing>> {
    const filter = uid === undefined ? undefined : { labelSelector: { [POD_UID]: uid } };
    const [{ items }, { containers }] = await Promise.all([
      this.#client.call("ListPodSandbox", { filter }),
      this.#client.call("ListContainers", { filter }),
    ]);
    const pods = new Map<string, Listing>();
    const bySandbox = new Map<string, Listing>();
    for (const sandbox of items) {
      const root = sandbox.annotations[ANNOTATION.root];
      const runs = (): boolean =>
        sandbox.state === "SANDBOX_READY" ||
        containers.some((it) => it.podSandboxId === sandbox.id && it.state !== "CONTAINER_EXITED");
      if (!sandbox.metadata) continue;
      if (root !== undefined && !this.#provenance.isOurs({ id: sandbox.id, uid: sandbox.metadata.uid, root, runs }))
        continue;
      const listing = pods.get(sandbox.metadata.uid) ?? { sandboxes: [], containers: [], own: false };
      listing.sandboxes.push(sandbox);
      listing.own ||= root !== undefined;
      pods.set(sandbox.metadata.uid, listing);
      bySandbox.set(sandbox.id, listing);
    }
    for (const container of containers) bySandbox.get(container.podSandboxId)?.containers.push(container);
    return pods;
  }

  /** The state of one pod. Details are asked for only where they may differ from `known`. */
  async observe(uid: string, known: PodState, listed?: Listing): Promise<PodState> {
    const listing = listed ?? (await this.list(uid)).get(uid);
    const [sandboxes, containers] = await Promise.all([
      Promise.all((listing?.sandboxes ?? []).map((it) => this.#listedSandbox(it, known).catch(unlessGone))),
      Promise.all((listing?.containers ?? []).map((it) => this.#container(it, known).catch(unlessGone))),
    ]);
    return {
      sandboxes: sandboxes.filter((it) => it !== undefined).sort(newestFirst),
      containers: containers.filter((it) => it !== undefined).sort(newestFirst),
    };
  }

  /** `known`, with a sandbox or a container that has just been started. That takes one call, and no list. */
  async including(known: PodState, { sandboxId, containerId }: Newcomer): Promise<PodState> {
    const beside = <T extends Parameters<typeof newestFirst>[0] & { id: string }>(others: T[], added: T): T[] =>
      [added, ...others.filter(({ id }) => id !== added.id)].sort(newestFirst);
    if (containerId === undefined)
      return { ...known, sandboxes: beside(known.sandboxes, await this.#sandbox(sandboxId)) };
    const container = await this.#container(
      { id: containerId, podSandboxId: sandboxId, state: "CONTAINER_RUNNING" },
      known,
    );
    return { ...known, containers: beside(known.containers, container) };
  }

  async #listedSandbox({ id, state }: ListedSandbox, known: PodState): Promise<SandboxState> {
    const ready = state === "SANDBOX_READY";
    const old = known.sandboxes.find((it) => it.id === id);
    // A sandbox that has stopped no longer tells the address that it had.
    return old && (old.ready || !ready) ? { ...old, ready } : this.#sandbox(id);
  }

  async #sandbox(id: string): Promise<SandboxState> {
    const { status, info } = await this.#client.call("PodSandboxStatus", { id, verbose: true });
    if (!status) throw new Error(`the runtime gave no status for sandbox ${id}`);
    const { name = "", namespace = "", attempt = 0 } = status.metadata ?? {};
    const addresses = [status.network?.ip ?? "", ...(status.network?.additionalIps ?? []).map(({ ip }) => ip)].filter(
      Boolean,
    );
    const hostNetwork = status.linux?.namespaces?.options?.network === "NODE";
    return {
      id,
      name,
      namespace,
      attempt,
      ready: status.state === "SANDBOX_READY",
      addresses,
      hostNetwork,
      createdAt: milliseconds(status.createdAt),
      pid: pidIn(info),
    };
  }

  async #container(
    { id, podSandboxId, state }: Pick<ListedContainer, "id" | "podSandboxId" | "state">,
    known: PodState,
  ): Promise<ContainerState> {
    const old = known.containers.find((it) => it.id === id);
    if (old?.state === STATES[state]) return old;
    const { status, info } = await this.#client.call("ContainerStatus", { id, verbose: state === "CONTAINER_RUNNING" });
    if (!status) throw new Error(`the runtime gave no status for container ${id}`);
    const { exitCode, reason, message, imageRef, annotations, logPath } = status;
    const messages = status.mounts.find((mount) => mount.containerPath === annotations[ANNOTATION.messagePath]);
    return {
      id,
      exitCode,
      reason,
      message,
      imageRef,
      annotations,
      logPath,
      sandboxId: podSandboxId,
      name: status.metadata?.name ?? "",
      attempt: status.metadata?.attempt ?? 0,
      state: STATES[status.state],
      createdAt: milliseconds(status.createdAt),
      startedAt: milliseconds(status.startedAt),
      finishedAt: milliseconds(status.finishedAt),
      image: status.image?.image ?? "",
      messageFile: messages && this.#provenance.messageFile(messages.hostPath),
      pid: pidIn(info),
    };
  }
}
