import { messageOf } from "../../../lib/errors.ts";
import type { Config } from "../../config/settings.ts";
import { type Finding, failed, ok } from "./finding.ts";

export async function runtimeChecks({ runtimeEndpoint: endpoint }: Config): Promise<Finding[]> {
  if (endpoint === "none") return [ok("runtime", "none, so no containers are run")];
  const client = new (await import("../../../cri/client.ts")).CriClient({ endpoint, timeoutMs: 3000 });
  try {
    const [version, { status }] = await Promise.all([client.call("Version", {}), client.call("Status", {})]);
    const network = status?.conditions.find(({ type }) => type === "NetworkReady");
    const cniRemedy =
      "Install the CNI plugins (containernetworking-plugins), and put a network's config in /etc/cni/net.d.";
    return [
      ok("runtime", `${version.runtimeName} ${version.runtimeVersion}, CRI ${version.runtimeApiVersion}`),
      network?.status
        ? ok("cni", "the pod network is ready")
        : failed("cni", `only pods on the host's network can run: ${network?.message}`, cniRemedy),
    ];
  } catch (error) {
    const old = (error as { status?: string }).status === "UNIMPLEMENTED";
    const remedy = old
      ? 'It needs CRI v1: containerd 1.6 or later, without "cri" in disabled_plugins.'
      : "Start containerd, or give its socket with --container-runtime-endpoint.";
    return [failed("runtime", messageOf(error), remedy)];
  } finally {
    client.close();
  }
}
