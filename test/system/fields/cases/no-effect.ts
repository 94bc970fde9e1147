import { ignores } from "../harness/case.ts";

const WINDOWS = { runAsUserName: "guest" };
const POD = {
  "PodSpec.hostnameOverride": "other",
  "PodSpec.schedulerName": "other",
  "PodSpec.priority": 1000,
  "PodSpec.preemptionPolicy": "Never",
  "PodSpec.topologySpreadConstraints": [{ maxSkew: 1, topologyKey: "zone", whenUnsatisfiable: "DoNotSchedule" }],
  "PodSpec.tolerations": [{ operator: "Exists" }],
  "PodSpec.automountServiceAccountToken": true,
  "PodSpec.serviceAccount": "robot",
  "Container.resizePolicy": [{ resourceName: "cpu", restartPolicy: "RestartContainer" }],
  "PodSecurityContext.seLinuxChangePolicy": "Recursive",
  "PodSecurityContext.windowsOptions": WINDOWS,
  "SecurityContext.windowsOptions": WINDOWS,
};

/** Values that are not the kubelet's defaults, and the fields that get each. */
const CONFIG = [
  [true, "mergeDefaultEvictionSettings kernelMemcgNotification singleProcessOOMKill serverTLSBootstrap"],
  [true, "enableContentionProfiling enableSystemLogQuery protectKernelDefaults failSwapOn failCgroupV1"],
  [false, "localStorageCapacityIsolation enableDebugFlagsHandler enableProfilingHandler enableSystemLogHandler"],
  [false, "makeIPTablesUtilChains"],
  [7, "evictionMaxPodGracePeriod podsPerCore registryPullQPS registryBurst containerLogMaxWorkers kubeAPIQPS"],
  [7, "kubeAPIBurst eventRecordQPS eventBurst nodeStatusMaxImages iptablesDropBit iptablesMasqueradeBit oomScoreAdj"],
  [7777, "readOnlyPort maxOpenFiles"],
  ["7s", "evictionPressureTransitionPeriod cpuManagerReconcilePeriod shutdownGracePeriod imageMaximumGCAge"],
  ["7s", "shutdownGracePeriodCriticalPods streamingConnectionIdleTimeout logging.flushFrequency"],
  ["50ms", "cpuCFSQuotaPeriod"],
  ["/other", "kubeReservedCgroup systemReservedCgroup kubeletCgroups systemCgroups"],
  [{ "memory.available": "1Gi" }, "evictionSoft evictionMinimumReclaim"],
  [{ "memory.available": "1s" }, "evictionSoftGracePeriod"],
  ["static", "cpuManagerPolicy"],
  [{ "full-pcpus-only": "true" }, "cpuManagerPolicyOptions"],
  ["0", "reservedSystemCPUs"],
  ["Static", "memoryManagerPolicy"],
  [[{ numaNode: 0, limits: { memory: "1Gi" } }], "reservedMemory"],
  ["single-numa-node", "topologyManagerPolicy"],
  [{ "prefer-closest-numa-nodes": "true" }, "topologyManagerPolicyOptions"],
  ["pod", "topologyManagerScope"],
  [["none"], "enforceNodeAllocatable"],
  [{ memory: "50%" }, "qosReserved"],
  [{ swapBehavior: "LimitedSwap" }, "memorySwap"],
  ["TieredReservation", "memoryReservationPolicy"],
  [0.5, "memoryThrottlingFactor"],
  [{ "kernel.shm_rmid_forced": "1" }, "defaultPodSysctls"],
  [{ idsPerPod: 131_072 }, "userNamespaces"],
  [[{ priority: 0, shutdownGracePeriodSeconds: 7 }], "shutdownGracePeriodByPodPriority"],
  ["AlwaysVerify", "imagePullCredentialsVerificationPolicy"],
  [["volumelet.test/other"], "preloadedImagesVerificationAllowlist"],
  [["TLS_AES_128_GCM_SHA256"], "tlsCipherSuites"],
  [[29], "tlsCurvePreferences"],
  ["1.30", "showHiddenMetricsForVersion"],
  ["Get", "configMapAndSecretChangeDetectionStrategy"],
  ["application/json", "contentType"],
  ["none", "hairpinMode"],
  [{ MemoryQoS: true }, "featureGates"],
  [{ samplingRatePerMillion: 7 }, "tracing"],
  [{ text: { splitStream: true } }, "logging.options"],
  [[{ filePattern: "*", verbosity: 7 }], "logging.vmodule"],
];

const cases = {};
for (const [key, value] of Object.entries(POD)) cases[key] = ignores(value);
for (const [value, fields] of CONFIG)
  for (const field of fields.split(" ")) cases[`KubeletConfiguration.${field}`] = ignores(value);

export const NO_EFFECT = [
  {
    about: "what changes nothing that the runtime is asked for",
    // Several of the fields would act only on a container with limits.
    main: { resources: { limits: { cpu: "1", memory: "64Mi" } } },
    cases,
  },
];
