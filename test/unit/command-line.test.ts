import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { loadConfig } from "../../agent/config/load.ts";
import { put, volumelet } from "../harness/util.ts";

const directory = mkdtempSync(join(tmpdir(), "vt-"));
afterAll(() => rmSync(directory, { recursive: true }));
const configFile = (text, name = "config.yaml") =>
  put(join(directory, name), `apiVersion: kubelet.config.k8s.io/v1beta1\nkind: KubeletConfiguration\n${text}`);

describe("configuration", () => {
  test("a flag overrides a drop-in, that the file, and that the default", () => {
    const config = configFile(
      "maxPods: 5\nport: 1\nhealthzPort: 1\nstaticPodPath: pods\nhttpCheckFrequency: 1m30s\nfileCheckFrequency: 0s\nauthentication: { anonymous: { enabled: true } }",
    );
    configFile("port: 2\nhealthzPort: 2", "drop-ins/10-ports.conf");
    expect(loadConfig({ config, "config-dir": join(directory, "drop-ins"), port: ["7", "3"] }).config).toMatchObject({
      maxPods: 5,
      healthzPort: 2,
      port: 3,
      rootDir: "/var/lib/kubelet",
      manifestPath: join(directory, "pods"),
      httpCheckMs: 90_000,
      fileCheckMs: 20_000,
      anonymousAuth: true,
    });
  });

  test("the kubelet's other settings are accepted, and named", () => {
    expect(
      loadConfig({ config: configFile("failSwapOn: false\nlogging: { flushFrequency: 0 }"), "hairpin-mode": "none" })
        .idle,
    ).toEqual(["failSwapOn", "logging.flushFrequency", "--hairpin-mode"]);
  });

  test.for([
    ["maxPod: 5", 'config.yaml:3: maxPod is not a known field. Did you mean "maxPods"?'],
    [
      "authentication:\n  anonymus: {}",
      'config.yaml:4: authentication.anonymus is not a known field. Did you mean "anonymous"?',
    ],
    ["port: many", "config.yaml:3: port must be a whole number"],
    ["port: [", "config.yaml:3: not valid YAML"],
  ])("%j is refused", ([text, message]) => expect(() => loadConfig({ config: configFile(text) })).toThrow(message));
});

describe.concurrent("a wrong command line gives one line and status 2", () => {
  test.for([
    [["stats"], 'unknown command "stats". Did you mean "status"?'],
    [["--pod-manifest-pth=x"], 'Did you mean "--pod-manifest-path"?'],
    [["--runonce=maybe"], "--runonce must be true or false"],
    [["plan", "--root-dir"], "--root-dir needs a value"],
    [["plan", "fixtures/quikstart"], 'Did you mean "fixtures/quickstart"?'],
    [["status", "-o", "yaml"], "-o must be text or json"],
    [["try"], "an argument is missing"],
    [[], "there is no source of pods"],
  ])("%j", async ([args, words]) => {
    const { status, stdout, stderr } = await volumelet(args);
    expect([status, stdout, stderr.split("\n")]).toEqual([2, "", [expect.stringContaining(words), ""]]);
  });
});
