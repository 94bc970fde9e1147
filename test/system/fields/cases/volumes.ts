import { join } from "node:path";
import { expect } from "vitest";
import { DRIVER, LoopDriver } from "../../../csi-driver/driver.ts";
import { boundPair, configMap, csiDriver, IMAGE, secret } from "../../../harness/objects.ts";
import { SECOND_IMAGE } from "../../../harness/runtime/containerd.ts";
import { installFlex, PLAIN, SUCCEED } from "../../../harness/storage/flex.ts";
import { directoryWith, put, sh } from "../../../harness/util.ts";
import { ABLE_NODE } from "../harness/able-node.ts";
import { becomes, containing, prints, sets } from "../harness/case.ts";

const OBJECTS = [configMap("map", { a: "from the map", b: "" }), secret("key", { a: "from the secret", b: "" })];
const MAP = { name: "map" };
const KEY = { secretName: "key" };
const RENAMED = [{ key: "a", path: "renamed" }];
const NAMESPACE = [{ path: "a", fieldRef: { fieldPath: "metadata.namespace" } }];
const SOURCES = [{ configMap: MAP }];
const CSI = { driver: DRIVER };
const FLEX = { driver: "fields/flex" };
const NFS = { server: "127.0.0.1", path: "/export" };

const holds = (text) => prints("cat $here/a", text);
const hasMode = (mode) => prints("stat -L -c %a $here/a", mode);
const lists = (names) => prints("ls $here", names);
const isReadOnly = prints('grep " $here " /proc/mounts | cut -d" " -f4 | cut -d, -f1', "ro");
const mountHas =
  (part) =>
  async ({ container, name }) =>
    expect((await container()).mounts.find((it) => it.containerPath === `/${name}`)).toMatchObject(part);
const published =
  (part) =>
  async ({ driver, name, running }) => {
    await running();
    expect(driver.requests("NodePublishVolume").find((it) => it.targetPath.includes(`/${name}/`))).toMatchObject(part);
  };
const flexGets =
  (part) =>
  async ({ flexCalls, name, running }) => {
    await running();
    const [, , options] = flexCalls().find(([verb, path]) => verb === "mount" && path.endsWith(`/${name}`));
    expect(JSON.parse(options)).toMatchObject(part);
  };
const mountGets = (words) =>
  becomes(({ callsOf, name }) => callsOf("mount").find((it) => it.endsWith(`/${name}`)), words);

export async function plugDriver(stage) {
  stage.driver = new LoopDriver();
  await stage.driver.listen();
  stage.flags.push(`--csi-endpoint=${stage.driver.socket}`);
}

function claimed(stage, name) {
  stage.objects.push(boundPair(name, { local: { path: directoryWith({ a: name }) } }));
  return name;
}

