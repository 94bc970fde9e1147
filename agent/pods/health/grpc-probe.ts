import { Client, credentials } from "@grpc/grpc-js";
import type { MethodDefinition } from "@grpc/proto-loader";
import { loadProto } from "../../../lib/grpc.ts";
import type { Request } from "./generated/grpc/health/v1/Request.ts";
import type { Response__Output } from "./generated/grpc/health/v1/Response.ts";

const definitions = loadProto(new URL("./health.proto", import.meta.url));
const { Check } = definitions["grpc.health.v1.Health"] as unknown as {
  Check: MethodDefinition<Request, Response__Output>;
};

export async function grpcCheck(address: string, service: string, seconds: number): Promise<void> {
  const client = new Client(address, credentials.createInsecure(), {
    "grpc.enable_http_proxy": 0,
    "grpc.use_local_subchannel_pool": 1,
  });
  const answer = await new Promise<Response__Output | undefined>((resolve, reject) => {
    const options = { deadline: Date.now() + seconds * 1000 };
    client.makeUnaryRequest(
      Check.path,
      Check.requestSerialize,
      Check.responseDeserialize,
      { service },
      options,
      (error, response) => (error ? reject(error) : resolve(response)),
    );
  }).finally(() => client.close());
  if (answer?.status !== "SERVING") throw new Error(`the service is ${answer?.status}`);
}
