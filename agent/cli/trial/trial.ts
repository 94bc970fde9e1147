/** `try`, once it is in the right namespace: plan, set up, show, run the command, tear down. */
import { randomUUID } from "node:crypto";
import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { hasCode, messageOf } from "../../../lib/errors.ts";
import { type Log, silentLog } from "../../../lib/log.ts";
import { formatProblem, type Problem } from "../../../lib/problem.ts";
import { plain } from "../../../lib/text/terminal.ts";
import type { DriverCall } from "../../../plugins/host/drivers.ts";
import { Host } from "../../../plugins/host/host.ts";
import { canonical, Layout } from "../../../plugins/host/layout.ts";
import type { Config } from "../../config/settings.ts";
import { type Agent, startAgent } from "../../node/agent.ts";
import { inspect } from "../../node/inspection/inspect.ts";
import { planFor } from "../../node/inspection/plan.ts";
import { settled } from "../../node/settle.ts";
import type { PlannedOperation } from "../../plan/operation.ts";
import { FixedSource, snapshot } from "../../sources/manifests/snapshot.ts";
import type { Entry, Update } from "../../sources/source.ts";
import type { Invocation } from "../command.ts";
import { interruption } from "../interrupt.ts";
import { print, printJson, problemLines } from "../views/output.ts";
import { planLines } from "../views/plan.ts";
import { callLine, headingLine, logLines, operationLine, viewLines } from "../views/trial.ts";
import { type ContainerView, mountViews, VIEWS, viewsOf } from "./container-view.ts";
import { runAttached } from "./namespace.ts";

/** A trial must never be taken for the node's own pod of the same manifest, by the runtime or by a driver. */
function withOwnUids({ units, coverage }: Update): Update {
  const uids = new Map<string, string>();
  const renamed = (entry: Entry): Entry => {
    if (entry.kind !== "Pod") return entry;
    const { metadata } = entry.object;
    uids.set(metadata.uid, uids.get(metadata.uid) ?? randomUUID());
    return { ...entry, object: { ...entry.object, metadata: { ...metadata, uid: uids.get(metadata.uid) ?? "" } } };
  };
  return {
    coverage,
    units: new Map([...units].map(([id, unit]) => [id, unit && { ...unit, entries: unit.entries.map(renamed) }])),
  };
}

class Trial {
  readonly #invocation: Invocation;
  readonly #config: Config;
  readonly #singleUser: boolean;
  readonly #signal = interruption();
  readonly #operations: PlannedOperation[] = [];
  readonly #calls: DriverCall[] = [];
  readonly #problems = new Map<string, Problem>();
  #views: ContainerView[] = [];
  #commandStatus: number | undefined;

  constructor(invocation: Invocation, config: Config, { singleUser }: { singleUser: boolean }) {
    this.#invocation = invocation;
    this.#config = config;
    this.#singleUser = singleUser;
  }

  #say(...lines: string[]): void {
    if (!this.#invocation.json) print(lines);
  }

