import { expect, test } from "vitest";
import { planClaim } from "../../agent/standalone/claims/binding/next-step.ts";
import { claim, persistentVolume, storageClass } from "../harness/objects.ts";

const volume = (name, storage, more = {}, labels = {}) =>
  persistentVolume(name, { capacity: { storage }, storageClassName: "manual", ...more }, { labels });
const elsewhere = {
  nodeAffinity: {
    required: { nodeSelectorTerms: [{ matchExpressions: [{ key: "zone", operator: "In", values: ["b"] }] }] },
  },
};
const byDefault = {
  ...storageClass("fast", "csi.example"),
  metadata: { name: "fast", annotations: { "storageclass.kubernetes.io/is-default-class": "true" } },
};

function outcome(spec, volumes, { classes = [], holders = {}, record, ...more } = {}) {
  const wanted = {
    ...claim("data", { storageClassName: "manual", size: "1Gi", ...spec }),
    metadata: { name: "data", namespace: "default" },
  };
  const step = planClaim(
    wanted,
    record && {
      claim: { ...wanted, spec: claim("", { storageClassName: "manual", size: "1Gi" }).spec },
      state: "bound",
      ...record,
    },
    {
      node: { name: "node", labels: { zone: "a" } },
      volumes: () => volumes,
      volume: (name) => volumes.find(({ metadata }) => metadata.name === name),
      classes: () => classes,
      holderOf: (name) => holders[name],
      isNamedByAClaim: () => false,
      hasConsumer: true,
      ...more,
    },
  );
  return [
    step.op,
    step.volume?.metadata.name ?? step.storageClass?.metadata.name ?? step.message ?? step.for ?? step.to,
  ]
    .join(" ")
    .trim();
}

test.for([
  [
    "the smallest that fits",
    {},
    [volume("big", "9Gi"), volume("small", "1Mi"), volume("right", "2Gi")],
    {},
    "bind right",
  ],
  [
    "a claimRef before a smaller one",
    {},
    [volume("small", "1Gi"), volume("mine", "9Gi", { claimRef: { name: "data" }, storageClassName: "" })],
    {},
    "bind mine",
  ],
  [
    "a selector",
    { selector: { matchLabels: { tier: "gold" } } },
    [volume("a", "1Gi"), volume("b", "2Gi", {}, { tier: "gold" })],
    {},
    "bind b",
  ],
  ["too small", {}, [volume("a", "1Mi")], {}, '"a", but it has 1Mi, and 1Gi is asked for'],
  ["another class", { storageClassName: "" }, [volume("a", "1Gi")], {}, 'its class is "manual", not ""'],
  ["another mode", { volumeMode: "Block" }, [volume("a", "1Gi")], {}, "its volumeMode is Filesystem, not Block"],
  [
    "an access mode",
    { accessModes: ["ReadWriteMany"] },
    [volume("a", "1Gi")],
    {},
    "lacks the access mode ReadWriteMany",
  ],
  ["node affinity", {}, [volume("a", "1Gi", elsewhere)], {}, 'needs a node with zone In (b), and this one has "a"'],
  [
    "another's claimRef",
    {},
    [volume("a", "1Gi", { claimRef: { name: "other" } })],
    {},
    "reserves it for default/other",
  ],
  [
    "bound already",
    { volumeName: "a" },
    [volume("a", "1Gi")],
    { holders: { a: { claim: "default/other" } } },
    "it is bound to default/other",
  ],
  [
    "released",
    {},
    [volume("a", "1Gi")],
    { holders: { a: { claim: "default/old", released: true } } },
    "the released claim default/old",
  ],
  [
    "released, and asked for by name",
    { volumeName: "a" },
    [volume("a", "1Gi")],
    { holders: { a: { claim: "default/old", released: true } } },
    "bind a",
  ],
  [
    "the closest of several",
    {},
    [volume("far", "1Mi", elsewhere), volume("near", "1Mi")],
    {},
    'the closest PersistentVolume is "near"',
  ],
  ["a bare claim", { storageClassName: undefined }, [], {}, "provision standard"],
  [
    "a bare claim and a volume with no class",
    { storageClassName: undefined },
    [volume("a", "1Gi", { storageClassName: undefined })],
    {},
    "bind a",
  ],
  [
    "a bare claim and a default class",
    { storageClassName: undefined },
    [volume("a", "1Gi", { storageClassName: undefined })],
    { classes: [byDefault] },
    "provision fast",
  ],
  ["a misspelt class", { storageClassName: "fsat" }, [], { classes: [byDefault] }, 'Did you mean "fast"?'],
  [
    "no consumer yet",
    {},
    [volume("a", "1Gi")],
    { classes: [storageClass("manual", "x", { volumeBindingMode: "WaitForFirstConsumer" })], hasConsumer: false },
    "wait a pod",
  ],
  [
    "growth",
    { size: "2Gi" },
    [volume("a", "1Gi")],
    { record: { volumeName: "a" }, classes: [storageClass("manual", "x", { allowVolumeExpansion: true })] },
    `expand ${2 ** 31}`,
  ],
  [
    "growth that the class forbids",
    { size: "2Gi" },
    [volume("a", "1Gi")],
    { record: { volumeName: "a" } },
    "allowVolumeExpansion",
  ],
  [
    "an edited class",
    { storageClassName: "fast" },
    [volume("a", "1Gi")],
    { record: { volumeName: "a" } },
    'it keeps the volume "a"',
  ],
])("%s", ([, spec, volumes, world, expected]) => expect(outcome(spec, volumes, world)).toContain(expected));
