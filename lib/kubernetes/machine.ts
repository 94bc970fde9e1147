import type { NodeFacts } from "./objects.ts";

/** All that the agent knows of its node. */
export interface Machine extends NodeFacts {
  capacity: Record<string, string>;
  /** The labels that the node gives itself. In a cluster `labels` has those of others too. */
  ownLabels: Record<string, string>;
  /** False in a cluster until the Node has been read: others may have put labels and extended resources on it. */
  nodeRead: boolean;
  /** In a cluster: reads the Node afresh, since its watch may lag behind that of the pods. It tries until it succeeds. */
  rereadNode?(): Promise<void>;
}

/** Go's names for Node's. */
export const ARCHITECTURE =
  ({ x64: "amd64", ia32: "386", ppc64: "ppc64le" } as Record<string, string>)[process.arch] ?? process.arch;
