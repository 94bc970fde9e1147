import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { manifest, pod, uses, workload } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, put } from "../../harness/util.ts";

const planOf = (node, objects, ...flags) =>
  node.cli(["plan", put(join(directoryWith(), "new.yaml"), manifest(objects)), ...flags]);

suite("the text of a plan", ["mounts"], () => {
  test("it pairs a replaced pod with its successor, and names what forces that", async ({ node }) => {
    const web = (image, password, sizeLimit) =>
      pod("web", { cache: { emptyDir: { sizeLimit } } }, { main: { image, env: [{ name: "KEY", value: password }] } });
    const old = await node.run(web("web:1", "hunter2", "1Mi"));
    const { stdout } = await planOf(node, [web("web:2", "hunter3", "2Mi")]);
    expect(stdout.split("\n").slice(0, 6)).toEqual([
      "pod default/web must be replaced",
      "  ~ spec.containers[main].env[KEY].value: changed  # forces replacement",
      '  ~ spec.volumes[cache].emptyDir.sizeLimit: "1Mi" -> "2Mi"  # forces replacement',
      expect.stringMatching(/- unmount +cache.*DELETES DATA/),
      expect.stringContaining("- removePodDir"),
      expect.stringMatching(/\+ mount +cache/),
    ]);
    const json = (await planOf(node, [web("web:2", "hunter3", "1Mi")], "-o", "json")).stdout;
    expect(JSON.parse(json).replacements).toMatchObject([{ pod: "default/web", oldUid: old.uid, fields: [{}] }]);
    expect(json).not.toContain("hunter");
  });

  test("it folds like pods and like problems, and its JSON does not", async ({ node }) => {
    const objects = [
      workload("Deployment", "web", pod("web", { cache: { emptyDir: {} } }), { replicas: 200 }),
      workload("Deployment", "db", pod("db", { data: uses("absent") }), { replicas: 50 }),
      pod("odd", { cache: { emptyDir: { medium: "Memory" } } }),
    ];
    const { stdout } = await planOf(node, objects);
    expect(stdout).toContain("... and 199 more pods with the same steps: default/web-1 to default/web-199");
    expect(stdout).toContain("... and 49 more like it, for default/db-1 to default/db-49");
    expect(stdout).toContain("pod default/odd");
    expect(stdout.split("\n").length).toBeLessThan(20);
    const { operations, problems } = JSON.parse((await planOf(node, objects, "-o", "json")).stdout);
    expect([operations.length, problems.length]).toEqual([201, 50]);
  });
});

suite("what the commands say", ["mounts"], () => {
  test("no output has a character that a terminal would act on", async ({ makeNode }) => {
    const node = makeNode({ flags: ["--logging-format=json"] });
    node.launch();
    const name = "a\u009b\u202e\u200f\u007f\u{e0041}z";
    node.write("web", pod("web", { data: uses(name) }));
    await node.problem("ClaimNotFound");
    const unsafe = /[\u007f-\u009f\p{Cf}]/u;
    for (const command of [["status"], ["explain", "web"], ["plan"], ["try", node.manifests]]) {
      expect((await node.cli(command)).stdout).not.toMatch(unsafe);
      const { stdout } = await node.cli([...command, "-o", "json"]);
      expect(stdout).not.toMatch(unsafe);
      expect(JSON.parse(stdout).problems[0].message).toContain(name);
    }
    expect(node.log).not.toMatch(unsafe);
    expect(JSON.parse(node.log.split("\n").find((line) => line.includes("ClaimNotFound"))).msg).toContain(name);
  });

  test("a pod that is not there gets a pointer", async ({ node }) => {
    node.write("web", workload("Deployment", "web", pod("web")));
    node.write("db", pod("db", {}, { restartPolcy: "Never" }));
    await node.pod("web-0");
    await node.problem("UnknownField");
    expect((await node.cli(["describe", "web"])).stderr).toContain("volumelet explain POD");
    expect((await planOf(node, [pod("other")])).stdout).toContain(`take the place of all in ${node.manifests}`);
    expect((await node.cli(["logs", "web"])).stderr).toContain('Did you mean "default/web-0"?');
    expect((await node.cli(["explain", "db"])).stderr).toMatch(/manifest cannot be used: .*db\.yaml:\d+.*restartPolcy/);
  });
});
