import type { Named, ObjectOfKind } from "../../lib/kubernetes/objects.ts";
import type { Problem } from "../../lib/problem.ts";

export interface Origin {
  /** A file or a URL. Unset for what comes from a cluster. */
  file?: string;
  line?: number;
  /** The line of each of a pod's volumes. */
  volumeLines?: Record<string, number>;
}

/** The claims that a workload has a use for, however few pods it runs now. */
export type WorkloadClaims = Named<{
  /** Such as "StatefulSet db". */
  title: string;
  /** Those that its pod template names. */
  named: string[];
  /** Those of its claim templates, up to the ordinal. */
  prefixes: string[];
}>;

export interface StoredOfKind extends ObjectOfKind {
  Workload: WorkloadClaims;
}
export type StoredKind = keyof StoredOfKind;

export type Entry = { [K in StoredKind]: { kind: K; object: StoredOfKind[K] } }[StoredKind] & {
  origin: Origin;
  /** When it first appeared where it is. Of two objects with one name, the older stays in force. */
  since?: number;
  /** It follows from a workload, as the claims of a StatefulSet's templates do. One that is written out takes its place. */
  implied?: boolean;
  /** Only the name is known: a Secret from a file that has not been readable since the agent started. */
  withheld?: boolean;
};

/** What is read as a whole: a file, a URL, or one pod of a cluster. */
export interface Unit {
  entries: Entry[];
  problems: Problem[];
  /** It cannot be read, and may hold a volume or a class that has never been seen. */
  mayHideStorage?: boolean;
  /** What was passed over. */
  notes: Problem[];
}

/**
 * How much of a source is known.
 * - `unread`: nothing, so any pod may be its pod.
 * - `partial`: which units it has, but not all that is in them.
 * - `complete`: everything.
 */
export type Coverage = "unread" | "partial" | "complete";

export interface Update {
  /** The units that changed, all at one moment. `undefined` is a unit that is known to have gone. */
  units: Map<string, Unit | undefined>;
  coverage: Coverage;
}

/** A large update takes a while to come into force. The promise tells when it has. */
export type Publish = (update: Update) => Promise<void> | void;

/** Somewhere that objects come from. */
export interface Source {
  readonly name: string;
  /** Resolves after a first attempt to read, successful or not. Updates follow until `stop`. */
  start(publish: Publish): Promise<void>;
  stop(): Promise<void>;
}
