import type { IncomingMessage } from "node:http";
import type { TLSSocket } from "node:tls";
import type { V1SubjectAccessReview, V1TokenReview, V1UserInfo } from "@kubernetes/client-node";
import { sha256 } from "../../lib/text/digest.ts";
import type { Api } from "../cluster/api/api.ts";
import type { Config } from "../config/settings.ts";
import { HttpError } from "./http.ts";

const VERBS: Record<string, string> = {
  GET: "get",
  HEAD: "get",
  POST: "create",
  PUT: "update",
  PATCH: "patch",
  DELETE: "delete",
};
/** The subresources of the Node, any of which allows a path. Everything else needs `proxy`. */
const SUBRESOURCES: Record<string, string[]> = {
  stats: ["stats"],
  metrics: ["metrics"],
  healthz: ["healthz", "proxy"],
  pods: ["pods", "proxy"],
  runningpods: ["pods", "proxy"],
  logs: ["log"],
  configz: ["configz", "proxy"],
};
const MAX_CACHED = 4096;

/** Who may use the node's HTTPS endpoint. */
export class Gate {
  readonly #api: Api;
  readonly #config: Config;
  readonly #node: string;
  readonly #answers = new Map<string, { value: unknown; until: number }>();

  constructor(api: Api, config: Config, node: string) {
    this.#api = api;
    this.#config = config;
    this.#node = node;
  }

  async #cached<T>(question: unknown, ask: () => Promise<T>, keepMs: (answer: T) => number): Promise<T> {
    const key = sha256(JSON.stringify(question));
    const old = this.#answers.get(key);
    if (old && old.until > Date.now()) return old.value as T;
    const value = await ask();
    if (this.#answers.size >= MAX_CACHED) this.#answers.clear();
    this.#answers.set(key, { value, until: Date.now() + keepMs(value) });
    return value;
  }

  async #authenticate(request: IncomingMessage): Promise<V1UserInfo | undefined> {
    const { clientCaFile, tokenWebhook, tokenCacheMs, anonymousAuth } = this.#config;
    const socket = request.socket as TLSSocket;
    const { subject } = socket.getPeerCertificate();
    if (clientCaFile && socket.authorized && subject?.CN) {
      const organizations = subject.O ?? [];
      const groups = Array.isArray(organizations) ? organizations : [organizations];
      return { username: String(subject.CN), groups: [...groups, "system:authenticated"] };
    }
    const [, token] = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? "") ?? [];
    if (token && tokenWebhook) {
      const review = (): Promise<V1TokenReview> =>
        this.#api.post("/apis/authentication.k8s.io/v1/tokenreviews", { spec: { token } });
      const { status } = await this.#cached(token, review, () => tokenCacheMs);
      return status?.authenticated ? status.user : undefined;
    }
    // Credentials that are wrong do not make their bearer anonymous.
    return anonymousAuth && !(clientCaFile && subject)
      ? { username: "system:anonymous", groups: ["system:unauthenticated"] }
      : undefined;
  }

  /** Throws 401 or 403 unless the request may go ahead. */
  async admit(request: IncomingMessage, url: URL): Promise<void> {
    const { authorizationMode, allowedCacheMs, deniedCacheMs } = this.#config;
    const user = await this.#authenticate(request);
    if (!user) throw new HttpError(401, "Unauthorized");
    if (authorizationMode === "AlwaysAllow") return;
    const [, first = ""] = url.pathname.split("/");
    // A WebSocket opens with GET, but to run a command is never only to read.
    const verb = /^(exec|attach|portForward)$/.test(first) ? "create" : (VERBS[request.method ?? ""] ?? "");
    const subresources = (Object.hasOwn(SUBRESOURCES, first) && SUBRESOURCES[first]) || ["proxy"];
    for (const subresource of subresources) {
      const { username, ...rest } = user;
      const spec = {
        user: username,
        ...rest,
        resourceAttributes: { verb, version: "v1", resource: "nodes", subresource, name: this.#node },
      };
      const review = (): Promise<V1SubjectAccessReview> =>
        this.#api.post("/apis/authorization.k8s.io/v1/subjectaccessreviews", { spec });
      const answer = await this.#cached(spec, review, ({ status }) =>
        status?.allowed ? allowedCacheMs : deniedCacheMs,
      );
      if (answer.status?.allowed) return;
    }
    throw new HttpError(
      403,
      `Forbidden (user=${user.username}, verb=${verb}, resource=nodes, subresource(s)=[${subresources.join(" ")}])`,
    );
  }
}
