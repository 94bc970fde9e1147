import type { Credentials } from "../../../cri/generated/runtime/v1/Credentials.ts";

const DOCKER_HUB = /^(index\.|registry-1\.)?docker\.io$/;

/** The registry and the path of an image's name, or of a key in a Docker config. */
function split(reference: string): { host: string; port: string; path: string } {
  const [address = "", ...rest] = reference.replace(/^https?:\/\//, "").split("/");
  const [, host = "", port = ""] = /^(.*?)(?::(\d+))?$/.exec(address) ?? [];
  return { host: DOCKER_HUB.test(host) ? "docker.io" : host, port, path: rest.join("/").replace(/^v[12](\/|$)/, "") };
}

function matches(key: string, image: string): boolean {
  const named = /^([^/]*[.:][^/]*|localhost)\//.test(image);
  const pattern = split(key);
  const target = split(named ? image : `docker.io/${image}`);
  // A * stands for any text within one label of the host name.
  const host = new RegExp(`^${pattern.host.replace(/[.+?^${}()|[\]\\]/g, "\\$&").replaceAll("*", "[^.]*")}$`);
  return host.test(target.host) && pattern.port === target.port && target.path.startsWith(pattern.path);
}

/** The credentials in a Docker config that fit an image, the most specific first. Throws if the text is no such config. */
export function credentialsFor(image: string, config: string): Credentials[] {
  let entries: [string, Record<string, string | undefined>][];
  try {
    const parsed = JSON.parse(config);
    entries = Object.entries(parsed.auths ?? parsed);
  } catch {
    // The parser's own message quotes the text.
    throw new Error("it is not a Docker config in JSON");
  }
  return entries
    .filter(([key]) => matches(key, image))
    .sort(([a], [b]) => b.length - a.length)
    .map(([, entry]) => {
      const [, username = entry?.username, password = entry?.password] =
        /^([^:]*):(.*)$/s.exec(Buffer.from(entry?.auth ?? "", "base64").toString()) ?? [];
      return { username, password, identityToken: entry?.identitytoken, registryToken: entry?.registrytoken };
    });
}
