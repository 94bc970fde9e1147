import { UsageError } from "../../lib/problem.ts";
import { cannotRead, readBytes } from "../../lib/yaml/file.ts";
import { strayHint } from "../../lib/yaml/strays.ts";
import { decodeText } from "../../lib/yaml/text.ts";
import { type Document, isRecord, parseDocuments } from "../../lib/yaml/yaml.ts";

const API_VERSION = "kubelet.config.k8s.io/v1beta1";

export interface ConfigFile {
  fields: Record<string, unknown>;
  /** An error that names the file, and the line of this field. */
  refusalAt(field: string[], message: string): UsageError;
}

export function openConfigFile(file: string): ConfigFile {
  let text = "";
  const refusal = (line: number | undefined, message: string): UsageError =>
    new UsageError(`${file}${line ? `:${line}` : ""}: ${message}${strayHint(text, line)}`);
  let documents: Document[];
  try {
    text = decodeText(readBytes(file));
    documents = parseDocuments(text);
  } catch (error) {
    const { line, message } = cannotRead(error);
    throw refusal(line, message);
  }
  const [document, second] = documents.filter(({ value }) => isRecord(value) && value.kind === "KubeletConfiguration");
  if (!document || !isRecord(document.value) || document.value.apiVersion !== API_VERSION)
    throw refusal(undefined, `a config file needs "kind: KubeletConfiguration" and "apiVersion: ${API_VERSION}"`);
  if (second) throw refusal(second.lineOf([]), "a config file holds one KubeletConfiguration, and this is a second");

  return { fields: document.value, refusalAt: (field, message) => refusal(document.lineOf(field), message) };
}
