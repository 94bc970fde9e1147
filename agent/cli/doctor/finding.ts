/** The fields are part of `doctor -o json`. A warning concerns only some uses. */
export interface Finding {
  check: string;
  state: "ok" | "warning" | "failed";
  message: string;
  remedy?: string;
}

export const ok = (check: string, message: string): Finding => ({ check, state: "ok", message });
export const warning = (check: string, message: string, remedy: string): Finding => ({
  check,
  state: "warning",
  message,
  remedy,
});
export const failed = (check: string, message: string, remedy: string): Finding => ({
  check,
  state: "failed",
  message,
  remedy,
});
