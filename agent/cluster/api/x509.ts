/** Keys, certificate requests and self-signed certificates. This module is heavy, and needed only now and then. */
import "reflect-metadata";
import { KeyObject, webcrypto } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
const HOUR_MS = 3_600_000;

const newKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(ALGORITHM, true, ["sign", "verify"]);
const pemOf = ({ privateKey }: webcrypto.CryptoKeyPair): string =>
  KeyObject.from(privateKey).export({ type: "sec1", format: "pem" }).toString();

/** A new key, and a request for the node's client certificate. */
export async function certificateRequest(node: string): Promise<{ key: string; request: string }> {
  const keys = await newKeys();
  const name: x509.JsonName = [{ O: ["system:nodes"] }, { CN: [`system:node:${node}`] }];
  const request = await x509.Pkcs10CertificateRequestGenerator.create({ name, keys, signingAlgorithm: ALGORITHM });
  return { key: pemOf(keys), request: request.toString("pem") };
}

/** A serving certificate for a year, as the kubelet makes when it is given none. */
export async function selfSigned(node: string, addresses: string[]): Promise<{ key: string; cert: string }> {
  const keys = await newKeys();
  const names = [node, ...addresses].map((value) => ({
    type: isIP(value) ? ("ip" as const) : ("dns" as const),
    value,
  }));
  const cert = await x509.X509CertificateGenerator.createSelfSigned({
    name: [{ CN: [node] }],
    keys,
    signingAlgorithm: ALGORITHM,
    notBefore: new Date(Date.now() - HOUR_MS),
    notAfter: new Date(Date.now() + 365 * 24 * HOUR_MS),
    extensions: [
      new x509.SubjectAlternativeNameExtension(names),
      new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
    ],
  });
  return { key: pemOf(keys), cert: `${cert.toString("pem")}\n` };
}
