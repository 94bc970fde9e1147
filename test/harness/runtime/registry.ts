// A real image registry on loopback.
import { join } from "node:path";
import { Daemon, directoryWith, put, sh, until } from "../util.ts";
import { busyboxImage, sha256 } from "./containerd.ts";

const OCI = "application/vnd.oci.image";

/** With `login`, as "user:password", it wants that of everyone. */
export async function startRegistry(port, login) {
  const directory = directoryWith();
  const host = `127.0.0.1:${port}`;
  const htpasswd = login && {
    realm: "test",
    path: put(join(directory, "users"), sh('htpasswd -nbB "$1" "$2"', ...login.split(":"))),
  };
  const config = {
    version: "0.1",
    storage: { filesystem: { rootdirectory: directory } },
    http: { addr: host },
    auth: login && { htpasswd },
  };
  const daemon = new Daemon("docker-registry", ["serve", put(join(directory, "config.yml"), JSON.stringify(config))]);
  const send = async (url, method, body, type = "application/octet-stream") => {
    const headers = { "content-type": type };
    if (login) headers.authorization = `Basic ${btoa(login)}`;
    const response = await fetch(url, { method, body, headers });
    if (!response.ok) throw new Error(`${method} ${url}: ${await response.text()}`);
    return response;
  };
  await until(() => send(`http://${host}/v2/`, "GET"));

  /** Pushes busybox with this in its config, and gives the image's name. */
  async function push(name, tag, settings) {
    const blob = async (bytes, mediaType) => {
      const location = (await send(`http://${host}/v2/${name}/blobs/uploads/`, "POST")).headers.get("location");
      await send(`${location}&digest=${sha256(bytes)}`, "PUT", bytes);
      return { mediaType, digest: sha256(bytes), size: Buffer.byteLength(bytes) };
    };
    const image = busyboxImage(settings);
    const manifest = {
      schemaVersion: 2,
      config: await blob(image.config, `${OCI}.config.v1+json`),
      layers: [await blob(image.layer, `${OCI}.layer.v1.tar`)],
    };
    await send(
      `http://${host}/v2/${name}/manifests/${tag}`,
      "PUT",
      JSON.stringify(manifest),
      `${OCI}.manifest.v1+json`,
    );
    return `${host}/${name}:${tag}`;
  }
  return { host, push, stop: () => daemon.stop() };
}
