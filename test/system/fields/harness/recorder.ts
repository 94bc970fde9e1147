// Stands before a real containerd, and keeps each request that passes.
import { join } from "node:path";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { serve } from "../../../csi-driver/driver.ts";
import { IMAGE } from "../../../harness/objects.ts";
import { TOP } from "../../../harness/tools.ts";
import { directoryWith } from "../../../harness/util.ts";

const same = (bytes) => bytes;

/** An answer that does not come. */
export const hang = () => new Promise(() => {});

/** `answers` has, by method, a function that answers in containerd's place. Every pull gives the image that is there. */
export async function startRecorder(runtime, answers = {}) {
  const own = { PullImage: () => ({ imageRef: IMAGE }), ...answers };
  const client = new grpc.Client(runtime.endpoint, grpc.credentials.createInsecure());
  const calls = [];

  // Bytes go on as they came, so that a field that the .proto lacks is not lost.
  const handler = (name, method) => async (call, answer) => {
    const request = method.requestDeserialize(call.request);
    calls.push({ name, request, allowedMs: call.getDeadline() - Date.now() });
    if (own[name]) answer(null, method.responseSerialize(await own[name](request)));
    else client.makeUnaryRequest(method.path, same, same, call.request, answer);
  };
  const proto = loadSync(join(TOP, "cri/runtime.proto"), { longs: Number, enums: String, defaults: true });
  const services = ["RuntimeService", "ImageService"].map((title) => {
    const service = {};
    const handlers = {};
    for (const [name, method] of Object.entries(proto[`runtime.v1.${title}`])) {
      if (method.responseStream) continue;
      service[name] = { ...method, requestDeserialize: same, responseSerialize: same };
      handlers[name] = handler(name, method);
    }
    return [{ service }, handlers];
  });
  const socket = join(directoryWith(), "recorder.sock");
  await serve(socket, services);
  const requests = (method) => calls.filter(({ name }) => name === method).map(({ request }) => request);
  return { endpoint: `unix://${socket}`, calls, requests };
}
