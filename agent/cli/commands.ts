import type { Command, Option } from "./command.ts";

const ANY = Number.POSITIVE_INFINITY;
const output: Option = { type: "string", alias: "o", describe: "text or json" };

/** Each command's code is loaded only when it runs. */
export const COMMANDS: Record<string, Command> = {
  run: {
    usage: "",
    about: "Run the agent. This is the default, so a kubelet's command line works",
    options: { "dry-run": { type: "boolean", describe: "Print the plan and change nothing" }, output },
    settings: "all",
    args: [0, 0],
    load: () => import("./run.ts"),
  },
  plan: {
    usage: "[PATH...]",
    about: "Print what would take this machine to the manifests, and change nothing",
    options: { output },
    settings: ["rootDir", "manifestUrl", "kubeconfig", "nodeName", "runtimeEndpoint"],
    args: [0, ANY],
    load: () => import("./plan.ts"),
  },
  try: {
    usage: "PATH... [-- COMMAND]",
    about: "Mount the manifests' volumes under a temporary root, show them, and tear them down",
    options: { output },
    settings: ["csiEndpoints", "runtimeEndpoint", "volumePluginDir", "nodeName", "verbosity"],
    args: [1, ANY],
    rest: true,
    load: () => import("./try.ts"),
  },
  status: {
    usage: "",
    about: "Show pods, volumes, claims and drivers",
    options: { output, watch: { type: "boolean", alias: "w", describe: "Show it again whenever it changes" } },
    settings: ["rootDir", "kubeconfig"],
    args: [0, 0],
    load: () => import("./status.ts"),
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
    load: () => import("./prune.ts"),
  },
};
