// What the tests of several kinds of volume share.
import { expect } from "vitest";
import { boundPair, pod, uses } from "../objects.ts";
import { list, sh } from "../util.ts";

export const MEMORY = { emptyDir: { medium: "Memory" } };

/** The part of a pod that mounts a subPath of a volume at /part. */
export const subPathOf = (name, subPath = "part") => ({
  main: { volumeMounts: [{ name, mountPath: "/part", subPath }] },
});

/** A local volume, and a pod that has it with an fsGroup of 2000. */
export const inGroup = (path, more) => [
  boundPair("disk", { local: { path }, ...more }),
  pod("web", { disk: uses("disk") }, { securityContext: { fsGroup: 2000 } }),
];

/** The notes on the first pod's first volume. They must not make `status` fail. */
export async function notesOf(node) {
  const { stdout, status } = await node.cli(["status", "-o", "json"]);
  expect(status).toBe(0);
  return JSON.parse(stdout).pods[0].volumes[0].notes;
}

export const lostAndFound = (node) => list(node.root, "volumelet/lost+found");

/** The contents of the files of that name in lost+found, a line each. */
export const keptFiles = (node, name) =>
  sh('find "$1/volumelet/lost+found" -name "$2" -exec cat {} +', node.root, name);
