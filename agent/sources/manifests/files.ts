import { readdirSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { hasCode } from "../../../lib/errors.ts";
import { cannotRead, readBytes } from "../../../lib/yaml/file.ts";
import { type Reading, unreadable } from "./read.ts";
import { readAside } from "./read-aside.ts";

/** What editors, patch tools and package managers leave beside a file. */
const TEMPORARY =
  /^[.#]|~$|^\d+$|\.(sw[a-p]|swx|tmp|temp|bak|orig|rej|old|part|crdownload|dpkg-\w+|rpm\w+)$|___jb_|^sed\w{6}$/i;

export const isTemporary = (name: string): boolean => TEMPORARY.test(name);
const hasManifestExtension = (name: string): boolean => /\.(ya?ml|json)$/i.test(name);

const passedOver = (file: string, why: string): Reading => ({
  entries: [],
  problems: [],
  notes: [{ reason: "FilePassedOver", message: `passed over: ${why}`, file }],
});

export async function readFile(path: string, label = path): Promise<Reading> {
  try {
    return await readAside(readBytes(path), label);
  } catch (error) {
    const reading = unreadable(label, cannotRead(error));
    // A link that leads nowhere hides nothing.
    if (hasCode(error, "ENOENT")) reading.text = "";
    return reading;
  }
}

/** The files of a manifest directory, in order. */
export function listDirectory(directory: string): string[] {
  return readdirSync(directory)
    .filter((name) => !isTemporary(name))
    .sort()
    .map((name) => join(directory, name));
}

/**
 * Reads a file that was found in a directory. One without an extension is a manifest if it looks like one, since
 * the kubelet reads those, or if it was one before.
 */
export async function readFound(
  path: string,
  label: string,
  { wasManifest }: { wasManifest: boolean },
): Promise<Reading> {
  const name = basename(path);
  try {
    if (statSync(path).isDirectory())
      return passedOver(label, "directories inside the manifest directory are not read");
  } catch {
    // Reading it says what is wrong.
  }
  if (hasManifestExtension(name) || wasManifest) return readFile(path, label);
  const reading = name.includes(".") ? undefined : await readFile(path, label);
  const looksLikeOne = reading && (reading.entries.length > 0 || /^\W*apiVersion\W*:/m.test(reading.text ?? ""));
  return looksLikeOne ? reading : passedOver(label, "its name does not end in .yaml, .yml or .json");
}
