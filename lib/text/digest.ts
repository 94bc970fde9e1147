import { createHash } from "node:crypto";

/** In hexadecimal. */
export const sha256 = (data: string | Buffer): string => createHash("sha256").update(data).digest("hex");

/** Half of a SHA-256, for names and comparisons. Records hold these, so it must not change. */
export const digest = (text: string): string => sha256(text).slice(0, 32);
