import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { settingWarnings } from "../../agent/cli/settings.ts";
import { loadConfig } from "../../agent/config/load.ts";
import { put } from "../harness/util.ts";

const directory = mkdtempSync(join(tmpdir(), "vt-"));
afterAll(() => rmSync(directory, { recursive: true }));
const configFile = (text) =>
  put(join(directory, "config.yaml"), `apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\n${text}`);

test("a newer kubelet's field is passed over, with a warning that names file and field", () => {
  const config = configFile("somethingOfTomorrow: { a: 1 }\nlogging: { colourScheme: dark }\nmaxPods: 5");
  const loaded = loadConfig({ config });
  expect(loaded.config.maxPods).toBe(5);
  expect(settingWarnings(loaded)).toEqual([
    `${config}:3: somethingOfTomorrow is not a known field, and is ignored`,
    `${config}:4: logging.colourScheme is not a known field, and is ignored`,
  ]);
});

test.for(["maxPod: 5", "authorization:\nmode: Webhook", "static pod directory: /pods"])(
  "%j is a slip, and refused",
  (text) => {
    expect(() => loadConfig({ config: configFile(text) })).toThrow("is not a known field.");
  },
);
