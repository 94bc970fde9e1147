import { createHash } from "node:crypto";
import type { V1SecretReference } from "@kubernetes/client-node";
import type { Layout } from "../../plugins/layout.ts";
import { type Claim, fullName, type ObjectOfKind, type PersistentVolume } from "../../plugins/objects.ts";
import { areStrings, type RecordWriter, readRecords, writeRecord } from "../records.ts";

export type StorageClass = ObjectOfKind["StorageClass"];

/** A claim's binding. It outlives the claim's manifest, so that a claim which comes back finds its data. */
export interface ClaimRecord {
  /** As it was when it was bound, or last grown. */
  claim: Claim;
  /** Random, and stored before a volume is named after it. */
  uid: string;
  /** `provisioning` and `deleting` mean that the volume may or may not exist. */
  state: "provisioning" | "bound" | "deleting";
  volumeName: string;
  /** Set if volumelet provisions the volume: the class as it was then. */
  storageClass?: StorageClass;
  /** The volume that was provisioned. One from a manifest is read from there. */
  volume?: PersistentVolume;
  /** While it is being provisioned: the volume that it is a clone of. */
  cloneOf?: PersistentVolume;
  deletionSecret?: V1SecretReference;
  /** The size that the storage has been grown to, in bytes. */
  size?: number;
  /** The size that pods have. It is less until the node has grown the filesystem. */
  capacity?: number;
}

/** The pod of a generic ephemeral volume's claim. */
export const ownerOf = (claim: Claim): string | undefined =>
  claim.metadata.ownerReferences?.find(({ kind }) => kind === "Pod")?.uid;

/** A pod that replaces another has ephemeral claims of the same names, and must not get that one's data. */
export const claimKey = (claim: Claim): string => [fullName(claim), ownerOf(claim) ?? []].flat().join("@");

function pathOf(layout: Layout, key: string): string {
  const label = key.replace("/", "_");
  return layout.own("claims", `${label.length > 200 ? createHash("sha256").update(key).digest("hex") : label}.json`);
}

const isWhole = ({ claim, uid, state, volumeName }: Partial<ClaimRecord>): boolean =>
  areStrings(claim?.metadata?.name, claim?.metadata?.namespace, uid, state, volumeName) &&
  typeof claim?.spec === "object";

export class ClaimRecords {
  /** The files that cannot be read. Each stands for a claim that must not be given another volume. */
  readonly damaged: Set<string>;
  readonly #layout: Layout;
  readonly #writer: RecordWriter | undefined;
  readonly #records = new Map<string, ClaimRecord>();
  readonly #byVolume = new Map<string, ClaimRecord>();
  readonly #ephemeral = new Set<string>();
  #writes: Promise<unknown> = Promise.resolve();

  /** Without a writer, changes stay in memory. */
  constructor(layout: Layout, writer: RecordWriter | undefined) {
    this.#layout = layout;
    this.#writer = writer;
    this.damaged = new Set();
  }

  load(): void {
    const { whole, damaged } = readRecords(this.#layout.own("claims"), isWhole);
    for (const record of whole) this.keep(record);
    for (const path of damaged) this.damaged.add(path);
  }

  /** The file of this claim, if it is damaged. */
  damageOf(key: string): string | undefined {
    return this.damaged.has(pathOf(this.#layout, key)) ? pathOf(this.#layout, key) : undefined;
  }

  get(key: string): ClaimRecord | undefined {
    return this.#records.get(key);
  }

  holderOf(volumeName: string): ClaimRecord | undefined {
    return this.#byVolume.get(volumeName);
  }

  all(): ClaimRecord[] {
    return [...this.#records.values()];
  }

  /** Those of generic ephemeral volumes. */
  ephemeral(): ClaimRecord[] {
    return [...this.#ephemeral].flatMap((key) => this.#records.get(key) ?? []);
  }

  /** Puts a record in force without waiting for the disk. */
  keep(record: ClaimRecord): void {
    this.#drop(claimKey(record.claim));
    this.#records.set(claimKey(record.claim), record);
    this.#byVolume.set(record.volumeName, record);
    if (ownerOf(record.claim)) this.#ephemeral.add(claimKey(record.claim));
  }

  #drop(key: string): void {
    const old = this.#records.get(key);
    if (old && this.#byVolume.get(old.volumeName) === old) this.#byVolume.delete(old.volumeName);
    this.#records.delete(key);
    this.#ephemeral.delete(key);
  }

  /** In order, so that an older version never lands on a newer. */
  #write(change: (writer: RecordWriter) => Promise<void>): Promise<void> {
    const done = this.#writes.then(() => this.#writer && change(this.#writer));
    this.#writes = done.catch(() => {});
    return done;
  }

  /** Puts a record in force once a power cut can no longer lose it. */
  async save(record: ClaimRecord): Promise<void> {
    await this.#write((writer) =>
      writeRecord(writer, pathOf(this.#layout, claimKey(record.claim)), record, { durable: true }),
    );
    this.keep(record);
  }

  async remove(key: string): Promise<void> {
    await this.#write((writer) => writer.removeTree(pathOf(this.#layout, key)));
    this.#drop(key);
  }
}
