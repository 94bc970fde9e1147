import { X509Certificate } from "node:crypto";
import { existsSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import type { V1CertificateSigningRequest } from "@kubernetes/client-node";
import { pause, pauseAfter } from "../../../lib/async/clock.ts";
import { ifExists, messageOf } from "../../../lib/errors.ts";
import type { Host } from "../../../plugins/host/host.ts";
import type { Config } from "../../config/settings.ts";
import { API_BACKOFF, Api, unlessStatus } from "./api.ts";
import { type Access, Kubeconfig } from "./kubeconfig.ts";

const REQUESTS = "/apis/certificates.k8s.io/v1/certificatesigningrequests";
/** The kubelet's name for the link to the certificate and key in use. */
const CURRENT = "kubelet-client-current.pem";

function validityOf(pem: unknown): { from: number; to: number } | undefined {
  try {
    const { validFrom, validTo } = new X509Certificate(pem as string);
    return { from: Date.parse(validFrom), to: Date.parse(validTo) };
  } catch {
    return undefined;
  }
}

/** The node's client certificate: asking for the first with a bootstrap token, and for each next one in time. */
export class Credentials {
  readonly #config: Config;
  readonly #host: Host;
  readonly #node: string;
  readonly #current: string;
  readonly #kubeconfig: Kubeconfig;
  readonly #bootstrap: Kubeconfig;
  #bootstrapApi: Api | undefined;

  constructor(config: Config, host: Host, node: string) {
    this.#config = config;
    this.#host = host;
    this.#node = node;
    this.#current = join(config.certDir, CURRENT);
    this.#kubeconfig = new Kubeconfig(config.kubeconfig);
    this.#bootstrap = new Kubeconfig(config.bootstrapKubeconfig);
  }

  /** With rotation, the newest certificate takes the place of the one in the kubeconfig. */
  access = async (): Promise<Access> => {
    const access = await this.#kubeconfig.read();
    const rotated = this.#config.rotateCertificates ? ifExists(() => readFileSync(this.#current)) : undefined;
    const newer = (validityOf(rotated)?.to ?? 0) > (validityOf(access.tls.cert)?.to ?? 0);
    return newer ? { ...access, tls: { ...access.tls, cert: rotated, key: rotated } } : access;
  };

  async #needsBootstrap(): Promise<boolean> {
    if (!this.#config.bootstrapKubeconfig) return false;
    const access = await this.access().catch(() => undefined);
    if (!access) return true;
    return !!access.tls.cert && (validityOf(access.tls.cert)?.to ?? 0) <= Date.now();
  }

  /** Runs until the agent stops. */
  async keep(api: Api): Promise<void> {
    await this.#storeFirst().catch((error) =>
      this.#host.log.warn({ error: messageOf(error) }, `${this.#current} could not be written`),
    );
    for (let obtainedAt = 0; !api.signal.aborted; obtainedAt = Date.now()) {
      if (!(await this.#needsBootstrap())) {
        if (!this.#config.rotateCertificates) return;
        const validity = validityOf((await this.access().catch(() => undefined))?.tls.cert);
        if (!validity) {
          await pause(60_000, api.signal);
          continue;
        }
        // The kubelet's rule: at 70 to 90 % of its life. A signer dates certificates back, which is no part of that life.
        const from = Math.max(validity.from, obtainedAt);
        await pause(from + (validity.to - from) * (0.7 + Math.random() / 5) - Date.now(), api.signal);
      }
      await api.insist("getting a client certificate", () => this.#renew(api));
      api.reconnect();
    }
  }

  /**
   * `kubeadm init` embeds the first certificate in the kubeconfig, and points that at the link only if the link exists.
   * Otherwise the kubeconfig, which kubeadm uses too, would end with that certificate.
   */
  async #storeFirst(): Promise<void> {
    if (!this.#config.rotateCertificates || existsSync(this.#current)) return;
    const { cert, key } = (await this.#kubeconfig.read().catch(() => undefined))?.tls ?? {};
    if (key && (validityOf(cert)?.to ?? 0) > Date.now()) await this.#store(`${String(cert).trim()}\n${key}`);
  }

  /** Makes a certificate with its key the one in use. Gives the file. */
  async #store(pem: string): Promise<string> {
    const time = new Date().toISOString().slice(0, 19).replace(/[T:]/g, "-");
    const file = join(this.#config.certDir, `kubelet-client-${time}.pem`);
    await this.#host.writeFile({ path: file, data: pem, durable: true });
    await this.#host.link(`${this.#current}.new`, file);
    renameSync(`${this.#current}.new`, this.#current);
    return file;
  }

  async #renew(own: Api): Promise<void> {
    const { kubeconfig } = this.#config;
    const host = this.#host;
    const bootstrap = (await this.#needsBootstrap()) ? await this.#bootstrap.read() : undefined;
    this.#bootstrapApi ??= new Api(this.#bootstrap.read, host.log, own.signal);
    const { key, cert } = await this.#request(bootstrap ? this.#bootstrapApi : own);

    const file = await this.#store(cert + key);
    host.log.info({ file }, "the node has a new client certificate");
    if (!bootstrap) return;
    const { ca, servername, rejectUnauthorized } = bootstrap.tls;
    const cluster = {
      server: bootstrap.server.href.replace(/\/$/, ""),
      "certificate-authority-data": ca && Buffer.from(ca as Buffer).toString("base64"),
      "tls-server-name": servername,
      "insecure-skip-tls-verify": !rejectUnauthorized,
    };
    const document = {
      apiVersion: "v1",
      kind: "Config",
      "current-context": "default-context",
      clusters: [{ name: "default-cluster", cluster }],
      users: [{ name: "default-auth", user: { "client-certificate": this.#current, "client-key": this.#current } }],
      contexts: [{ name: "default-context", context: { cluster: "default-cluster", user: "default-auth" } }],
    };
    await host.writeFile({ path: kubeconfig, data: `${JSON.stringify(document, null, 2)}\n`, durable: true });
  }

  /** Asks, and waits for as long as the approval takes. */
  async #request(api: Api): Promise<{ key: string; cert: string }> {
    const { key, request } = await (await import("./x509.ts")).certificateRequest(this.#node);
    const spec = {
      request: btoa(request),
      signerName: "kubernetes.io/kube-apiserver-client-kubelet",
      usages: ["digital signature", "client auth"],
    };
    const { metadata } = await api.post<V1CertificateSigningRequest>(REQUESTS, {
      metadata: { generateName: "csr-" },
      spec,
    });
    this.#host.log.info({ request: metadata?.name }, "waiting for the certificate signing request to be approved");
    for (let looks = 1; ; looks++) {
      api.signal.throwIfAborted();
      await pause(pauseAfter(looks, API_BACKOFF), api.signal);
      const { status } =
        (await api
          .get<V1CertificateSigningRequest>(`${REQUESTS}/${metadata?.name}`)
          .catch(unlessStatus(0, 429, 500, 502, 503, 504))) ?? {};
      const verdict = status?.conditions?.find(({ type }) => type === "Denied" || type === "Failed");
      if (status?.certificate) return { key, cert: atob(status.certificate) };
      if (!verdict) continue;
      await pause(API_BACKOFF.longestMs, api.signal);
      throw new Error(
        `the certificate signing request was ${verdict.type.toLowerCase()}: ${verdict.message ?? verdict.reason}`,
      );
    }
  }
}