  #heading(text: string): void {
    this.#say("", headingLine(text));
  }

  #note(problems: Problem[]): void {
    for (const problem of problems) this.#problems.set(formatProblem(problem), problem);
  }

  #onOperation = (operation: PlannedOperation): void => {
    this.#operations.push(operation);
    this.#say(operationLine(operation));
  };

  #onCall = (call: DriverCall): void => {
    this.#calls.push(call);
    this.#say(callLine(call));
  };

  async run(update: Update, log: Log): Promise<number> {
    const plan = await inspect(this.#config, update, planFor, { askFlexDrivers: true });
    this.#say(headingLine("Plan"), ...planLines(plan));
    this.#heading(`Setting up, under ${this.#config.rootDir}`);
    const source = new FixedSource(update);
    const agent = await startAgent(this.#config, {
      log,
      sources: [source],
      singleUser: this.#singleUser,
      onOperation: this.#onOperation,
      onCall: this.#onCall,
    });
    try {
      await settled(agent, this.#signal);
      this.#note(agent.status().problems);
      if (!this.#signal.aborted) {
        await this.#show(agent);
        await this.#runCommand(agent);
      }
    } catch (error) {
      this.#note([{ reason: "TryFailed", message: messageOf(error) }]);
    }
    await this.#tearDown(agent, source);

    const problems = [...this.#problems.values()];
    if (this.#invocation.json)
      printJson({
        plan,
        operations: this.#operations,
        calls: this.#calls,
        containers: this.#views,
        commandStatus: this.#commandStatus,
        problems,
      });
    else if (problems.length > 0) print(["", ...problemLines(problems)]);
    return problems.length > 0 || this.#commandStatus || this.#signal.aborted ? 1 : 0;
  }

  async #show(agent: Agent): Promise<void> {
    this.#heading("What each container gets");
    for (const worker of agent.pods.workers) {
      const mounts = worker.preview ?? worker.containers?.mounts;
      const views = mounts?.size ? await viewsOf(agent, worker, mounts) : [];
      this.#views.push(...views);
      for (const view of views)
        this.#say(...viewLines(view), ...((await worker.containers?.logOf(view.container).then(logLines)) ?? []));
      if (this.#singleUser && worker.pod?.spec.securityContext?.fsGroup)
        this.#say("  fsGroup is not applied: without root there is only one group here");
    }
  }

  async #runCommand(agent: Agent): Promise<void> {
    const { rest, json } = this.#invocation;
    const [command, ...args] = rest;
    if (command === undefined) return;
    const root = this.#config.rootDir;
    await mountViews(agent, this.#views);
    this.#heading(`Running ${rest.join(" ")}`);
    const env = { ...process.env, PWD: root, VOLUMELET_ROOT: root, VOLUMELET_CONTAINERS: join(root, VIEWS) };
    // A program that is named by a relative path is meant from where the user is.
    const file = command.includes("/") ? resolve(command) : command;
    this.#commandStatus = await runAttached(file, args, { env, cwd: root, stdout: json ? 2 : 1 }).catch((error) => {
      throw hasCode(error, "ENOENT") ? new Error(`the command "${command}" was not found`) : error;
    });
    if (this.#commandStatus !== 0)
      this.#note([{ reason: "CommandFailed", message: `the command exited with ${this.#commandStatus}` }]);
  }

  async #tearDown(agent: Agent, source: FixedSource): Promise<void> {
    const root = this.#config.rootDir;
    this.#heading("Tearing down");
    await agent.host
      .discard(join(root, VIEWS))
      .catch((error) => this.#note([{ reason: "TryFailed", message: messageOf(error) }]));
    agent.claims?.endTrial();
    source.removePods();
    // Only a later interrupt cuts the teardown short: one key press may reach this process twice.
    await settled(agent, interruption(1000));
    const spared = (await agent.claims?.deleteProvisioned()) ?? [];
    const { pods, volumes, claims, problems } = agent.status();
    await agent.stop();
    if (pods.length + volumes.length > 0 || claims.some(({ provisioned }) => provisioned)) {
      const advice = `To finish, run "volumelet run --runonce" and "volumelet prune" with --root-dir ${root}, the same drivers and an empty manifest directory`;
      this.#note([
        ...problems,
        { reason: "LeftBehind", message: `${root} could not be torn down, and is kept. ${advice}` },
      ]);
      return;
    }
    const host = new Host({ layout: new Layout(root), log: silentLog });
    await host.discard(root).finally(() => host.close());
    this.#say(...(spared.length > 0 ? spared.map(plain) : ["Nothing is left."]));
  }
}

export async function tryOut(
  invocation: Invocation,
  { runtimeEndpoint, singleUser }: { runtimeEndpoint: string; singleUser: boolean },
): Promise<number> {
  const update = withOwnUids(await snapshot(invocation.args, undefined, undefined));
  const rootDir = mkdtempSync(join(canonical(tmpdir()), "volumelet-"));
  const config = {
    ...invocation.config,
    rootDir,
    runtimeEndpoint,
    podLogsDir: join(rootDir, "logs/pods"),
    kubeconfig: "",
    manifestPath: "",
    manifestUrl: "",
    cgroupsPerQos: invocation.given.has("cgroupsPerQos") && invocation.config.cgroupsPerQos,
  };
  const log = config.verbosity > 0 ? (await import("../../node/logger.ts")).createLog(config) : silentLog;
  // Nothing was here before, so a file that cannot be read hides no pod.
  return new Trial(invocation, config, { singleUser }).run({ ...update, coverage: "complete" }, log);
}
