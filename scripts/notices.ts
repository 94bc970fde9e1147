// The licences of the packages that are bundled, which must go wherever the bundles do.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** `inputs` are the paths of the files that went into the bundles. */
export function notices(inputs: string[]): string {
  const packages = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  const notice = (directory: string): string[] => {
    const { name, version, license } = JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
    const files = readdirSync(directory).filter((file) => /^(licen[cs]e|copying|notice)/i.test(file));
    return [
      `== ${name} ${version} (${license})`,
      ...files.map((file) => readFileSync(join(directory, file), "utf8").trim()),
    ];
  };
  return `${[...packages].sort().flatMap(notice).join("\n\n")}\n`;
}
