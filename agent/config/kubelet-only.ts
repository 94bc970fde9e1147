/** The kubelet's flags and fields that volumelet accepts and does not act on. */

const words = (text: string): string[] => text.trim().split(/\s+/);

/** These take no value. */
export const IDLE_SWITCHES = words(`
  contention-profiling enable-load-reader exit-on-lock-contention experimental-allocatable-ignore-eviction
  fail-cgroupv1 fail-swap-on kernel-memcg-notification local-storage-capacity-isolation log-cadvisor-usage
  log-json-split-stream log-text-split-stream make-iptables-util-chains protect-kernel-defaults
  register-schedulable rotate-server-certificates storage-driver-secure`);

export const IDLE_FLAGS = words(`
  application-metrics-count-limit boot-id-file cloud-config container-hints container-runtime
  containerd containerd-namespace cpu-cfs-quota-period cpu-manager-policy cpu-manager-policy-options
  cpu-manager-reconcile-period enforce-node-allocatable event-burst event-qps event-storage-age-limit
  event-storage-event-limit eviction-max-pod-grace-period eviction-minimum-reclaim
  eviction-pressure-transition-period eviction-soft eviction-soft-grace-period experimental-mounter-path
  feature-gates global-housekeeping-interval hairpin-mode housekeeping-interval image-credential-provider-bin-dir
  image-credential-provider-config iptables-drop-bit iptables-masquerade-bit kube-api-burst kube-api-content-type
  kube-api-qps kube-reserved-cgroup kubelet-cgroups lock-file log-flush-frequency log-json-info-buffer-size
  log-text-info-buffer-size machine-id-file max-open-files maximum-dead-containers
  maximum-dead-containers-per-container memory-manager-policy minimum-container-ttl-duration node-status-max-images
  oom-score-adj pod-infra-container-image pods-per-core qos-reserved read-only-port registry-burst registry-qps
  reserved-cpus reserved-memory runtime-cgroups storage-driver-buffer-duration storage-driver-db storage-driver-host
  storage-driver-password storage-driver-table storage-driver-user streaming-connection-idle-timeout
  system-cgroups system-reserved-cgroup tls-cipher-suites topology-manager-policy topology-manager-policy-options
  topology-manager-scope vmodule`);

export const IDLE_FIELDS = words(`
  configMapAndSecretChangeDetectionStrategy containerLogMaxWorkers contentType cpuCFSQuotaPeriod cpuManagerPolicy
  cpuManagerPolicyOptions cpuManagerReconcilePeriod defaultPodSysctls enableContentionProfiling
  enableDebugFlagsHandler enableProfilingHandler enableSystemLogHandler enableSystemLogQuery enforceNodeAllocatable
  eventBurst eventRecordQPS evictionMaxPodGracePeriod evictionMinimumReclaim evictionPressureTransitionPeriod
  evictionSoft evictionSoftGracePeriod failCgroupV1 failSwapOn featureGates hairpinMode imageMaximumGCAge
  imagePullCredentialsVerificationPolicy iptablesDropBit iptablesMasqueradeBit kernelMemcgNotification kubeAPIBurst
  kubeAPIQPS kubeReservedCgroup kubeletCgroups localStorageCapacityIsolation logging.flushFrequency logging.options
  logging.vmodule makeIPTablesUtilChains maxOpenFiles memoryManagerPolicy memoryReservationPolicy memorySwap
  memoryThrottlingFactor mergeDefaultEvictionSettings nodeStatusMaxImages oomScoreAdj podsPerCore
  preloadedImagesVerificationAllowlist protectKernelDefaults qosReserved readOnlyPort registryBurst registryPullQPS
  reservedMemory reservedSystemCPUs serverTLSBootstrap showHiddenMetricsForVersion shutdownGracePeriod
  shutdownGracePeriodByPodPriority shutdownGracePeriodCriticalPods singleProcessOOMKill
  streamingConnectionIdleTimeout systemCgroups systemReservedCgroup tlsCipherSuites
  tlsCurvePreferences topologyManagerPolicy topologyManagerPolicyOptions topologyManagerScope tracing userNamespaces`);
