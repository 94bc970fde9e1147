/** What the runtime has for one pod. */

export interface SandboxState {
  id: string;
  name: string;
  namespace: string;
  attempt: number;
  ready: boolean;
  createdAt: number;
  hostNetwork: boolean;
  addresses: string[];
  pid?: number;
}

export interface ContainerState {
  id: string;
  sandboxId: string;
  name: string;
  attempt: number;
  state: "created" | "running" | "exited" | "unknown";
  /** Milliseconds since the epoch; 0 if it has not happened. */
  createdAt: number;
  startedAt: number;
  finishedAt: number;
  exitCode: number;
  reason: string;
  message: string;
  image: string;
  imageRef: string;
  annotations: Record<string, string>;
  logPath: string;
  /** The file on the node that holds its termination message. */
  messageFile?: string;
  pid?: number;
}

/** Both lists have the newest first. */
export interface PodState {
  sandboxes: SandboxState[];
  containers: ContainerState[];
}

export const NOTHING: PodState = { sandboxes: [], containers: [] };

/** A container in an unknown state may be running. */
export const mayRun = ({ state }: ContainerState): boolean => state === "running" || state === "unknown";

export const isAlive = ({ sandboxes, containers }: PodState): boolean =>
  sandboxes.some((it) => it.ready) || containers.some(mayRun);

/** How containerd tells of a start whose caller went away: by the call's own end, or by that of the shim that it killed. */
const CUT_OFF = /context canceled|failed to start shim: .*signal: killed/s;

/**
 * Whether a container counts as a run. One that was only created, or whose start was cut off, is left from an agent that
 * was killed. It says nothing of the container, and is removed.
 */
export const isRun = ({ state, startedAt, message }: ContainerState): boolean =>
  state !== "created" && !(state === "exited" && startedAt === 0 && CUT_OFF.test(message));

/**
 * Whether a container's start was never seen to succeed. It may be under way, or have been cut off and left a task that
 * the runtime does not show. Then only the container's removal proves its end.
 */
export const hasDoubtfulStart = ({ containers }: PodState): boolean =>
  containers.some(({ startedAt }) => startedAt === 0);
