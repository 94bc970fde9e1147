import { describe, expect, test } from "vitest";
import { LastGood } from "../../agent/sources/manifests/last-good.ts";
import { readManifest } from "../../agent/sources/manifests/read.ts";
import { claim, configMap, manifest, pod, secret, workload } from "../harness/objects.ts";

const readText = (text) => readManifest(Buffer.from(text), "m.yaml");
const objectsIn = (text) => {
  const { entries, problems } = readText(text);
  expect(problems).toEqual([]);
  return entries.filter(({ kind }) => kind !== "Workload").map(({ object }) => object);
};

const POD = `apiVersion: v1
kind: Pod
metadata:
  name: web
spec:
  containers:
    - name: main
      image: busybox
      volumeMounts:
        - name: data
          mountPath: /data
  volumes:
    - name: data
      configMap:
        name: settings
        defaultMode: 0644
`;

describe("files as people save them", () => {
  const [clean] = objectsIn(POD);
  const json = JSON.stringify({ ...clean, metadata: { name: "web" } }, null, "\t");
  test.for([
    ["CRLF", POD.replaceAll("\n", "\r\n")],
    ["a BOM", `\uFEFF${POD}`],
    ["UTF-16 from PowerShell", Buffer.from(`\uFEFF${POD.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["UTF-16, big-endian", Buffer.from(`\uFEFF${POD}`, "utf16le").swap16()],
    ["0o644", POD.replace("0644", "0o644")],
    ["420", POD.replace("0644", "420")],
    ["empty documents", `---\n# nothing\n---\n${POD}---\n...\n`],
    [
      "an anchor and a merge key",
      POD.replace("- name: data\n          mountPath", "- <<: &named { name: data }\n          mountPath").replace(
        "- name: data\n      configMap",
        "- <<: *named\n      configMap",
      ),
    ],
    ["a null field", POD.replace("  name: web", "  name: web\n  creationTimestamp: null\n  labels:")],
    ["JSON with tabs", json],
    ["a List", `{"apiVersion": "v1", "kind": "List", "items": [${json}]}`],
    ["JSON objects in a row", `${json}\n{"apiVersion": "v1", "kind": "Service"}`],
    ["a status", `${POD}status:\n  phase: Failed\n  whatever: 1\n`],
  ])("%s", ([, text]) => expect(objectsIn(text)).toEqual([clean]));

  test("what a cluster said of an exported pod is dropped, and its UID is kept", () => {
    const exported =
      "  name: web\n  uid: abc-1\n  resourceVersion: '7'\n  deletionTimestamp: 2024-01-01T00:00:00Z\n  managedFields: [{ fieldsV1: { 'f:spec': {} } }]";
    expect(objectsIn(POD.replace("  name: web", exported))[0].metadata).toEqual({
      name: "web",
      namespace: "default",
      uid: "abc-1",
    });
  });
});

describe("bad input names the file, the line, the field and the cause", () => {
  test.for([
    [
      "mountPath:",
      "mountpath:",
      11,
      "UnknownField",
      'volumeMounts[0].mountpath is not a known field. Did you mean "mountPath"?',
    ],
    [
      "- name: data\n          mountPath",
      "- name: dta\n          mountPath",
      10,
      "VolumeNotDefined",
      '"dta" names no volume of the pod. Did you mean "data"?',
    ],
    ["name: web", "name: ../web", 4, "InvalidName", "metadata.name"],
    ["name: web", "name: web\n  uid: ../..", 5, "InvalidName", "metadata.uid"],
    ["name: web", "name: web\n  namespace: a/b", 5, "InvalidName", "metadata.namespace"],
    ["defaultMode: 0644", "items: [{ key: a, path: ../a }]", 16, "InvalidPath", 'must not contain ".."'],
    ["defaultMode: 0644", "items: [{ key: a, path: ..data }]", 16, "InvalidPath", 'must not start with ".."'],
    ["mountPath: /data", "mountPath: /data\n          subPath: /etc", 12, "InvalidPath", "must be a relative path"],
    ["0644", "644", 16, "InvalidField", "read as decimal"],
    [
      "image: busybox",
      "image: busybox\n      env: [{ name: A, value: yes }]",
      9,
      "InvalidField",
      "must be text, not true or false; put it in quotes",
    ],
    ["image: busybox", 'image: busybox\n      workingDir: "/a\\0b"', 9, "InvalidField", "NUL"],
    ["      configMap:", "      emptyDir: {}\n      configMap:", 15, "InvalidField", "a volume has one type"],
    ["kind: Pod", "kind: Pdo", 2, "UnknownKind", 'Did you mean "Pod"?'],
    ["kind: Pod", "knd: Pod", 2, "UnknownField", 'Did you mean "kind"?'],
    ["apiVersion: v1", "apiVersion: app/v1", 1, "UnsupportedApiVersion", 'Use "v1"'],
    ["apiVersion: v1", "apiVersion: core.k8s.io/v1", 1, "UnsupportedApiVersion", 'Use "v1"'],
    ["kind: Pod", "kind:\u00a0Pod", 2, "ParseError", "no-break"],
    ["  volumes:", "\tvolumes:", 12, "ParseError", "tab"],
    ["0644\n", "0644\nkind: Secret\n", 17, "ParseError", '"---" missing'],
    ["name: web", "name: {{ .Release.Name }}", 4, "UnrenderedTemplate", "Helm"],
    ["image: busybox", 'image: "{{ .Values.image }}"', 8, "UnrenderedTemplate", "Helm"],
  ])("%j as %j", ([from, to, line, reason, words]) => {
    const { entries, problems } = readText(POD.replace(from, to));
    expect([entries, problems[0]]).toMatchObject([
      [],
      { file: "m.yaml", line, reason, message: expect.stringContaining(words) },
    ]);
  });

  test("other kinds are passed over with a note, and {{ in a valid file is only text", () => {
    const text = manifest(
      { apiVersion: "v1", kind: "Service" },
      { apiVersion: "example.com/v1", kind: "Job" },
      configMap("c", { rule: "{{ .Values.x }}" }),
    );
    expect(readText(text)).toMatchObject({
      problems: [],
      entries: [{ kind: "ConfigMap" }],
      notes: [{ reason: "KindPassedOver" }, { reason: "KindPassedOver" }],
    });
  });

  test.for([
    ["size", `a: ${"x".repeat(17 << 20)}`],
    ["nesting", "[".repeat(100_000)],
    ["block nesting", "- ".repeat(100_000)],
    [
      "aliases",
      `a0: &a0 x\n${Array.from({ length: 30 }, (_, n) => `a${n + 1}: &a${n + 1} [${`*a${n},`.repeat(9)}]`).join("\n")}`,
    ],
    ["aliases of long text", `a: &a ${"x".repeat(1 << 20)}\nb: [${"*a,".repeat(100)}]`],
  ])("the limit on %s", ([, text]) => expect(readText(text).problems).toMatchObject([{ reason: "LimitExceeded" }]));

  test.for([
    "*hunter2",
    '"hunter2',
    '"\\qhunter2"',
    "hunter2: x: y",
    "@hunter2",
    "[hunter2]",
    "|hunter2",
    "{a:hunter2}",
    "!hunter2!x y",
    "hunter2\n hunter2: 1",
  ])("a Secret's value %j is never quoted", (value) => {
    const head = "apiVersion: v1\nkind: Secret\nmetadata: { name: s }\n";
    for (const text of [
      `${head}data:\n  password: ${value}\n`,
      `${head}hunter2: x\n`,
      `${head}stringData: ${value.replace("hunter2:", "a:")}\n`,
    ]) {
      expect(JSON.stringify(readText(text).problems)).not.toContain("hunter2");
    }
    expect(readText(`${head}data:\n  password: ${value}\n`).problems).not.toEqual([]);
  });
});

describe("pods", () => {
  const uidOf = (text) => objectsIn(text)[0].metadata.uid;

  test("a derived UID never changes between releases", () =>
    expect(uidOf(POD)).toBe("04e59d13-8370-8c00-a71e-2d1648e4bc72"));

  test.for([
    ["a comment", "spec:", "spec: # why", true],
    ["a label", "name: web", "name: web\n  labels: { a: b }", true],
    ["an image", "busybox", "alpine", true],
    ["a default written out", "spec:", "spec:\n  restartPolicy: Always\n  securityContext: {}", true],
    ["a name", "name: web", "name: other", false],
    ["a volume", "settings", "other", false],
    ["a command", "image: busybox", "image: busybox\n      command: [sh]", false],
  ])("whether %s keeps the UID", ([, from, to, same]) =>
    expect(uidOf(POD.replace(from, to)) === uidOf(POD)).toBe(same),
  );

  test("workloads give one pod for each replica, or one", () => {
    const template = pod("");
    const text = manifest(
      ["Deployment", "ReplicaSet", "ReplicationController"].map((kind) =>
        workload(kind, kind.toLowerCase(), template, { replicas: 2 }),
      ),
      workload("DaemonSet", "daemon", template),
      workload("Job", "job", pod("", {}, { restartPolicy: "Never" })),
      workload("Deployment", "none", template, { replicas: 0 }),
    );
    expect(
      objectsIn(text)
        .map(({ metadata }) => metadata.name)
        .join(" "),
    ).toBe(
      "deployment-0 deployment-1 replicaset-0 replicaset-1 replicationcontroller-0 replicationcontroller-1 daemon job",
    );
  });

  test("a StatefulSet's pods get their claims and host names", () => {
    const template = pod("", {}, { main: { volumeMounts: [{ name: "data", mountPath: "/data" }] } });
    const set = workload("StatefulSet", "db", template, {
      serviceName: "dbs",
      ordinals: { start: 3 },
      volumeClaimTemplates: [claim("data")],
    });
    expect(objectsIn(manifest(set))).toMatchObject([
      { metadata: { name: "data-db-3" } },
      {
        spec: {
          hostname: "db-3",
          subdomain: "dbs",
          volumes: [{ name: "data", persistentVolumeClaim: { claimName: "data-db-3" } }],
        },
      },
    ]);
  });
});

describe("the last good version", () => {
  const update = (lastGood, files) =>
    lastGood.update(
      new Map(Object.entries(files).map(([file, text]) => [file, text && readManifest(Buffer.from(text), file)])),
    );
  const namesIn = (unit) => unit?.entries.map(({ object }) => object.metadata.name);

  test("an object is held only while a broken file may hide it", () => {
    const lastGood = new LastGood(new Map());
    update(lastGood, { a: manifest(pod("web"), pod("db"), secret("s", {})) });
    expect(namesIn(update(lastGood, { a: undefined, b: "name: web\n]" }).get("a"))).toEqual(["web"]);
    expect(update(lastGood, { b: undefined })).toEqual(
      new Map([
        ["a", undefined],
        ["b", undefined],
      ]),
    );
  });

  test("a pod cannot change its volumes and keep its UID", () => {
    const lastGood = new LastGood(new Map());
    const metadata = { uid: "fixed" };
    update(lastGood, { a: manifest(pod("web", { old: {} }, { metadata })) });
    const unit = update(lastGood, { a: manifest(pod("web", { new: {} }, { metadata })) }).get("a");
    expect(unit).toMatchObject({
      problems: [{ reason: "ImmutableField" }],
      entries: [{ object: { spec: { volumes: [{ name: "old" }] } } }],
    });
  });
});
