import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import type { CriClient } from "../../../cri/client.ts";
import type { Credentials } from "../../../cri/generated/runtime/v1/Credentials.ts";
import type { SandboxConfig } from "../../../cri/generated/runtime/v1/SandboxConfig.ts";
import type { ImageUser } from "../../../cri/security.ts";
import { Limiter } from "../../../lib/async/limiter.ts";
import { ifExists, messageOf, reasonOf, VolumeError } from "../../../lib/errors.ts";
import { dataOf, type Objects, type Pod } from "../../../lib/kubernetes/objects.ts";
import { PENDING } from "../../sources/objects.ts";
import type { Tell } from "../events.ts";
import { credentialsFor } from "./credentials.ts";

/** A pull takes as long as it takes. This is only so that one that hangs is tried again some day. */
const PULL_DEADLINE_MS = 6 * 60 * 60_000;
const PROGRESS_MS = 30_000;
const REFERENCE = /^([\w.[\]:-]+\/)?[a-z0-9][a-z0-9._/-]*(:\w[\w.-]{0,127})?(@\w+:[0-9a-f]{32,})?$/;

export interface Image {
  ref: string;
  user: ImageUser;
}

export interface ImageRequest {
  image: string;
  policy: string | undefined;
  /** The Docker configs of the pod's pull secrets. */
  configs(): string[];
  sandbox: SandboxConfig;
  handler: string;
  tell: Tell;
}

/** The Docker configs in a pod's pull secrets. One that is missing is passed over, as the kubelet does. */
export function pullConfigs(pod: Pod, objects: Objects, onMissing: (name: string) => void): string[] {
  return (pod.spec.imagePullSecrets ?? []).flatMap(({ name = "" }) => {
    try {
      const data = dataOf("Secret", objects.get("Secret", name, pod.metadata.namespace) ?? {});
      const config = data.get(".dockerconfigjson") ?? data.get(".dockercfg");
      if (config) return config.toString();
    } catch (error) {
      if (reasonOf(error, "") === PENDING) throw error;
    }
    onMissing(name);
    return [];
  });
}

export class Images {
  readonly #client: CriClient;
  readonly #pulls: Limiter;
  readonly #nodeConfigs: string[];
  /** When each image was last wanted, by its id. */
  readonly lastUsed = new Map<string, number>();

  constructor(client: CriClient, root: string, parallelPulls: number) {
    this.#client = client;
    this.#pulls = new Limiter(parallelPulls);
    this.#nodeConfigs = [join(root, "config.json"), join(homedir(), ".docker/config.json")];
  }

  /** Has the image, by its pull policy. Errors carry the kubelet's reasons. */
  async ensure(request: ImageRequest, signal: AbortSignal): Promise<Image> {
    const { image, tell } = request;
    if (!REFERENCE.test(image))
      throw new VolumeError(
        "InvalidImageName",
        `Failed to apply default image tag "${image}": couldn't parse image name "${image}": invalid reference format`,
      );
    const name = /[:@][^/]*$/.test(image) ? image : `${image}:latest`;
    const policy = request.policy ?? (name.endsWith(":latest") ? "Always" : "IfNotPresent");
    const present = policy === "Always" ? undefined : await this.#find(name);
    if (present) {
      tell("Normal", "Pulled", `Container image "${image}" already present on machine`);
      return present;
    }
    if (policy === "Never")
      throw new VolumeError("ErrImageNeverPull", `Container image "${image}" is not present with pull policy of Never`);

    const configs = request.configs();
    tell("Normal", "Pulling", `Pulling image "${image}"`);
    const began = Date.now();
    // CRI says nothing of a pull's progress, so only its time can be shown.
    const progress = setInterval(
      () =>
        tell("Normal", "Pulling", `Still pulling image "${image}" after ${Math.round((Date.now() - began) / 1000)}s`),
      PROGRESS_MS,
    );
    const ref = await this.#pulls
      .run(() => this.#pull(name, configs, request, signal), signal)
      .finally(() => clearInterval(progress));
    const pulled = await this.#find(ref);
    if (!pulled) throw new VolumeError("ErrImagePull", `image "${image}" was removed right after it was pulled`);
    tell("Normal", "Pulled", `Successfully pulled image "${image}" in ${(Date.now() - began) / 1000}s`);
    return pulled;
  }

  async #find(name: string): Promise<Image | undefined> {
    const { image } = await this.#client.call("ImageStatus", { image: { image: name } });
    if (!image) return undefined;
    this.lastUsed.set(image.id, Date.now());
    return {
      ref: image.id,
      user: !image.uid && image.username ? { name: image.username } : { uid: Number(image.uid?.value ?? 0) },
    };
  }

  async #pull(
    name: string,
    configs: string[],
    { image, sandbox, handler, tell }: ImageRequest,
    signal: AbortSignal,
  ): Promise<string> {
    const all = [...configs, ...this.#nodeConfigs.flatMap((path) => ifExists(() => readFileSync(path, "utf8")) ?? [])];
    const credentials: (Credentials | undefined)[] = all.flatMap((config) => {
      try {
        return credentialsFor(name, config);
      } catch (error) {
        tell("Warning", "FailedToRetrieveImagePullSecret", `a pull secret was passed over: ${messageOf(error)}`);
        return [];
      }
    });
    const errors = new Set<string>();
    for (const auth of credentials.length > 0 ? credentials : [undefined]) {
      try {
        const request = {
          image: { image: name, userSpecifiedImage: image, runtimeHandler: handler },
          auth,
          sandboxConfig: sandbox,
        };
        return (await this.#client.call("PullImage", request, { signal, extraMs: PULL_DEADLINE_MS })).imageRef;
      } catch (error) {
        errors.add(messageOf(error));
      }
    }
    throw new VolumeError("ErrImagePull", `Failed to pull image "${image}": ${[...errors].join("; ")}`);
  }
}
