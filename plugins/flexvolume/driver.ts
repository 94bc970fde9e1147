import { hasReason, VolumeError } from "../../lib/errors.ts";
import { redact } from "../../lib/text/redact.ts";
import type { DriverCall } from "../host/drivers.ts";
import type { Host } from "../host/host.ts";
import { type Answer, lowerKeys, parseAnswer } from "./answer.ts";

export interface Capabilities {
  attach: boolean;
  selinuxRelabel: boolean;
  supportsMetrics: boolean;
  fsGroup: boolean;
  requiresFSResize: boolean;
}

/** What the kubelet takes a driver to be that does not say. */
export const DEFAULT_CAPABILITIES: Capabilities = {
  attach: true,
  selinuxRelabel: true,
  supportsMetrics: false,
  fsGroup: true,
  requiresFSResize: true,
};

/** How much of what a driver printed goes into an error. */
const MAX_WORDS = 1000;

/** Whether the driver ran to its end, and did not succeed. */
export const hasFailed = (error: unknown): error is VolumeError => hasReason(error, "FlexCallFailed", "DriverNonsense");

function whatWentWrong(answer: Answer | undefined, exitStatus: number): string {
  if (!answer) return `exited with ${exitStatus} and no JSON answer`;
  return answer.status === "Failure" ? "failed" : `reported success but exited with ${exitStatus}`;
}

/** A flexVolume driver's program. */
export class FlexDriver {
  readonly name: string;
  readonly program: string;
  capabilities = DEFAULT_CAPABILITIES;
  readonly #host: Host;
  readonly #onCall: (call: DriverCall) => void;
  /** A call that it has turned down is not made again. */
  readonly #unsupported = new Set<string>();

  constructor(name: string, program: string, host: Host, onCall: (call: DriverCall) => void) {
    this.name = name;
    this.program = program;
    this.#host = host;
    this.#onCall = onCall;
  }

  async init(signal: AbortSignal): Promise<void> {
    const answer = await this.call("init", [], signal);
    if (!answer) throw new Error(`${this.name} does not support init, which every driver must`);
    const given = lowerKeys(answer.capabilities);
    const pairs = Object.entries(DEFAULT_CAPABILITIES).map(([key, usual]) => [
      key,
      String(given[key.toLowerCase()] ?? usual) === "true",
    ]);
    this.capabilities = Object.fromEntries(pairs);
  }

  /**
   * Gives the fields of a successful answer, or `undefined` for "Not supported". Any failure may come after part
   * or all of the work. `secrets` are kept out of the error.
   */
  async call(
    command: string,
    args: string[],
    signal: AbortSignal,
    secrets: string[] = [],
  ): Promise<Answer["fields"] | undefined> {
    if (this.#unsupported.has(command)) return undefined;
    const began = performance.now();
    let answer: Answer | undefined;
    try {
      const { status, stdout, stderr } = await this.#host.exec(this.program, [command, ...args], signal);
      answer = parseAnswer(stdout) ?? parseAnswer(stderr);
      if (answer?.status === "Not supported") {
        this.#unsupported.add(command);
        return undefined;
      }
      if (answer?.status === "Success" && status === 0) return answer.fields;
      const failed = answer?.status === "Failure";
      const words = redact((failed && answer?.message) || `${stdout}\n${stderr}`.trim(), secrets).slice(-MAX_WORDS);
      throw new VolumeError(
        failed ? "FlexCallFailed" : "DriverNonsense",
        `${this.name} ${command} ${whatWentWrong(answer, status)}${words && `: ${words}`}`,
      );
    } finally {
      const subject = args.find((arg) => !arg.startsWith("{"));
      this.#onCall({
        type: "flexVolume",
        driver: this.name,
        method: command,
        subject,
        status: answer?.status ?? "no answer",
        seconds: (performance.now() - began) / 1000,
      });
    }
  }
}
