/** Logs, exec, attach and port-forward. The last three are the runtime's own streams, passed through. */
import { once } from "node:events";
import type { IncomingMessage, ServerResponse } from "node:http";
import { connect } from "node:net";
import type { Duplex } from "node:stream";
import { pipeline } from "node:stream/promises";
import { readLog } from "../../cri/log-file.ts";
import type { ContainerState, PodState } from "../../cri/state.ts";
import type { Agent } from "../node/agent.ts";
import type { Runtime } from "../pods/runtime/runtime.ts";
import { HttpError, isOn } from "./http.ts";
import { logRangeOf } from "./log-range.ts";

async function podAt(url: URL, { pods, engine }: Agent): Promise<{ runtime: Runtime; uid: string; state: PodState }> {
  const [, , namespace = "", name = ""] = url.pathname.split("/");
  const worker = pods.find(namespace, name);
  if (!worker) throw new HttpError(404, `pod "${name}" does not exist on this node`);
  if (!engine) throw new HttpError(400, "this node runs no containers");
  return { runtime: engine.runtime, uid: worker.uid, state: await engine.runtime.observe(worker.uid) };
}

/** A container's latest run, or the one before it. While it waits to be restarted, its latest run is also its previous. */
export function runOf(
  state: PodState,
  name: string,
  { previous, waiting }: { previous: boolean; waiting?: boolean },
): ContainerState {
  const [latest, earlier] = state.containers.filter((it) => it.name === name && it.state !== "created");
  const run = previous && !(waiting && latest?.state === "exited") ? earlier : latest;
  if (run) return run;
  throw new HttpError(
    400,
    previous && latest
      ? `previous terminated container "${name}" not found`
      : `container "${name}" is waiting to start, or is not in this pod`,
  );
}

export async function serveLogs(agent: Agent, url: URL, response: ServerResponse): Promise<undefined> {
  const range = logRangeOf(url);
  const { runtime, uid, state } = await podAt(url, agent);
  const name = url.pathname.split("/")[4] ?? "";
  const { id, logPath } = runOf(state, name, {
    previous: isOn(url, "previous"),
    waiting: !!agent.pods.worker(uid)?.containers?.waiting(name),
  });
  const closed = new AbortController();
  const isRunning = (): boolean =>
    !!runtime.stateOf(uid)?.containers.some((it) => it.id === id && it.state === "running");
  response
    .on("close", () => closed.abort())
    .writeHead(200, { "content-type": "text/plain" })
    .flushHeaders();
  const lines = readLog(logPath, {
    ...range,
    timestamps: isOn(url, "timestamps"),
    follow: isOn(url, "follow") ? isRunning : undefined,
    signal: closed.signal,
  });
  await pipeline(lines, response);
}

async function streamUrl(agent: Agent, url: URL): Promise<string> {
  const { runtime, state } = await podAt(url, agent);
  const { client } = runtime;
  const [, kind, ...rest] = url.pathname.split("/");
  if (kind === "portForward") {
    const port = url.searchParams.getAll("port").flatMap((it) => it.split(",").map(Number));
    return (await client.call("PortForward", { podSandboxId: state.sandboxes[0]?.id, port })).url;
  }
  const containerId = runOf(state, rest.at(-1) ?? "", { previous: false }).id;
  const tty = isOn(url, "tty");
  const streams = {
    containerId,
    tty,
    stdin: isOn(url, "input"),
    stdout: isOn(url, "output"),
    stderr: isOn(url, "error") && !tty,
  };
  if (kind !== "exec") return (await client.call("Attach", streams)).url;
  return (await client.call("Exec", { ...streams, cmd: url.searchParams.getAll("command") })).url;
}

/** Hands a request to upgrade, to SPDY or to a WebSocket, on to the runtime's streaming server. */
export async function passStream(
  agent: Agent,
  url: URL,
  request: IncomingMessage,
  client: Duplex,
  head: Buffer,
): Promise<void> {
  if (!/^\/(exec|attach|portForward)\//.test(url.pathname)) throw new HttpError(404, "404 page not found");
  const target = new URL(await streamUrl(agent, url));
  const server = connect({ host: target.hostname.replace(/^\[|\]$/g, ""), port: Number(target.port), noDelay: true });
  await once(server, "connect");
  const headers = Object.entries(request.headersDistinct).filter(
    ([name]) => name !== "host" && name !== "authorization",
  );
  const lines = headers.flatMap(([name, values = []]) => values.map((value) => `${name}: ${value}`));
  server.write(
    [`${request.method} ${target.pathname}${target.search} HTTP/1.1`, `host: ${target.host}`, ...lines, "", ""].join(
      "\r\n",
    ),
  );
  server.write(head);
  await Promise.allSettled([pipeline(client, server), pipeline(server, client)]);
}
