import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { loadConfig } from "../../agent/config/load.ts";
import { DEFAULTS, SETTINGS } from "../../agent/config/settings.ts";
import { readManifest } from "../../agent/sources/manifests/read.ts";
import { manifest, pod } from "../harness/objects.ts";
import { put } from "../harness/util.ts";

const directory = mkdtempSync(join(tmpdir(), "vt-"));
afterAll(() => rmSync(directory, { recursive: true }));
const HEAD = "apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\n";
const load = (text, flags) => loadConfig({ config: put(join(directory, "config.yaml"), text), ...flags }).config;
const read = (text) => readManifest(Buffer.from(text), "file.yaml");

describe("zeros and empty values", () => {
  test.for([
    'containerRuntimeEndpoint: ""\nvolumePluginDir: ""\npodLogsDir: ""\ncgroupRoot: ""\ncgroupDriver: ""',
    'address: ""\nhealthzBindAddress: ""\ncontainerLogMaxSize: ""\nlogging: { format: "" }\nauthorization: { mode: "" }',
    "port: 0\nmaxPods: 0\nnodeLeaseDurationSeconds: 0\nsyncFrequency: 0s\nimageMinimumGCAge: 0m0s",
    "crashLoopBackOff: {}\nmemorySwap: {}\nclusterDNS: []\nevictionHard: null\nauthentication: null",
  ])("%j leaves the defaults", (text) => expect(load(HEAD + text)).toEqual(DEFAULTS));

  test("every flag but the root directory may be empty", () => {
    const flags = Object.fromEntries(Object.values(SETTINGS).map(({ flag }) => [flag, ""]));
    expect(loadConfig({ ...flags, "root-dir": undefined }).config).toEqual({
      ...DEFAULTS,
      resolvConf: "",
      evictionHard: {},
    });
    expect(() => loadConfig(flags)).toThrow("--root-dir must not be empty");
  });

  test("those that say something to the kubelet say it here", () => {
    const text =
      'healthzPort: 0\nresolvConf: ""\nevictionHard: {}\nnodeStatusUpdateFrequency: 4s\nvolumeStatsAggPeriod: -1s';
    const config = load(HEAD + text, { "authentication-token-webhook-cache-ttl": "0s" });
    expect(config).toMatchObject({ healthzPort: 0, resolvConf: "", statusReportMs: 4000, tokenCacheMs: 0 });
    expect([config.evictionHard, config.volumeStatsMs > 1e15]).toEqual([{}, true]);
  });

  test("in a manifest they are fields left out", () => {
    const empty = { restartPolicy: "", dnsPolicy: "", main: { imagePullPolicy: "", terminationMessagePolicy: "" } };
    expect(read(manifest(pod("web", {}, empty))).entries[0].object).toEqual(
      read(manifest(pod("web"))).entries[0].object,
    );
    expect(read("apiVersion: storage.k8s.io/v1\nkind: CSIDriver\nmetadata: { name: a.b }").problems).toEqual([]);
  });
});

test.for([
  [`\`\`\`yaml\n${HEAD}\`\`\`\n`, "line 1 is a Markdown fence"],
  [`${HEAD}\`\`\`\n`, "line 3 is a Markdown fence"],
  [`${HEAD}logging:\n\u00a0\u00a0format: json\n`, "line 4 has a no-break"],
  [HEAD.replaceAll(" ", "\u00a0"), "line 1 has a no-break"],
  [`${HEAD}staticPodPath: /etc/pods\u00a0\n`, "line 3 has a no-break"],
  [`${HEAD}staticPodPath: \u201c/etc/pods\u201d\n`, "line 3 has curly quotes"],
])("the pasted config file %j gets a hint", ([text, hint]) => expect(() => load(text)).toThrow(hint));

test("a limit is named, and aliases are blamed only if there are any", () => {
  const [problem] = read(`[${"1,".repeat(1_000_000)}]`).problems;
  expect(problem.message).toMatch(/^it exceeds the limit of 1000000 keys and values in one file/);
  const [aliased] = read(`a: &a ${"x".repeat(1 << 20)}\nb: [${"*a,".repeat(100)}]`).problems;
  expect(aliased.message).toMatch(/^with its aliases expanded it exceeds the limit of 32 MiB/);
}, 60_000);