export const VOLUMES = [
  {
    about: "mounts",
    before: ({ scratch }) => {
      for (const path of ["a", "plain/a", "chosen/a", "later/a"]) put(join(scratch, path), path);
    },
    volumes: ({ scratch }) => ({ shared: { hostPath: { path: scratch } }, other: { configMap: MAP } }),
    objects: OBJECTS,
    main: { env: [{ name: "PART", value: "chosen" }] },
    cases: {
      "VolumeMount.name": sets("other", holds("from the map")),
      "VolumeMount.mountPath": sets("/far/away", prints("cat /far/away/a", "a")),
      "VolumeMount.readOnly": sets(true, isReadOnly),
      "VolumeMount.subPath": sets("plain", holds("plain/a")),
      "VolumeMount.subPathExpr": sets("$(PART)", holds("chosen/a")),
      "VolumeMount.mountPropagation": sets("HostToContainer", async (stage) => {
        await stage.running();
        sh('mount -t tmpfs tmpfs "$1"; echo mounted later > "$1/a"', join(stage.scratch, "later"));
        await prints("cat $here/later/a /shared/later/a", "mounted later\nlater/a")(stage);
      }),
    },
  },
  {
    about: "volumes that the agent makes",
    objects: OBJECTS,
    before: (stage) => claimed(stage, "locked"),
    cases: {
      "Volume.name": sets(
        "chosen",
        async ({ report }) =>
          expect((await report((it) => it.state === "Running")).path("chosen")).toMatch(/\/chosen$/),
        { emptyDir: {} },
      ),
      "Volume.emptyDir.medium": sets("Memory", prints('grep " $here " /proc/mounts | cut -d" " -f3', "tmpfs")),
      "Volume.emptyDir.sizeLimit": sets("3Mi", prints('grep " $here " /proc/mounts', containing("size=3072k")), {
        medium: "Memory",
      }),
      "Volume.configMap.name": sets("map", holds("from the map")),
      "Volume.configMap.items": sets(RENAMED, lists("renamed"), MAP),
      "Volume.configMap.defaultMode": sets(0o440, hasMode("440"), MAP),
      "Volume.configMap.optional": sets(true, lists(""), { name: "absent" }),
      "Volume.secret.secretName": sets("key", holds("from the secret")),
      "Volume.secret.items": sets(RENAMED, lists("renamed"), KEY),
      "Volume.secret.defaultMode": sets(0o400, hasMode("400"), KEY),
      "Volume.secret.optional": sets(true, lists(""), { secretName: "absent" }),
      "Volume.downwardAPI.items": sets(NAMESPACE, holds("default")),
      "Volume.downwardAPI.defaultMode": sets(0o444, hasMode("444"), { items: NAMESPACE }),
      "Volume.projected.sources": sets(SOURCES, holds("from the map")),
      "Volume.projected.defaultMode": sets(0o404, hasMode("404"), { sources: SOURCES }),
      "Volume.hostPath.path": sets(() => directoryWith({ a: "from the node" }), holds("from the node")),
      "Volume.hostPath.type": sets("FileOrCreate", prints("stat -c %F $here", "regular empty file"), {
        path: "/run/made-for-a-pod",
      }),
      "Volume.persistentVolumeClaim.claimName": sets((stage) => claimed(stage, "open"), holds("open")),
      "Volume.persistentVolumeClaim.readOnly": sets(true, isReadOnly, { claimName: "locked" }),
      "Volume.ephemeral.volumeClaimTemplate": sets((stage) => {
        const [volume, { spec }] = boundPair("brief", { local: { path: directoryWith({ a: "brief" }) } });
        stage.objects.push(volume);
        return { spec };
      }, holds("brief")),
    },
  },
  {
    about: "volumes of drivers",
    objects: [
      csiDriver(DRIVER, { volumeLifecycleModes: ["Ephemeral"], podInfoOnMount: true }),
      secret("key", { a: "hidden" }, { type: "fields/flex" }),
    ],
    before: async (stage) => {
      await plugDriver(stage);
      const cases = `${PLAIN}\nmount) mount -t tmpfs tmpfs "$2"; ${SUCCEED};;`;
      stage.flexCalls = installFlex(stage.node, "fields/flex", cases);
    },
    cases: {
      "Volume.csi.driver": sets(DRIVER, published({ readonly: false })),
      "Volume.csi.fsType": sets("xfs", published({ volumeCapability: { mount: { fsType: "xfs" } } }), CSI),
      "Volume.csi.readOnly": sets(true, published({ readonly: true }), CSI),
      "Volume.csi.volumeAttributes": sets({ colour: "red" }, published({ volumeContext: { colour: "red" } }), CSI),
      "Volume.csi.nodePublishSecretRef": sets({ name: "key" }, published({ secrets: { a: "hidden" } }), CSI),
      "Volume.flexVolume.driver": sets("fields/flex", flexGets({ "kubernetes.io/readwrite": "rw" })),
      "Volume.flexVolume.fsType": sets("xfs", flexGets({ "kubernetes.io/fsType": "xfs" }), FLEX),
      "Volume.flexVolume.readOnly": sets(true, flexGets({ "kubernetes.io/readwrite": "ro" }), FLEX),
      "Volume.flexVolume.options": sets({ colour: "red" }, flexGets({ colour: "red" }), FLEX),
      "Volume.flexVolume.secretRef": sets(
        { name: "key" },
        flexGets({ "kubernetes.io/secret/a": btoa("hidden") }),
        FLEX,
      ),
    },
  },
  {
    about: "what mount is asked for an export",
    programs: ["mount", "mount.nfs"],
    cases: {
      "Volume.nfs.server": sets("127.0.0.2", mountGets(containing("127.0.0.2:/export")), NFS),
      "Volume.nfs.path": sets("/other", mountGets(containing("127.0.0.1:/other")), NFS),
      "Volume.nfs.readOnly": sets(true, mountGets(expect.stringMatching(/[ ,]ro[ ,]/)), NFS),
    },
  },
  {
    ...ABLE_NODE,
    about: "what the runtime is asked to mount",
    volumes: ({ scratch }) => ({ shared: { hostPath: { path: scratch } } }),
    cases: {
      "VolumeMount.recursiveReadOnly": sets("Enabled", mountHas({ recursiveReadOnly: true }), { readOnly: true }),
      "Volume.image.reference": sets(IMAGE, mountHas({ image: { userSpecifiedImage: IMAGE } })),
      "Volume.image.pullPolicy": sets(
        "Always",
        becomes(({ recorder }) => recorder.requests("PullImage")[0].image.image, SECOND_IMAGE),
        { reference: SECOND_IMAGE },
      ),
    },
  },
];
