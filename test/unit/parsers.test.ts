import fc from "fast-check";
import { expect, test } from "vitest";
import { isMountRecord } from "../../agent/volumes/recovery/ledger.ts";
import { bytesAsQuantity, isQuantity, millis, units } from "../../lib/kubernetes/quantity.ts";
import { parseRecord } from "../../lib/records.ts";
import { formatVolumeData, parseVolumeData } from "../../plugins/csi/paths.ts";
import { parseAnswer } from "../../plugins/flexvolume/answer.ts";
import { MountTable } from "../../plugins/host/mounts/mount-table.ts";

function holds(...args) {
  const check = args.pop();
  fc.assert(
    fc.property(...args, (...values) => void check(...values)),
    { seed: 1, numRuns: 300 },
  );
}
const awkward = fc.string({
  unit: fc.constantFrom(" ", "\t", "\n", "\\", "-", "0", "4", "a", "é", "#", '"', "{", "}"),
  minLength: 1,
});

test("the mount table gives back any path, whatever optional fields stand before the dash", () => {
  const encode = (text) => text.replace(/[ \t\n\\#]/g, (it) => `\\${it.charCodeAt(0).toString(8).padStart(3, "0")}`);
  holds(awkward, awkward, fc.subarray(["shared:1", "master:2", "unbindable"]), (name, source, tags) => {
    const line = ["36 35 98:0 /", `/mnt/${encode(name)}`, "rw", ...tags, "- ext4", encode(source), "rw"].join(" ");
    const table = new MountTable(`${line}\n`);
    expect(table.at(`/mnt/${name}`)).toMatchObject({ source, type: "ext4", shared: tags.includes("shared:1") });
    expect([table.within("/mnt").length, table.within("/mn").length]).toEqual([1, 0]);
  });
});

test("the part of the mount table near a path has every mount that is at or under it", () => {
  const path = fc.array(fc.constantFrom("a", "ab", "a b", "é", "a#"), { minLength: 1, maxLength: 3 });
  holds(fc.array(path), path, (mounted, asked) => {
    const points = mounted.map((names) => `/${names.join("/")}`);
    const lines = points.map((at, id) => `${id} 0 98:0 /a ${at.replaceAll(" ", "\\040")} rw - ext4 /a/a rw\n`);
    const top = `/${asked.join("/")}`;
    const found = new MountTable(lines.join("")).within(top).map(({ at }) => at);
    expect(found).toEqual(points.filter((at) => `${at}/`.startsWith(`${top}/`)));
  });
});

test("quantities are exact, and round up", () => {
  holds(fc.maxSafeNat(), (bytes) => expect(units(bytesAsQuantity(bytes))).toBe(bytes));
  holds(fc.nat(1e9), (count) =>
    expect([millis(`${count}m`), millis((count / 1000).toFixed(3)), units(`${count}m`)]).toEqual([
      count,
      count,
      Math.ceil(count / 1000),
    ]),
  );
  holds(fc.string({ unit: fc.constantFrom(..."01.eEKMi+- ") }), (text) => {
    if (isQuantity(text)) expect(units(text)).not.toBeNaN();
    else expect(() => units(text)).toThrow("not a quantity");
  });
  expect(["1.5Gi", "1e3", "1E", "0.1", "129M"].map(units)).toEqual([1610612736, 1000, 1e18, 1, 129e6]);
});

test("a flex driver's answer is found in any noise", () => {
  const noise = fc.string({ unit: fc.constantFrom("{", "}", "\n", " ", "x", ":", "[") });
  holds(noise, awkward, noise, fc.constantFrom("Failure", "Failed", "failure"), (before, message, after, status) => {
    expect(
      parseAnswer(before + JSON.stringify({ status, message, extra: { status: "Success" } }) + after),
    ).toMatchObject({ status: "Failure", message: message.trim() });
  });
  holds(noise, (text) => expect(parseAnswer(text)).toBeUndefined());
});

test("a metadata file is read whole or not at all", () => {
  holds(awkward, awkward, fc.nat(), (driverName, volumeHandle, cut) => {
    const text = formatVolumeData({ driverName, volumeHandle });
    expect([parseVolumeData(text), parseVolumeData(text.slice(0, cut % (text.length - 1)))]).toEqual([
      { driverName, volumeHandle },
      undefined,
    ]);
  });
  holds(fc.json(), (text) =>
    expect([parseVolumeData(text), parseRecord(text, "file", isMountRecord)]).toEqual([undefined, undefined]),
  );
  for (const version of [1, 2])
    expect(parseRecord(JSON.stringify({ version, a: 1 }), "file", () => true)).toEqual({ a: 1 });
  expect(() => parseRecord('{"version": 3}', "file", () => true)).toThrow("later release");
});
