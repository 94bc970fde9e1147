/** A file's bytes, as text. */

/** An object in Kubernetes holds at most 1.5 MiB, and the largest bundles of public charts a few times that. */
export const MAX_FILE_BYTES = 16 << 20;

/** A file that cannot be used. Its message never quotes the file, which may hold secrets. */
export class ReadError extends Error {
  readonly reason: string;
  readonly line: number | undefined;

  constructor(reason: string, message: string, line?: number) {
    super(message);
    this.reason = reason;
    this.line = line;
  }
}

export const tooLarge = (): ReadError =>
  new ReadError(
    "LimitExceeded",
    `it is larger than the limit of ${MAX_FILE_BYTES >> 20} MiB for one file; split it into several`,
  );

function encodingOf([first, second]: Uint8Array): "utf-8" | "utf-16le" | "utf-16be" {
  // Without a byte order mark, UTF-16 shows by the zero half of its first character.
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== 0) ? "utf-16be" : "utf-8";
}

/** Reads UTF-8 and UTF-16, with or without a byte order mark, and any line ending. */
export function decodeText(bytes: Uint8Array): string {
  if (bytes.length > MAX_FILE_BYTES) throw tooLarge();
  const encoding = encodingOf(bytes);
  const tidy = (text: string): string => text.replace(/\r\n?/g, "\n").replace(/^\uFEFF/gm, "");
  let text: string;
  try {
    text = tidy(new TextDecoder(encoding, { fatal: true }).decode(bytes));
  } catch {
    const lossy = tidy(new TextDecoder(encoding).decode(bytes));
    throw new ReadError(
      "ParseError",
      `it is not valid ${encoding.toUpperCase()}; save it as UTF-8`,
      lineAt(lossy, lossy.indexOf("\uFFFD")),
    );
  }
  // biome-ignore lint/suspicious/noControlCharactersInRegex: these are the characters that YAML forbids
  const control = text.search(/[\0-\x08\x0b\x0c\x0e-\x1f]/);
  if (control >= 0)
    throw new ReadError("ParseError", "it holds a control character, so it is not YAML or JSON", lineAt(text, control));
  return text;
}

export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let at = text.indexOf("\n"); at >= 0 && at < offset; at = text.indexOf("\n", at + 1)) line++;
  return line;
}
