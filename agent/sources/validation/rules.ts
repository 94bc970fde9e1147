import { didYouMean } from "../../../lib/text/suggest.ts";
import type { Path } from "../../../lib/yaml/yaml.ts";
import type { Complain } from "./shape.ts";

const LABEL = /^[a-z0-9]([-a-z0-9]*[a-z0-9])?$/;

const isLabel = (name: string): boolean => name.length <= 63 && LABEL.test(name);
const isSubdomain = (name: string): boolean => name.length <= 253 && name.split(".").every((part) => LABEL.test(part));

const NAME_FORMS = {
  label: { fits: isLabel, signs: '"-"', most: 63 },
  subdomain: { fits: isSubdomain, signs: '"-" and "."', most: 253 },
};

/** Complaints about the fields under one path. */
export class Rules {
  readonly #complain: Complain;
  readonly #path: Path;

  constructor(complain: Complain, path: Path = []) {
    this.#complain = complain;
    this.#path = path;
  }

  at(...path: Path): Rules {
    return new Rules(this.#complain, [...this.#path, ...path]);
  }

  fail(message: string, reason?: string): void {
    this.#complain(this.#path, message, reason);
  }

  check(holds: unknown, message: string): void {
    if (!holds) this.fail(message);
  }

  each<T>(field: string, items: T[] | undefined, check: (item: T, rules: Rules) => void): void {
    for (const [index, item] of (items ?? []).entries()) check(item, this.at(field, index));
  }

  oneOf(value: string | undefined, allowed: string[]): void {
    if (value === undefined || allowed.includes(value)) return;
    this.fail(`must be one of ${allowed.filter(Boolean).join(", ")}, not "${value}".${didYouMean(value, allowed)}`);
  }

  /** Names become directories, so this is also what keeps them inside their parent. */
  name(value: string | undefined, form: "label" | "subdomain"): void {
    if (!value) this.fail("is required");
    else if (!NAME_FORMS[form].fits(value)) {
      const { signs, most } = NAME_FORMS[form];
      const rule = `at most ${most} lower-case letters, digits and ${signs}, with a letter or digit at each end`;
      this.fail(`"${value}" is not a valid name: use ${rule}`, "InvalidName");
    }
  }

  unique(value: string, seen: Set<string>): void {
    if (seen.has(value)) this.fail(`"${value}" is used twice`);
    seen.add(value);
  }

  range(value: number | undefined, least: number, most: number): void {
    if (value !== undefined && (value < least || value > most))
      this.fail(`must be from ${least} to ${most}, not ${value}`);
  }

  mode(value: number | undefined): void {
    if (value === undefined || (value >= 0 && value <= 0o777)) return;
    this.fail(`must be from 0 to 0777 in octal, which is 511; ${value} was read as decimal, for want of a leading 0`);
  }

  path(value: string | undefined, form: "absolute" | "relative"): void {
    if (value === undefined) return;
    if (value.split("/").includes("..")) this.fail(`"${value}" must not contain ".."`, "InvalidPath");
    else if (value.startsWith("/") !== (form === "absolute"))
      this.fail(`"${value}" must be ${form === "absolute" ? "an" : "a"} ${form} path`, "InvalidPath");
  }
}
