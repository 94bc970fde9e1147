import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { ListenOptions } from "node:net";
import { messageOf } from "../../lib/errors.ts";

export class HttpError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

export const statusFor = (error: unknown): number => (error instanceof HttpError ? error.status : 500);

/** Gives the body: text as it is, anything else as JSON, or `undefined` if it has answered itself. */
export type Handler = (url: URL, request: IncomingMessage, response: ServerResponse) => Promise<unknown> | unknown;

export const urlOf = (request: IncomingMessage): URL => new URL(`http://node${request.url}`);

/** Whether a switch in the query is set. */
export const isOn = (url: URL, name: string): boolean => /^(1|true)$/.test(url.searchParams.get(name) ?? "");

/** Turns a handler into a listener that never throws. */
export function serving(handler: Handler): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  return async (request, response) => {
    const send = (status: number, body: unknown): void => {
      const text = typeof body === "string";
      response.writeHead(status, {
        "content-type": text ? "text/plain; charset=utf-8" : "application/json",
        "x-content-type-options": "nosniff",
      });
      response.end(text ? body : JSON.stringify(body));
    };
    try {
      const body = await handler(urlOf(request), request, response);
      if (body !== undefined) send(200, body);
    } catch (error) {
      if (response.headersSent) response.destroy();
      else send(statusFor(error), messageOf(error));
    }
  };
}

/** A handler that looks the path up, with or without a slash at its end. */
export function routes(table: Record<string, Handler>): Handler {
  return (url, request, response) => {
    const path = url.pathname.replace(/\/$/, "");
    const handler = Object.hasOwn(table, path) ? table[path] : undefined;
    if (!handler) throw new HttpError(404, "404 page not found");
    return handler(url, request, response);
  };
}

/** Resolves with a function that closes the server and its connections. */
export function listen(server: Server, where: ListenOptions): Promise<() => void> {
  return new Promise((resolve, reject) => {
    server.once("error", reject).listen(where, () =>
      resolve(() => {
        server.close();
        server.closeAllConnections();
      }),
    );
  });
}
