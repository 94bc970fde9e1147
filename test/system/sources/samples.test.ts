import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { DEFAULTS } from "../../../agent/config/settings.ts";
import { inspect, readManifests } from "../../../agent/node/inspection/inspect.ts";
import { planFor } from "../../../agent/node/inspection/plan.ts";
import { parseDocuments } from "../../../lib/yaml/yaml.ts";
import { suite } from "../../harness/suite.ts";
import { SAMPLES } from "../../harness/tools.ts";
import { directoryWith, put, read, run } from "../../harness/util.ts";

suite("manifests that others wrote", ["samples"], () => {
  test("each used volume has a mount, or a problem that names the cause", async () => {
    const config = {
      ...DEFAULTS,
      rootDir: join(directoryWith(), "root"),
      runtimeEndpoint: `unix://${directoryWith()}/none`,
    };
    const files = readdirSync(SAMPLES, { recursive: true }).filter((name) => /\.(ya?ml|json)$/.test(name));
    let volumes = 0;
    for (const file of files.map((name) => join(SAMPLES, name))) {
      const update = await readManifests(config, [file]);
      const { operations, problems } = await inspect(config, update, planFor);
      for (const problem of problems)
        expect(problem).toMatchObject({ file, line: expect.any(Number), reason: expect.stringMatching(/^[A-Z]/) });
      const { entries, problems: refusals } = update.units.get(file);
      if (refusals.length > 0) expect(operations).toEqual([]);
      for (const { metadata, spec } of entries.flatMap(({ kind, object }) => (kind === "Pod" ? object : []))) {
        for (const { name } of [...spec.containers, ...(spec.initContainers ?? [])].flatMap(
          (it) => it.volumeMounts ?? [],
        )) {
          const about = [...operations.filter(({ op }) => op === "mount"), ...problems].filter(
            (it) => it.pod === `${metadata.namespace}/${metadata.name}` && it.volume === name,
          );
          expect(about, `${file} ${name}`).toHaveLength(1);
          volumes++;
        }
      }
    }
    expect(volumes).toBeGreaterThan(files.length / 2);
  });
});

suite("YAML", ["kubectl"], () => {
  test("it means what it means to kubectl", async () => {
    const scalars =
      "0644, 0o644, 0O17, -0o7, 0x1f, 0b11, 1_000, 09, 1e3, 1.0, .5, 1., +1, 1_0.5, y, n, On, off, yEs, 1:30, 2024-01-01, ~, Null, =, '0644', \"no\"";
    const text = `apiVersion: v1
kind: Sample
metadata: { name: a, labels: { a: b } }
scalars: [${scalars}, !!str 1, !!int "3", !!binary aGk=, !custom text]
keys: { y: 1, 010: 2, 1.50: 3 }
first: &first { k: 1, j: 1 }
second: &second { k: 3 }
overridden: { k: 2, <<: *first }
overriding: { <<: *first, k: 2 }
several: { <<: [*second, *first] }
folded: >-
  one
  two

  three
kept: |+
  text

empty:
`;
    const file = put(join(directoryWith(), "sample.yaml"), text);
    const { stdout } = await run("kubectl", ["label", "--local", "--overwrite", "-f", file, "a=b", "-o", "json"]);
    expect(parseDocuments(read(file))[0].value).toEqual(JSON.parse(stdout));
  });
});
