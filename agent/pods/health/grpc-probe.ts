import { Channel, loadProto } from "../../../lib/grpc.ts";
import type { HealthDefinition } from "./generated/grpc/health/v1/Health.ts";

const proto = loadProto(new URL("./health.proto", import.meta.url));

export async function grpcCheck(address: string, service: string, seconds: number): Promise<void> {
  const channel = new Channel<HealthDefinition>(address, proto, { "grpc.use_local_subchannel_pool": 1 });
  const answer = await channel.call("Check", { service }, { timeoutMs: seconds * 1000 }).finally(() => channel.close());
  if (answer.status !== "SERVING") throw new Error(`the service is ${answer.status}`);
}
