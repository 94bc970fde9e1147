import { existsSync } from "node:fs";
import type { V1SecretReference } from "@kubernetes/client-node";
import { type Claim, fullName, type PersistentVolume } from "../../../lib/kubernetes/objects.ts";
import type { Problem } from "../../../lib/problem.ts";
import { areStrings, type RecordWriter, readRecords, writeRecord } from "../../../lib/records.ts";
import { sha256 } from "../../../lib/text/digest.ts";
import type { Layout } from "../../../plugins/host/layout.ts";
import { doubtAbout, isExactCopy } from "./local-place.ts";
import type { StorageClass } from "./specs.ts";

/** What a provisioner is asked for. */
export interface Order {
  /** `pvc-<uid>`. Making a volume of this name twice gives the same volume. */
  name: string;
  claim: Claim;
  storageClass: StorageClass;
  /** The volume of the claim that this one is a clone of. */
  cloneOf?: PersistentVolume;
  /**
   * Since edition 2 a CSI driver is told the claim's name and a default filesystem type. An order without an edition
   * is repeated without them, since the driver would take it for another.
   */
  edition?: 2;
}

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
  /** The class said `Retain` when it was last seen, although it did not at first. */
  retained?: true;
  /** The volume that was provisioned. One from a manifest is read from there. */
  volume?: PersistentVolume;
  /** While it is being provisioned: the volume that it is a clone of. */
  cloneOf?: PersistentVolume;
  edition?: Order["edition"];
  /** While it is being provisioned: this order is known to have made nothing. */
  refused?: true;
  /** Orders from before the claim or its class was edited, which may have made a volume. */
  abandoned?: Order[];
  /** In memory only: where a record of format 1 says that the directory is, for as long as that may matter. */
  formerPath?: string;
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
export function claimKey(claim: Claim): string {
  const owner = ownerOf(claim);
  return owner === undefined ? fullName(claim) : `${fullName(claim)}@${owner}`;
}

/** The `namespace/name` of the claim with this key. */
export const nameInKey = (key: string): string => key.replace(/@.*/, "");

function pathOf(layout: Layout, key: string): string {
  const label = key.replace("/", "_");
  return layout.own("claims", `${label.length > 200 ? sha256(key) : label}.json`);
}

const isWhole = ({ claim, uid, state, volumeName }: Partial<ClaimRecord>): boolean =>
  areStrings(claim?.metadata?.name, claim?.metadata?.namespace, uid, state, volumeName) &&
  typeof claim?.spec === "object";

/** Gives the directory of a directory claim another path. */
function withPath(record: ClaimRecord, path: string): ClaimRecord {
  const { volume } = record;
  if (!volume?.spec.local) return record;
  return { ...record, volume: { ...volume, spec: { ...volume.spec, local: { path } } } };
}

/** As it is stored. Nothing ties it to the place of the root, unless the data may be under an earlier root. */
function storedForm({ formerPath, ...record }: ClaimRecord): ClaimRecord {
  return withPath(record, formerPath ?? `volumelet/volumes/${record.volumeName}`);
}

export class ClaimRecords {
  /** The files that cannot be read. Each stands for a claim that must not be given another volume. */
  readonly damaged = new Set<string>();
  readonly #layout: Layout;
  readonly #writer: RecordWriter | undefined;
  readonly #records = new Map<string, ClaimRecord>();
  readonly #byVolume = new Map<string, ClaimRecord>();
  readonly #ephemeral = new Set<string>();
  readonly #doubts = new Map<string, Problem>();
  #writes: Promise<unknown> = Promise.resolve();

  /** Without a writer, changes stay in memory. */
  constructor(layout: Layout, writer: RecordWriter | undefined) {
    this.#layout = layout;
    this.#writer = writer;
  }

  load(): void {
    const { whole, damaged } = readRecords(this.#layout.own("claims"), isWhole);
    for (const record of whole) this.#open(record);
    for (const path of damaged) this.damaged.add(path);
  }

  #open(stored: ClaimRecord): void {
    const own = this.#layout.own("volumes", stored.volumeName);
    const path = stored.volume?.spec.local?.path;
    const formerPath = path?.startsWith("/") ? path : undefined;
    const record = { ...withPath(stored, own), formerPath };
    this.keep(record);
    if (!formerPath) return;
    const doubt = doubtAbout(formerPath, own);
    if (doubt && !isExactCopy(formerPath, own)) this.#doubts.set(claimKey(record.claim), doubt);
    else this.#settle(record);
  }

  #settle(record: ClaimRecord): void {
    this.#doubts.delete(claimKey(record.claim));
    // If this is not stored, the next start judges again.
    this.amend({ ...record, formerPath: undefined });
  }

  /** Why it is not known where the data of this claim is, if it is not. */
  doubtOf(key: string): Problem | undefined {
    return this.#doubts.get(key);
  }

  get hasDoubts(): boolean {
    return this.#doubts.size > 0;
  }

  /** Looks again at the places that are in doubt. Returns the claims of which there is something new to say. */
  reconsider(): Claim[] {
    return [...this.#doubts].flatMap(([key, before]) => {
      const record = this.#records.get(key);
      if (!record?.formerPath) return [];
      const doubt = doubtAbout(record.formerPath, this.#layout.own("volumes", record.volumeName));
      if (doubt) this.#doubts.set(key, doubt);
      else this.#settle(record);
      return doubt?.message === before.message ? [] : record.claim;
    });
  }

  fileOf(key: string): string {
    return pathOf(this.#layout, key);
  }

  /** Removing its file is how a user gives up a volume that was never bound. */
  dropIfGivenUp({ claim, state }: ClaimRecord): void {
    if (state === "provisioning" && !existsSync(this.fileOf(claimKey(claim)))) this.#drop(claimKey(claim));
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

  /** Puts a record in force at once, and stores it if the disk allows. */
  amend(record: ClaimRecord): void {
    this.keep(record);
    this.#store(record).catch(() => {});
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

  #store(record: ClaimRecord): Promise<void> {
    const path = this.fileOf(claimKey(record.claim));
    return this.#write((writer) => writeRecord(writer, path, storedForm(record), { durable: true }));
  }

  async flushed(): Promise<void> {
    await this.#writes;
  }

  /** Puts a record in force once a power cut can no longer lose it. */
  async save(record: ClaimRecord): Promise<void> {
    await this.#store(record);
    this.keep(record);
  }

  async remove(key: string): Promise<void> {
    await this.#write((writer) => writer.removeTree(pathOf(this.#layout, key)));
    this.#drop(key);
    this.#doubts.delete(key);
  }
}
