/**
 * As much of a SPDY/3.1 client as a runtime's streaming server needs. Every runtime speaks it, and unlike the
 * WebSocket protocol of containerd 1.x, it can say that a command's input has ended.
 */
import { request } from "node:http";
import type { Socket } from "node:net";
import { constants, deflateRawSync } from "node:zlib";

const FRAME = { synStream: 1, synReply: 2, ping: 6 };
const CONTROL = 0x80030000;
const FIN = 1;
const HEAD_BYTES = 8;
const ZLIB_HEADER = Buffer.of(0x78, 0x9c);
/** The runtime answers at once, or not at all. */
const PATIENCE_MS = 30_000;

function words(...values: number[]): Buffer {
  const buffer = Buffer.alloc(4 * values.length);
  for (const [index, value] of values.entries()) buffer.writeUInt32BE(value, 4 * index);
  return buffer;
}

const sized = (text: string): Buffer => Buffer.concat([words(Buffer.byteLength(text)), Buffer.from(text)]);

/**
 * A command may end with input unread, and the server then hangs up. Node would destroy the socket at the next write,
 * with the exit status still to be read from it. Reading finds the end by itself.
 */
function ignoreWriteErrors(socket: Socket): void {
  const write = socket._write.bind(socket);
  socket._write = (chunk, encoding, done) => write(chunk, encoding, () => done());
  socket._writev = undefined;
}

export interface Stream {
  /** Returns false if the caller should wait for the socket to drain. */
  write(data: Buffer): boolean;
  end(): void;
  /** Resolves when the server has no more to send on it. */
  ended: Promise<void>;
}

export class Session {
  readonly socket: Socket;
  readonly #streams = new Map<number, { onReply(): void; onData(data: Buffer): void; onEnd(): void }>();
  #unread: Buffer = Buffer.alloc(0);

  constructor(socket: Socket) {
    this.socket = socket;
    ignoreWriteErrors(socket);
    socket.on("data", (chunk: Buffer) => this.#receive(chunk));
  }

  /** Resolves once the server has accepted the stream. It would drop data that came earlier. */
  open(streamType: string, onData: (data: Buffer) => void = () => {}): Promise<Stream> {
    const id = 2 * this.#streams.size + 1;
    const headers = Buffer.concat([words(1), sized("streamtype"), sized(streamType)]);
    // The headers of all frames are one zlib stream, which has no end.
    const start = id === 1 ? [ZLIB_HEADER] : [];
    const packed = deflateRawSync(headers, { finishFlush: constants.Z_SYNC_FLUSH });
    const priorityAndSlot = Buffer.alloc(2);
    this.#send(CONTROL + FRAME.synStream, 0, Buffer.concat([words(id, 0), priorityAndSlot, ...start, packed]));
    let onEnd = (): void => {};
    const ended = new Promise<void>((resolve) => {
      onEnd = resolve;
    });
    const stream: Stream = {
      ended,
      write: (data) => this.#send(id, 0, data),
      end: () => this.#send(id, FIN, Buffer.alloc(0)),
    };
    return new Promise((resolve) => this.#streams.set(id, { onReply: () => resolve(stream), onData, onEnd }));
  }

  #send(head: number, flags: number, body: Buffer): boolean {
    return this.socket.write(Buffer.concat([words(head, (flags << 24) + body.length), body]));
  }

  #receive(chunk: Buffer): void {
    this.#unread = Buffer.concat([this.#unread, chunk]);
    while (this.#unread.length >= HEAD_BYTES) {
      const end = HEAD_BYTES + this.#unread.readUIntBE(5, 3);
      if (this.#unread.length < end) return;
      const head = this.#unread.readUInt32BE(0);
      const flags = this.#unread.readUInt8(4);
      const body = this.#unread.subarray(HEAD_BYTES, end);
      this.#unread = this.#unread.subarray(end);
      if (head === CONTROL + FRAME.synReply) this.#streams.get(body.readUInt32BE(0))?.onReply();
      else if (head === CONTROL + FRAME.ping) this.#send(head, 0, body);
      else if (body.length > 0) this.#streams.get(head)?.onData(body);
      if (flags & FIN) this.#streams.get(head)?.onEnd();
    }
  }
}

export function connect(url: string, protocol: string): Promise<Session> {
  const headers = { connection: "Upgrade", upgrade: "SPDY/3.1", "x-stream-protocol-version": protocol };
  return new Promise((resolve, reject) => {
    const call = request(url, { method: "POST", headers, agent: false, timeout: PATIENCE_MS });
    call.on("upgrade", (_response, socket, head) => {
      socket.setTimeout(0).setNoDelay().unshift(head);
      resolve(new Session(socket));
    });
    call.on("response", ({ statusCode }) => call.destroy(new Error(`it answered with HTTP status ${statusCode}`)));
    call.on("timeout", () => call.destroy(new Error("it does not answer")));
    call.on("error", ({ message }) =>
      reject(new Error(`the runtime's streaming server at ${new URL(url).host} cannot be used: ${message}`)),
    );
    call.end();
  });
}
