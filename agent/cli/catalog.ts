import type { Command, Option } from "./command.ts";

const ANY = Number.POSITIVE_INFINITY;
const output: Option = { type: "string", alias: "o", describe: "text or json" };

const namespace: Option = { type: "string", alias: "n", describe: "The pod's namespace" };
const container: Option = { type: "string", alias: "c", describe: "The container, if not the pod's first" };

/** Each command's code is loaded only when it runs. */
export const COMMANDS: Record<string, Command> = {
  run: {
    usage: "",
    about: "Run the agent. This is the default, so a kubelet's command line works",
    options: { "dry-run": { type: "boolean", describe: "Print the plan and change nothing" }, output },
    settings: "all",
    args: [0, 0],
    load: () => import("./commands/run.ts"),
  },
  plan: {
    usage: "[PATH...]",
    about: "Print what would take this machine to the manifests, and change nothing",
    options: { output },
    settings: ["rootDir", "manifestUrl", "kubeconfig", "nodeName", "runtimeEndpoint"],
    args: [0, ANY],
    load: () => import("./commands/plan.ts"),
  },
  try: {
    usage: "PATH... [-- COMMAND]",
    about:
      "Mount the manifests' volumes under a temporary root, show them, and tear them down. It runs containers only if given a runtime",
    options: { output },
    settings: ["csiEndpoints", "runtimeEndpoint", "volumePluginDir", "nodeName", "verbosity"],
    args: [1, ANY],
    rest: true,
    load: () => import("./commands/try.ts"),
  },
  status: {
    usage: "",
    about: "Show pods, volumes, claims and drivers",
    options: { output, watch: { type: "boolean", alias: "w", describe: "Show it again whenever it changes" } },
    settings: ["rootDir", "kubeconfig"],
    args: [0, 0],
    load: () => import("./commands/status.ts"),
  },
  explain: {
    usage: "POD",
    about: "Show what a pod's volumes and containers do, why they fail, and what to try",
    options: { namespace, output },
    settings: ["rootDir", "kubeconfig", "nodeName"],
    args: [1, 1],
    load: () => import("./commands/explain.ts"),
  },
  logs: {
    usage: "POD [CONTAINER]",
    about: "Print a container's log",
    options: {
      namespace,
      container,
      follow: { type: "boolean", alias: "f", describe: "Go on printing until the container ends" },
      previous: { type: "boolean", alias: "p", describe: "The log of its run before this one" },
      tail: { type: "string", describe: "Only this many lines, from the end" },
      since: { type: "string", describe: "Only what is newer than this, such as 5m" },
      timestamps: { type: "boolean", describe: "Put the time before each line" },
    },
    settings: ["rootDir"],
    args: [1, 2],
    load: () => import("./commands/logs.ts"),
  },
  exec: {
    usage: "POD -- COMMAND",
    about: "Run a command in a container",
    options: {
      namespace,
      container,
      stdin: { type: "boolean", alias: "i", describe: "Pass standard input on" },
      tty: { type: "boolean", alias: "t", describe: "Give it a terminal" },
    },
    settings: ["rootDir"],
    args: [1, 1],
    rest: true,
    load: () => import("./commands/exec.ts"),
  },
  prune: {
    usage: "",
    about: "Apply the reclaim policy to released claims. It lists them and asks first",
    options: {
      "dry-run": { type: "boolean", describe: "Only list them" },
      yes: { type: "boolean", alias: "y", describe: "Do not ask" },
      output,
    },
    settings: ["rootDir", "manifestPath", "manifestUrl", "csiEndpoints"],
    args: [0, 0],
    load: () => import("./commands/prune.ts"),
  },
  doctor: {
    usage: "",
    about: "Check that this machine can be a node",
    options: { output },
    settings: ["rootDir", "runtimeEndpoint", "volumePluginDir", "csiEndpoints"],
    args: [0, 0],
    load: () => import("./commands/doctor.ts"),
  },
  install: {
    usage: "",
    about: "Set the systemd service up, after an install with npm",
    options: { "dry-run": { type: "boolean", describe: "Only say what would be done" } },
    settings: [],
    args: [0, 0],
    load: () => import("./commands/install.ts"),
  },
  completion: {
    usage: "",
    about: "Print the completion script for bash",
    options: {},
    settings: [],
    args: [0, 0],
    load: () => import("./commands/completion.ts"),
  },
  manual: {
    usage: "",
    about: "Print the man page",
    options: {},
    settings: [],
    args: [0, 0],
    load: () => import("./commands/manual.ts"),
  },
};
