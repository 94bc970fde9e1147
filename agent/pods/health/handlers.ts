/** The actions of probes and hooks. Each resolves if it passed, and throws what went wrong if not. */
import type { IncomingMessage } from "node:http";
import { connect, isIPv6 } from "node:net";
import type { V1ContainerPort, V1HTTPGetAction, V1LifecycleHandler, V1Probe } from "@kubernetes/client-node";
import type { CriClient } from "../../../cri/client.ts";
import { RuntimeError } from "../../../cri/error.ts";
import { pause, withDeadline } from "../../../lib/async/clock.ts";
import { KUBERNETES_VERSION } from "../../../lib/version.ts";
import { dialFailure, getFailure } from "./probe-words.ts";

export interface Target {
  client: CriClient;
  containerId: string;
  address: string;
  ports: V1ContainerPort[];
}

/** The action could not be carried out, which says nothing about the container. */
export class Inconclusive extends Error {}

const MAX_REDIRECTS = 10;
/** How much of a command's output goes into an event. */
const MAX_OUTPUT = 1024;

const bracketed = (host: string): string => (isIPv6(host) ? `[${host}]` : host);

function portOf(port: number | string, { ports }: Target): number {
  const number = ports.find(({ name }) => name === port)?.containerPort ?? Number(port);
  if (!(number > 0 && number < 65536)) throw new Inconclusive(`the container has no port "${port}"`);
  return number;
}

async function exec(
  cmd: string[],
  { client, containerId }: Target,
  seconds: number,
  signal: AbortSignal,
): Promise<void> {
  const { stdout, stderr, exitCode } = await client
    .call("ExecSync", { containerId, cmd, timeout: seconds }, { signal, extraMs: seconds ? seconds * 1000 : 2 ** 30 })
    .catch((error: Error) => {
      const timedOut = error instanceof RuntimeError && error.status === "DEADLINE_EXCEEDED";
      throw timedOut
        ? new Error(`command timed out: "${cmd.join(" ")}" timed out after ${seconds}s`)
        : new Inconclusive(error.message);
    });
  if (exitCode !== 0)
    throw new Error(`${stdout}${stderr}`.trim().slice(0, MAX_OUTPUT) || `the command exited with ${exitCode}`);
}

interface HttpAnswer {
  status: number;
  /** Read only for a redirect that was not followed. */
  body?: string;
}

/** As much as there is by the deadline: the status has been heard, and stands. */
async function startOfBody(response: IncomingMessage): Promise<string> {
  let body = "";
  try {
    for await (const chunk of response) {
      body += chunk;
      if (body.length >= MAX_OUTPUT) break;
    }
  } catch {
    response.destroy();
  }
  return body.slice(0, MAX_OUTPUT);
}

function headersOf(action: V1HTTPGetAction, agent: string): Record<string, string | string[]> {
  const headers: Record<string, string | string[]> = { "user-agent": agent, accept: "*/*", connection: "close" };
  const given = new Map<string, string[]>();
  for (const { name, value } of action.httpHeaders ?? [])
    given.set(name.toLowerCase(), [...(given.get(name.toLowerCase()) ?? []), value]);
  for (const [name, values] of given) headers[name] = values.length > 1 ? values : values.join();
  return headers;
}

async function httpGet(
  action: V1HTTPGetAction,
  target: Target,
  agent: string,
  signal: AbortSignal,
): Promise<HttpAnswer> {
  const headers = headersOf(action, agent);
  const origin = `${(action.scheme ?? "HTTP").toLowerCase()}://${bracketed(action.host || target.address)}:${portOf(action.port, target)}`;
  let url = new URL(`${origin}/${(action.path ?? "").replace(/^\//, "")}`);
  for (let redirects = 0; redirects < MAX_REDIRECTS; redirects++) {
    const { get } = url.protocol === "https:" ? await import("node:https") : await import("node:http");
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      // A pod's certificate cannot name its address, so it is not checked.
      get(url, { headers, signal, agent: false, rejectUnauthorized: false }, resolve).on("error", (error) =>
        reject(new Error(getFailure(error, url, signal))),
      );
    });
    const status = response.statusCode ?? 0;
    const { location } = response.headers;
    const redirected = status >= 300 && status < 400;
    const next = redirected && location && URL.canParse(location, url.href) ? new URL(location, url) : undefined;
    // A redirect to another host is not followed, and counts as an answer.
    if (redirected && next?.hostname !== url.hostname) return { status, body: await startOfBody(response) };
    response.destroy();
    if (!next) return { status };
    url = next;
  }
  throw new Error(`stopped after ${MAX_REDIRECTS} redirects`);
}

function tcpSocket(host: string, port: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    const socket = connect({ host, port, signal }, () => {
      socket.destroy();
      resolve();
    });
    socket.on("error", (error) => reject(new Error(dialFailure(error, `${bracketed(host)}:${port}`, signal))));
  });
}

const SHORT_VERSION = KUBERNETES_VERSION.replace(/^v(\d+\.\d+).*/, "$1");

/** Resolves with a warning, if the probe has passed with one. */
export async function runProbe(probe: V1Probe, target: Target, signal: AbortSignal): Promise<string | undefined> {
  const seconds = probe.timeoutSeconds || 1;
  if (probe.exec) {
    await exec(probe.exec.command ?? [], target, seconds, signal);
    return undefined;
  }
  if (probe.grpc) {
    const { grpcCheck } = await import("./grpc-probe.ts");
    await grpcCheck(`${bracketed(target.address)}:${probe.grpc.port}`, probe.grpc.service ?? "", seconds);
    return undefined;
  }
  return withDeadline(seconds * 1000, signal, async (deadline) => {
    if (probe.tcpSocket)
      await tcpSocket(probe.tcpSocket.host || target.address, portOf(probe.tcpSocket.port, target), deadline);
    if (!probe.httpGet) return undefined;
    const { status, body } = await httpGet(probe.httpGet, target, `kube-probe/${SHORT_VERSION}`, deadline);
    if (status < 200 || status >= 400) throw new Error(`HTTP probe failed with statuscode: ${status}`);
    return body === undefined ? undefined : `Probe terminated redirects, Response body: ${body}`;
  });
}

/** Any answer to an HTTP hook counts as success. */
export async function runHook(hook: V1LifecycleHandler, target: Target, signal: AbortSignal): Promise<void> {
  if (hook.exec) await exec(hook.exec.command ?? [], target, 0, signal);
  else if (hook.httpGet) await httpGet(hook.httpGet, target, `kube-lifecycle/${SHORT_VERSION}`, signal);
  else if (hook.sleep) await pause(hook.sleep.seconds * 1000, signal);
  else throw new Error("the hook has no action that can be run");
}
