import { once } from "node:events";
import { linkSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { expect } from "vitest";
import { DRIVER } from "../../../csi-driver/driver.ts";
import { csiDriver, csiPair, manifest, pod, uses } from "../../../harness/objects.ts";
import { installFlex, PLAIN } from "../../../harness/storage/flex.ts";
import { directoryWith, list, put, sh, until } from "../../../harness/util.ts";
import { alone, becomes, containerHas, containing, growsBy, prints, sandboxHas, sets } from "../harness/case.ts";
import { hang, startRecorder } from "../harness/recorder.ts";
import { podLimit } from "./pods.ts";
import { processHas } from "./security.ts";
import { plugDriver } from "./volumes.ts";

/** The keys of these cases, in full. */
export const ofConfig = (cases) =>
  Object.fromEntries(Object.entries(cases).map(([field, it]) => [`KubeletConfiguration.${field}`, it]));

/** It shows in `status`, and costs no container. */
const marker = (name) => manifest(pod(name, {}, { nodeName: "elsewhere" }));
const knows = async (node, name) => (await node.status()).pods.some((it) => it.pod === `default/${name}`);
const isHealthy = becomes(async () => (await fetch("http://127.0.0.7:10777/healthz")).text(), containing("ok"));
const rotations = ({ recorder }) => recorder.requests("ReopenContainerLog").length;
const driverCalls =
  (method) =>
  ({ driver }) =>
    driver.requests(method).length;
const ABSENT = ["a", "b", "c"].map((tag) => `volumelet.test/absent:${tag}`);

async function serveManifest(stage) {
  stage.fetches = [];
  const server = createServer((request, response) => {
    stage.fetches.push(request.headers);
    response.end(marker("fetched"));
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${server.address().port}/`;
}

/** A write through a hard link in another directory wakes no watch, so only a rescan finds it. */
async function followsUnwatchedWrites({ node, scratch, config }) {
  const file = put(join(scratch, "linked"), marker("linked-0"));
  linkSync(file, join(config.staticPodPath, "linked.yaml"));
  let seen = 0;
  await until(
    async () => {
      if (await knows(node, `linked-${seen}`)) put(file, marker(`linked-${++seen}`));
      return seen > 4;
    },
    { everyMs: 50 },
  );
}

const pullsAtOnce =
  (count) =>
  async ({ node, recorder }) => {
    const sought = () =>
      new Set(
        recorder
          .requests("ImageStatus")
          .map(({ image }) => image.image)
          .filter((it) => it.includes("absent")),
      );
    await until(() => sought().size === ABSENT.length && recorder.requests("PullImage").length >= count);
    await node.catchUp();
    expect(recorder.requests("PullImage")).toHaveLength(count);
  };
const PULLS_HANG = {
  spec: { nodeName: "elsewhere" },
  before: ({ objects, podName }) => {
    objects.push(ABSENT.map((image, index) => pod(`${podName}-${index}`, {}, { hostNetwork: true, main: { image } })));
  },
  answers: () => ({ PullImage: hang }),
};

/** A disk that is half full, of five images that no container uses. */
function imageStore({ scratch }) {
  sh('mount -t tmpfs -o size=10m tmpfs "$1"', scratch);
  for (const id of "abcde") put(join(scratch, id), Buffer.alloc(1 << 20));
  return {
    ImageFsInfo: () => ({ imageFilesystems: [{ fsId: { mountpoint: scratch } }] }),
    ListImages: () => ({ images: list(scratch).map((id) => ({ id, size: 1 << 20 })) }),
    RemoveImage: ({ image }) => {
      rmSync(join(scratch, image.image));
      return {};
    },
  };
}
const keepsThreeImages = becomes(({ scratch }) => list(scratch).length, 3);

export const CONFIG = [
  {
    about: "logs",
    main: { command: ["sh", "-c", "while :; do seq 100; sleep 0.3; done"] },
    cases: ofConfig({
      podLogsDir: sets(
        () => directoryWith(),
        async ({ config, running }) => {
          expect((await running()).logPath).toContain(`${config.podLogsDir}/default_`);
        },
      ),
      containerLogMaxSize: sets("1Ki", growsBy(1, rotations)),
      containerLogMonitorInterval: sets("1s", growsBy(6, rotations)),
      containerLogMaxFiles: sets(2, async (stage) => {
        await until(() => rotations(stage) >= 4);
        expect(list(dirname((await stage.running()).logPath)).length).toBeLessThanOrEqual(2);
      }),
    }),
  },
  alone(
    "KubeletConfiguration.crashLoopBackOff.maxContainerRestartPeriod",
    sets(
      "1s",
      growsBy(5, ({ recorder }) => recorder.requests("StartContainer").length),
    ),
    { main: { command: ["false"] } },
  ),
  {
    about: "sources of manifests",
    cases: ofConfig({
      staticPodPath: sets(
        () => directoryWith({ "a.yaml": marker("listed") }),
        becomes(({ node }) => knows(node, "listed"), true),
      ),
      fileCheckFrequency: sets("200ms", followsUnwatchedWrites),
      staticPodURL: sets(
        serveManifest,
        becomes(({ node }) => knows(node, "fetched"), true),
      ),
      staticPodURLHeader: sets(
        { "X-Colour": ["red"] },
        becomes(({ fetches }) => fetches[0]["x-colour"], "red"),
      ),
      httpCheckFrequency: sets(
        "200ms",
        growsBy(4, ({ fetches }) => fetches.length),
      ),
      healthzBindAddress: sets("127.0.0.7", isHealthy),
      healthzPort: sets(10_777, isHealthy),
      "logging.format": sets(
        "json",
        becomes(({ node }) => JSON.parse(node.log.split("\n")[0]).level, expect.any(String)),
      ),
    }),
  },
  {
    about: "what every pod gets",
    spec: { securityContext: { sysctls: [{ name: "net.core.somaxconn", value: "777" }] } },
    main: { resources: { limits: { cpu: "500m" } } },
    cases: ofConfig({
      containerRuntimeEndpoint: sets(({ recorder }) => recorder.endpoint, containerHas({ metadata: { name: "main" } })),
      imageServiceEndpoint: sets(
        async (stage) => {
          stage.imageRecorder = await startRecorder(stage.runtime);
          return stage.imageRecorder.endpoint;
        },
        async ({ imageRecorder, recorder, running }) => {
          await running();
          expect(imageRecorder.requests("ImageStatus")).not.toEqual([]);
          expect(recorder.requests("ImageStatus")).toEqual([]);
        },
      ),
      runtimeRequestTimeout: sets(
        "1h",
        becomes(
          ({ recorder }) => recorder.calls.find(({ name }) => name === "CreateContainer").allowedMs > 30 * 60_000,
          true,
        ),
      ),
      podCIDR: sets(
        "10.77.0.0/24",
        becomes(
          ({ recorder }) => recorder.requests("UpdateRuntimeConfig")[0].runtimeConfig.networkConfig.podCidr,
          "10.77.0.0/24",
        ),
      ),
      clusterDNS: sets(["10.88.0.53"], prints("grep nameserver /etc/resolv.conf", "nameserver 10.88.0.53")),
      clusterDomain: sets("fields.test", prints("cat /etc/resolv.conf", containing("default.svc.fields.test"))),
      resolvConf: sets(
        ({ scratch }) => put(join(scratch, "resolv.conf"), "search node.test\n"),
        prints("cat /etc/resolv.conf", containing(" node.test")),
      ),
      cgroupRoot: sets(
        () => `/${basename(tmpdir())}/deeper`,
        sandboxHas({ config: { linux: { cgroupParent: containing("/deeper/kubepods/") } } }),
      ),
      cpuCFSQuota: sets(false, containerHas({ linux: { resources: { cpuQuota: 0, cpuShares: 512 } } })),
      podPidsLimit: sets(777, async (stage) => expect(await podLimit(stage, "pids.max", "pids.max")).toBe(777)),
      seccompDefault: sets(true, processHas("Seccomp", "2")),
      allowedUnsafeSysctls: sets(["net.core.*"], prints("cat /proc/sys/net/core/somaxconn", "777")),
    }),
  },
  {
    about: "drivers",
    objects: [csiDriver(DRIVER, { requiresRepublish: true })],
    before: async (stage) => {
      await plugDriver(stage);
      stage.objects.push(csiPair(stage.driver, "disk"));
    },
    volumes: () => ({ disk: uses("disk") }),
    cases: ofConfig({
      syncFrequency: sets("200ms", growsBy(4, driverCalls("NodePublishVolume"))),
      volumeStatsAggPeriod: sets("200ms", growsBy(6, driverCalls("NodeGetVolumeStats"))),
      "logging.verbosity": sets(
        4,
        becomes(({ node }) => node.log, containing("driver call")),
      ),
      volumePluginDir: sets(
        ({ scratch }) => scratch,
        async ({ node, scratch }) => {
          const calls = installFlex({ directory: node.directory, drivers: scratch }, "fields/found", PLAIN);
          node.write("flex", pod("flex", { data: { flexVolume: { driver: "fields/found" } } }));
          await becomes(() => calls()[0], ["init"])();
        },
      ),
    }),
  },
  {
    about: "unused images",
    answers: imageStore,
    spec: { nodeName: "elsewhere" },
    cases: ofConfig({
      imageGCHighThresholdPercent: sets(45, keepsThreeImages),
      imageGCLowThresholdPercent: sets(35, keepsThreeImages),
      imageMinimumGCAge: sets("1s", keepsThreeImages),
    }),
  },
  alone("KubeletConfiguration.serializeImagePulls", sets(false, pullsAtOnce(3)), PULLS_HANG),
  alone("KubeletConfiguration.maxParallelImagePulls", sets(2, pullsAtOnce(2)), {
    ...PULLS_HANG,
    config: { serializeImagePulls: false },
  }),
  alone("KubeletConfiguration.cgroupsPerQOS", sets(false, sandboxHas({ config: { linux: { cgroupParent: "" } } })), {
    answers: () => ({ RunPodSandbox: hang }),
  }),
  alone(
    "KubeletConfiguration.cgroupDriver",
    sets(
      "systemd",
      sandboxHas({ config: { linux: { cgroupParent: expect.stringMatching(/kubepods-besteffort-pod\w+\.slice$/) } } }),
    ),
    {
      programs: ["systemctl"],
      answers: () => ({ RunPodSandbox: hang, RuntimeConfig: () => ({}) }),
    },
  ),
  alone(
    "KubeletConfiguration.runOnce",
    sets(true, async ({ node, exec }) => {
      await becomes(() => node.daemon.child.exitCode, 0)();
      expect(await exec("echo left running")).toBe("left running");
    }),
  ),
];
