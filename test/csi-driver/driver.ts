// A real CSI driver on loop devices. It refuses calls that break the spec's order, keeps a log, and has switches for faults.
import { mkdirSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { directoryWith } from "../harness/util.ts";
import { controllerCalls, failure, identityCalls } from "./calls.ts";
import { nodeCalls } from "./node-calls.ts";
import { NodeView } from "./view.ts";

export { failure };
export const DRIVER = "loop.csi.test";
export const USUAL = ["create", "attach", "clone", "stage", "expand", "stats", "condition"];
/**
 * What real drivers do, and an agent must put up with.
 * - `stagingState`: as ceph-csi, it mounts below the staging path, and keeps a file there that it needs to unstage.
 * - `submounts`: a volume has a second mount at `sub`, and is published with a recursive bind.
 */
export const HABITS = ["stagingState", "submounts"];
const QUESTIONS = /^(Get|Probe|Validate)|Get(Info|Capabilities|VolumeStats)$/;

/** A fault: the call does its work and then answers with an error, the first `times` that it is made. */
export function worksThenFails(status = "INTERNAL", times = Number.POSITIVE_INFINITY) {
  let left = times;
  return async (_request, proceed) => {
    const response = await proceed();
    if (left-- > 0) throw failure(status, "the work was done, and then something failed");
    return response;
  };
}

export const loadServices = (url) =>
  grpc.loadPackageDefinition(loadSync(fileURLToPath(url), { longs: Number, defaults: true }));
const { Identity, Controller, Node } = loadServices(new URL("csi.proto", import.meta.url)).csi.v1;
const { Registration } = loadServices(
  new URL("../../plugins/csi/registration.proto", import.meta.url),
).pluginregistration;

/** Serves pairs of a service and its handlers on a Unix socket. Resolves with a function that stops it. */
export async function serve(socket, services) {
  const server = new grpc.Server();
  for (const [{ service }, handlers] of services) server.addService(service, handlers);
  mkdirSync(dirname(socket), { recursive: true });
  rmSync(socket, { force: true });
  await new Promise((resolve, reject) =>
    server.bindAsync(`unix://${socket}`, grpc.ServerCredentials.createInsecure(), (error) =>
      error ? reject(error) : resolve(),
    ),
  );
  return () => server.forceShutdown();
}

export class LoopDriver {
  /** Every call: `{ method, request, node, status }`. */
  calls = [];
  /** Calls that broke the spec's order, or overlapped on one volume. */
  violations = [];
  /** By method: `(request, proceed) => response`, in place of the call itself. */
  faults = {};
  /** False in a cluster, where the node and the controllers call independently of each other. */
  oneCaller = true;
  volumes = new Map();
  nodes = new Set();
  serial = 0;
  #busy = new Map();

  constructor({ name = DRIVER, can = USUAL, habits = [], directory = directoryWith() } = {}) {
    const unknown = habits.find((habit) => !HABITS.includes(habit));
    if (unknown) throw new Error(`there is no habit "${unknown}"; there are ${HABITS.join(" and ")}`);
    this.name = name;
    this.can = new Set(can);
    this.habits = new Set(habits);
    this.directory = directory;
    this.controller = this.#watched(controllerCalls(this));
  }

  addVolume(id, size = 16 << 20, name = id) {
    const image = join(this.directory, `${id}.img`);
    writeFileSync(image, "");
    truncateSync(image, size);
    this.volumes.set(id, { id, name, size, image, targets: new Set() });
    return this.volumes.get(id);
  }

  /** The calls that changed something and succeeded, without "Volume" in their names. */
  get log() {
    return this.calls
      .filter(({ method, status }) => !QUESTIONS.test(method) && status === "OK")
      .map(({ method }) => method.replace("Volume", ""));
  }

  requests(method) {
    return this.calls.filter((call) => call.method === method).map(({ request }) => request);
  }

  #watched(calls, node) {
    const watch =
      (method, handler) =>
      async (request, isAbandoned = () => false) => {
        const call = { method, request, node };
        const key = request.volumeId || request.name;
        this.calls.push(call);
        const earlier = key && this.#busy.get(key);
        // A caller that has given up on a call cannot know that it still runs, so that is no fault of its.
        if (earlier && !earlier.isAbandoned() && (this.oneCaller || earlier.node === node))
          this.violations.push(`${method} during ${earlier.method} on ${key}`);
        try {
          if (earlier) throw failure("ABORTED", `${earlier.method} is under way for ${key}`);
          this.#busy.set(key, { method, node, isAbandoned });
          const proceed = async () => handler(request);
          const response = await Promise.resolve()
            .then(() => (this.faults[method] ?? proceed)(request, proceed))
            .finally(() => this.#busy.delete(key));
          call.status = "OK";
          return response ?? {};
        } catch (error) {
          call.status = grpc.status[error.code] ?? "UNKNOWN";
          if (error.violation) this.violations.push(`${method} on ${key}: ${error.details}`);
          throw error;
        }
      };
    return Object.fromEntries(Object.entries(calls).map(([method, handler]) => [method, watch(method, handler)]));
  }

  /**
   * Serves all three services for one node. Resolves with a function that stops it. `pid` is a process in the node's
   * mount namespace, if that is not this one.
   */
  listen(socket = join(this.directory, "csi.sock"), { nodeId = "node-1", pid, view = new NodeView(pid) } = {}) {
    this.socket = socket;
    this.nodes.add(nodeId);
    const overGrpc = (calls) =>
      Object.fromEntries(
        Object.entries(calls).map(([method, handler]) => [
          method,
          (call, answer) =>
            handler(call.request, () => call.cancelled).then(
              (response) => answer(null, response),
              (error) => answer(typeof error.code === "number" ? error : failure("UNKNOWN", error.message)),
            ),
        ]),
      );
    return serve(socket, [
      [Identity, overGrpc(this.#watched(identityCalls(this)))],
      [Controller, overGrpc(this.controller)],
      [Node, overGrpc(this.#watched(nodeCalls(this, nodeId, view), nodeId))],
    ]);
  }

  /** Plays the node-driver-registrar. Resolves with what the node has told it so far, and a function that stops it. */
  async register(root, { socket = this.socket, type = "CSIPlugin", versions = ["1.0.0"] } = {}) {
    const told = [];
    const path = join(root, "plugins_registry", `${this.name}-reg.sock`);
    const handlers = {
      GetInfo: (_call, answer) =>
        answer(null, { type, name: this.name, endpoint: socket, supportedVersions: versions }),
      NotifyRegistrationStatus: ({ request }, answer) => {
        told.push(request);
        answer(null, {});
      },
    };
    return { told, path, stop: await serve(path, [[Registration, handlers]]) };
  }
}
