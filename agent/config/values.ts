import { isIP } from "node:net";
import { resolve } from "node:path";
import type { V1Taint } from "@kubernetes/client-node";
import { isQuantity } from "../../lib/kubernetes/quantity.ts";
import { isRecord } from "../../lib/yaml/yaml.ts";

/**
 * Reads one setting: from a flag it is text, or a list of texts if the flag was repeated; from a file it is any
 * value. Relative paths start at `base`. The message of an error completes "<the setting> ...".
 */
export type Parse<T> = (raw: unknown, base: string) => T;

const last = (raw: unknown): unknown => (Array.isArray(raw) ? raw.at(-1) : raw);
const every = (raw: unknown): unknown[] => (Array.isArray(raw) ? raw : [raw]);

function fail(expected: string, raw: unknown): never {
  throw new Error(`must be ${expected}, not ${JSON.stringify(raw)}`);
}

export const text: Parse<string> = (raw) => {
  const value = last(raw);
  return typeof value === "string" ? value : fail("text", raw);
};

export const path: Parse<string> = (raw, base) => text(raw, base) && resolve(base, text(raw, base));

export const flag: Parse<boolean> = (raw) => {
  const value = String(last(raw));
  if (/^(1|t|true)$/i.test(value)) return true;
  return /^(0|f|false)$/i.test(value) ? false : fail("true or false", raw);
};

export const integer =
  (least: number, most = 2 ** 31 - 1): Parse<number> =>
  (raw) => {
    const value = /^-?\d+$/.test(String(last(raw))) ? Number(last(raw)) : Number.NaN;
    return value >= least && value <= most ? value : fail(`a whole number from ${least} to ${most}`, raw);
  };

export const port = integer(0, 65535);

const UNIT_MS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** A Go duration, in milliseconds. */
export const duration: Parse<number> = (raw) => {
  const value = String(last(raw));
  const parts = [...value.matchAll(/(\d+(?:\.\d*)?)(ns|us|µs|ms|s|m|h)/g)];
  if (value !== "0" && (parts.length === 0 || parts.map(([whole]) => whole).join("") !== value))
    fail("a duration, such as 20s or 1m30s", raw);
  return parts.reduce((sum, [, amount, unit = ""]) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0);
};

/** A negative one means never. */
export const period: Parse<number> = (raw, base) => {
  const value = String(last(raw));
  if (!value.startsWith("-")) return duration(raw, base);
  duration(value.slice(1), base);
  return Number.MAX_SAFE_INTEGER;
};

export const quantity: Parse<string> = (raw) =>
  isQuantity(String(last(raw))) ? String(last(raw)) : fail("a quantity, such as 10Mi", raw);

export const oneOf =
  <const T extends string>(...allowed: T[]): Parse<T> =>
  (raw) =>
    allowed.find((value) => value === last(raw)) ?? fail(`one of ${allowed.join(", ")}`, raw);

export const list: Parse<string[]> = (raw) =>
  every(raw).flatMap((item) =>
    typeof item === "string"
      ? item
          .split(",")
          .map((it) => it.trim())
          .filter(Boolean)
      : fail("a list of texts", raw),
  );

export const address: Parse<string> = (raw, base) =>
  isIP(text(raw, base)) ? text(raw, base) : fail("an IP address", raw);
export const addresses: Parse<string[]> = (raw, base) => list(raw, base).map((item) => address(item, base));

/** `a=1,b=2` as a flag, or a map in a file. */
export const pairs =
  (sign: string): Parse<Record<string, string>> =>
  (raw, base) => {
    if (isRecord(raw)) return Object.fromEntries(Object.entries(raw).map(([key, value]) => [key, String(value)]));
    const split = (item: string): string[] => {
      const at = item.indexOf(sign);
      // The value is not repeated: in a header it may be a secret.
      if (at < 1) throw new Error(`must be a list of key${sign}value`);
      return [item.slice(0, at).trim(), item.slice(at + 1).trim()];
    };
    return Object.fromEntries(list(raw, base).map(split));
  };

export const quantities: Parse<Record<string, string>> = (raw, base) =>
  Object.fromEntries(Object.entries(pairs("=")(raw, base)).map(([key, value]) => [key, quantity(value, base)]));

/** A Unix socket, as gRPC names it. */
export const endpoint: Parse<string> = (raw, base) => {
  const value = text(raw, base);
  if (value === "" || value === "none") return value;
  if (/^(?!unix:)[a-z]+:\/\//.test(value)) fail("a Unix socket, such as unix:///run/containerd/containerd.sock", raw);
  return `unix://${resolve(base, value.replace(/^unix:(\/\/)?/, ""))}`;
};
export const endpoints: Parse<string[]> = (raw, base) => every(raw).flatMap((item) => endpoint(item, base) || []);

export const url: Parse<string> = (raw, base) => {
  const value = text(raw, base);
  if (value === "" || (URL.canParse(value) && /^https?:$/.test(new URL(value).protocol))) return value;
  throw new Error("must be an http or https URL");
};

export const taints: Parse<V1Taint[]> = (raw, base) =>
  every(raw).flatMap((item) => {
    const parsed = isRecord(item)
      ? [item]
      : list(item, base).map((it) => /^(?<key>[^=:]+)(=(?<value>[^:]*))?:(?<effect>\w+)$/.exec(it)?.groups);
    return parsed.map((taint) => {
      const valid =
        typeof taint?.key === "string" && /^(NoSchedule|PreferNoSchedule|NoExecute)$/.test(String(taint.effect));
      return valid
        ? ({ key: taint.key, value: taint.value, effect: taint.effect } as V1Taint)
        : fail("taints, such as key=value:NoSchedule", raw);
    });
  });
