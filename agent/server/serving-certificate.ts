import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import type { Server } from "node:https";
import { join } from "node:path";
import type { SecureContextOptions } from "node:tls";
import { ifExists } from "../../lib/errors.ts";
import type { Agent } from "../node/agent.ts";

/** The given certificate, or else a self-signed one in the kubelet's place for it. */
export async function servingCertificate({ config, host, machine }: Agent): Promise<{ key: string; cert: string }> {
  if (config.tlsCertFile)
    return { cert: readFileSync(config.tlsCertFile, "utf8"), key: readFileSync(config.tlsKeyFile, "utf8") };
  const certFile = join(config.certDir, "kubelet.crt");
  const keyFile = join(config.certDir, "kubelet.key");
  const cert = ifExists(() => readFileSync(certFile, "utf8"));
  const key = ifExists(() => readFileSync(keyFile, "utf8"));
  if (cert && key && Date.parse(new X509Certificate(cert).validTo) > Date.now()) return { cert, key };
  const made = await (await import("../cluster/api/x509.ts")).selfSigned(machine.name, machine.addresses);
  // On a full disk it serves all the same, and the next start makes another.
  await host
    .writeFile({ path: keyFile, data: made.key })
    .then(() => host.writeFile({ path: certFile, data: made.cert, mode: 0o644 }))
    .catch(() => {});
  return made;
}

/** Takes up renewed certificates and authorities. The files are looked at when a caller comes, so an idle node does nothing. */
export function followCertificates(server: Server, { config }: Agent, first: SecureContextOptions): void {
  const read = (path: string, otherwise: unknown): unknown => (path ? readFileSync(path, "utf8") : otherwise);
  let inForce = JSON.stringify(first);
  server.prependListener("connection", () => {
    try {
      const key = read(config.tlsCertFile && config.tlsKeyFile, first.key);
      const now = {
        ...first,
        key,
        cert: read(config.tlsCertFile, first.cert),
        ca: read(config.clientCaFile, undefined),
      };
      if (JSON.stringify(now) === inForce || [now.key, now.cert, now.ca].includes("")) return;
      server.setSecureContext(now as SecureContextOptions);
      inForce = JSON.stringify(now);
    } catch {
      // Only one file of the pair has been replaced so far. The old pair serves meanwhile.
    }
  });
}
