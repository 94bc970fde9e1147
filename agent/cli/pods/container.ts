import { CriClient } from "../../../cri/client.ts";
import { Observer } from "../../../cri/observer.ts";
import { NOTHING, type PodState } from "../../../cri/state.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import type { Invocation } from "../command.ts";
import { layoutOf, withAgentsSettings } from "../settings.ts";
import { fetchStatus } from "./fetch-status.ts";
import { podsNamed } from "./find-pod.ts";

export interface Target {
  client: CriClient;
  /** `namespace/name`. */
  pod: string;
  name: string;
  /** It is waiting to be restarted. */
  waiting: boolean;
  look(): Promise<PodState>;
}

/** The container that `logs` or `exec` is about: the one that is named, or else the pod's first. It needs no agent. */
export async function findContainer(invocation: Invocation): Promise<Target> {
  const config = withAgentsSettings(invocation);
  const [pod] = podsNamed(await fetchStatus(invocation), invocation);
  if (config.runtimeEndpoint === "none") throw new Error("this node runs no containers: its runtime endpoint is none");
  const names = pod.containers.map(({ name }) => name);
  const name = String(
    invocation.options.container ?? invocation.args[1] ?? pod.containers.find(({ init }) => !init)?.name ?? "",
  );
  if (names.length > 0 && !names.includes(name))
    throw new Error(
      `pod ${pod.pod} has no container "${name}".${didYouMean(name, names) || ` It has ${names.join(", ")}.`}`,
    );
  const client = new CriClient({ endpoint: config.runtimeEndpoint, timeoutMs: config.runtimeTimeoutMs });
  const observer = new Observer(client, layoutOf(config).root);
  const look = async (): Promise<PodState> => {
    const state = await observer.observe(pod.uid, NOTHING);
    if (state.containers.some((it) => it.name === name && it.state !== "created")) return state;
    const why = pod.waitingFor ? `waiting for ${pod.waitingFor}` : pod.state;
    throw new Error(
      `container "${name}" is waiting to start (the pod is ${why}). "volumelet explain ${pod.pod}" says more`,
    );
  };
  const waiting = pod.containers.some((it) => it.name === name && it.state !== "running" && it.exitCode === undefined);
  return { client, pod: pod.pod, name, waiting, look };
}
