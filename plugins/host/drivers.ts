/** What the agent learns about drivers of any kind. */

/** The fields are part of `status -o json`. */
export interface DriverReport {
  name: string;
  type: "csi" | "flexVolume" | "device";
  state: "ready" | "broken";
  /** Its socket or its program. */
  path: string;
  capabilities: string[];
  message?: string;
}

/** One call to a driver, after it has ended. */
export interface DriverCall {
  type: "csi" | "flexVolume";
  driver: string;
  method: string;
  /** The volume or the path that it was about. */
  subject?: string;
  seconds: number;
  /** `OK`, a gRPC status, or what a flex driver answered. */
  status: string;
}

export interface DriverEvents {
  /** A driver has come, gone or changed. */
  onChange(): void;
  onCall(call: DriverCall): void;
}
