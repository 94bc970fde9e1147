import * as as from "./values.ts";

export interface Setting<T> {
  /** Its name on the command line, without the dashes. */
  flag?: string;
  /** Its path in a KubeletConfiguration. */
  field?: string;
  parse: as.Parse<T>;
  initial: T;
  about: string;
}

function setting<T>(flag: string, field: string, parse: as.Parse<T>, initial: NoInfer<T>, about: string): Setting<T> {
  return { flag: flag || undefined, field: field || undefined, parse, initial, about };
}

/** Every setting that volumelet acts on. Names and defaults are the kubelet's, where it has the setting. */
// biome-ignore format: one setting to a line
export const SETTINGS = {
  rootDir: setting("root-dir", "", as.path, "/var/lib/kubelet", "Where volumes and records are kept"),
  manifestPath: setting("pod-manifest-path", "staticPodPath", as.path, "", "A manifest file, or a directory of them"),
  fileCheckMs: setting("file-check-frequency", "fileCheckFrequency", as.duration, 20_000, "How often the manifest path is rescanned, besides being watched"),
  manifestUrl: setting("manifest-url", "staticPodURL", as.url, "", "A URL that serves manifests"),
  manifestUrlHeaders: setting("manifest-url-header", "staticPodURLHeader", as.pairs(":"), {}, "Headers for the manifest URL, as name:value"),
  httpCheckMs: setting("http-check-frequency", "httpCheckFrequency", as.duration, 20_000, "How often the manifest URL is fetched"),
  runOnce: setting("runonce", "runOnce", as.flag, false, "Bring the manifests' pods up, report, and exit"),
  takeOver: setting("take-over", "", as.flag, false, "Standalone: take over, and so remove, the pods of a kubelet or of cluster mode"),

  nodeName: setting("hostname-override", "", as.text, "", "The node's name, if not the host name"),
  nodeIps: setting("node-ip", "", as.addresses, [], "The node's addresses, if not that of the default route"),
  nodeLabels: setting("node-labels", "", as.pairs("="), {}, "Labels of the node, as key=value"),
  maxPods: setting("max-pods", "maxPods", as.integer(0), 110, "The most pods that are admitted"),
  kubeReserved: setting("kube-reserved", "kubeReserved", as.quantities, {}, "Resources kept from pods, for Kubernetes"),
  systemReserved: setting("system-reserved", "systemReserved", as.quantities, {}, "Resources kept from pods, for the system"),
  evictionHard: setting("eviction-hard", "evictionHard", as.pairs("<"), { "memory.available": "100Mi", "nodefs.available": "10%" }, "Kept from pods too; nothing is evicted for it"),

  volumePluginDir: setting("volume-plugin-dir", "volumePluginDir", as.path, "/usr/libexec/kubernetes/kubelet-plugins/volume/exec", "Where flexVolume drivers are"),
  csiEndpoints: setting("csi-endpoint", "", as.endpoints, [], "The socket of a CSI driver that has no registrar; may be repeated"),
  controllerAttaches: setting("enable-controller-attach-detach", "enableControllerAttachDetach", as.flag, true, "In a cluster, leave attaching to its controller"),
  keepTerminatedPodVolumes: setting("keep-terminated-pod-volumes", "", as.flag, false, "Keep a finished pod's volumes mounted until the pod is deleted"),
  operationTimeoutMs: setting("volume-operation-timeout", "", as.duration, 120_000, "The deadline of one volume operation"),
  republishMs: setting("sync-frequency", "syncFrequency", as.duration, 60_000, "How often a CSI volume with requiresRepublish is published again"),
  volumeStatsMs: setting("volume-stats-agg-period", "volumeStatsAggPeriod", as.period, 60_000, "How often volumes are measured and checked"),

  runtimeEndpoint: setting("container-runtime-endpoint", "containerRuntimeEndpoint", as.endpoint, "unix:///run/containerd/containerd.sock", 'The runtime\'s socket, or "none" for volumes without containers'),
  imageEndpoint: setting("image-service-endpoint", "imageServiceEndpoint", as.endpoint, "", "The image service's socket, if not the runtime's"),
  runtimeTimeoutMs: setting("runtime-request-timeout", "runtimeRequestTimeout", as.duration, 120_000, "The deadline of one call to the runtime"),
  podLogsDir: setting("pod-logs-dir", "podLogsDir", as.path, "/var/log/pods", "Where containers' logs are written"),
  logMaxSize: setting("container-log-max-size", "containerLogMaxSize", as.quantity, "10Mi", "The size at which a container's log is rotated"),
  logMaxFiles: setting("container-log-max-files", "containerLogMaxFiles", as.integer(2), 5, "How many log files a container keeps"),
  logMonitorMs: setting("", "containerLogMonitorInterval", as.duration, 10_000, "How often logs are checked for rotation"),
  maxRestartPauseMs: setting("", "crashLoopBackOff.maxContainerRestartPeriod", as.duration, 300_000, "The longest back-off between restarts"),
  serializeImagePulls: setting("serialize-image-pulls", "serializeImagePulls", as.flag, true, "Pull one image at a time"),
  maxParallelImagePulls: setting("", "maxParallelImagePulls", as.integer(0), 0, "Pull up to this many images at a time"),
  imageGcHighPercent: setting("image-gc-high-threshold", "imageGCHighThresholdPercent", as.integer(0, 100), 85, "The disk usage at which unused images are removed"),
  imageGcLowPercent: setting("image-gc-low-threshold", "imageGCLowThresholdPercent", as.integer(0, 100), 80, "The disk usage down to which they are removed"),
  imageMinimumAgeMs: setting("minimum-image-ttl-duration", "imageMinimumGCAge", as.duration, 120_000, "How long a new image is safe from that"),
  clusterDns: setting("cluster-dns", "clusterDNS", as.addresses, [], "The name servers of pods with dnsPolicy ClusterFirst"),
  clusterDomain: setting("cluster-domain", "clusterDomain", as.text, "", "The cluster's DNS domain"),
  resolvConf: setting("resolv-conf", "resolvConf", as.path, "/etc/resolv.conf", "The resolver file that pods inherit"),
  podCidr: setting("pod-cidr", "podCIDR", as.text, "", "Standalone: the pod network that the runtime is told of"),
  cgroupsPerQos: setting("cgroups-per-qos", "cgroupsPerQOS", as.flag, true, "Put each pod in a cgroup under its QoS class"),
  cgroupDriver: setting("cgroup-driver", "cgroupDriver", as.oneOf("cgroupfs", "systemd"), "cgroupfs", "The runtime's cgroup driver, unless it says itself"),
  cgroupRoot: setting("cgroup-root", "cgroupRoot", as.text, "/", "The cgroup that holds all pods"),
  cpuCfsQuota: setting("cpu-cfs-quota", "cpuCFSQuota", as.flag, true, "Enforce CPU limits"),
  podPidsLimit: setting("pod-max-pids", "podPidsLimit", as.integer(-1), -1, "The most processes in one pod"),
  seccompDefault: setting("seccomp-default", "seccompDefault", as.flag, false, "Give containers the runtime's seccomp profile by default"),
  allowedUnsafeSysctls: setting("allowed-unsafe-sysctls", "allowedUnsafeSysctls", as.list, [], "Unsafe sysctls that pods may set; a name may end in *"),

  kubeconfig: setting("kubeconfig", "", as.path, "", "Join the cluster that this file names"),
  bootstrapKubeconfig: setting("bootstrap-kubeconfig", "", as.path, "", "Credentials with which to ask for the node's certificate"),
  certDir: setting("cert-dir", "", as.path, "/var/lib/kubelet/pki", "Where the node's certificates are kept"),
  rotateCertificates: setting("rotate-certificates", "rotateCertificates", as.flag, false, "Renew the client certificate before it expires"),
  registerNode: setting("register-node", "registerNode", as.flag, true, "Create the Node object"),
  taints: setting("register-with-taints", "registerWithTaints", as.taints, [], "Taints of a new Node, as key=value:effect"),
  providerId: setting("provider-id", "providerID", as.text, "", "The node's identity at its cloud provider"),
  cloudProvider: setting("cloud-provider", "", as.text, "", 'With "external", a cloud controller initializes the Node and sets its addresses'),
  statusUpdateMs: setting("node-status-update-frequency", "nodeStatusUpdateFrequency", as.duration, 10_000, "How often the node's conditions are checked"),
  statusReportMs: setting("", "nodeStatusReportFrequency", as.duration, 300_000, "How often an unchanged node status is sent"),
  leaseSeconds: setting("", "nodeLeaseDurationSeconds", as.integer(1), 40, "How long the node's lease lasts"),

  enableServer: setting("enable-server", "enableServer", as.flag, true, "In a cluster, serve the node's HTTPS endpoint"),
  address: setting("address", "address", as.address, "0.0.0.0", "The address of the HTTPS endpoint"),
  port: setting("port", "port", as.port, 10250, "The port of the HTTPS endpoint"),
  debuggingHandlers: setting("enable-debugging-handlers", "enableDebuggingHandlers", as.flag, true, "Serve logs, exec, attach and port-forward"),
  tlsCertFile: setting("tls-cert-file", "tlsCertFile", as.path, "", "The endpoint's certificate, if not a self-signed one"),
  tlsKeyFile: setting("tls-private-key-file", "tlsPrivateKeyFile", as.path, "", "The key of that certificate"),
  tlsMinVersion: setting("tls-min-version", "tlsMinVersion", as.oneOf("", "VersionTLS10", "VersionTLS11", "VersionTLS12", "VersionTLS13"), "VersionTLS12", "The oldest TLS that the endpoint accepts; never below 1.2"),
  clientCaFile: setting("client-ca-file", "authentication.x509.clientCAFile", as.path, "", "The authority whose client certificates are accepted"),
  anonymousAuth: setting("anonymous-auth", "authentication.anonymous.enabled", as.flag, false, "Take a request without credentials as system:anonymous"),
  tokenWebhook: setting("authentication-token-webhook", "authentication.webhook.enabled", as.flag, true, "Have the API server check bearer tokens"),
  tokenCacheMs: setting("authentication-token-webhook-cache-ttl", "authentication.webhook.cacheTTL", as.duration, 120_000, "How long its answer is kept"),
  authorizationMode: setting("authorization-mode", "authorization.mode", as.oneOf("Webhook", "AlwaysAllow"), "Webhook", "Webhook asks the API server about each request"),
  allowedCacheMs: setting("authorization-webhook-cache-authorized-ttl", "authorization.webhook.cacheAuthorizedTTL", as.duration, 300_000, "How long a yes is kept"),
  deniedCacheMs: setting("authorization-webhook-cache-unauthorized-ttl", "authorization.webhook.cacheUnauthorizedTTL", as.duration, 30_000, "How long a no is kept"),
  healthzAddress: setting("healthz-bind-address", "healthzBindAddress", as.address, "127.0.0.1", "The address of /healthz"),
  healthzPort: setting("healthz-port", "healthzPort", as.port, 10248, "The port of /healthz; 0 turns it off"),

  verbosity: setting("v", "logging.verbosity", as.integer(0), 0, "From 4 upwards, log details"),
  logFormat: setting("logging-format", "logging.format", as.oneOf("text", "json"), "text", "How logs are written"),
};

/** Flags, KubeletConfiguration and defaults, as one. An empty text means that the setting is not given. */
export type Config = { [Key in keyof typeof SETTINGS]: (typeof SETTINGS)[Key]["initial"] };

export const DEFAULTS = Object.fromEntries(
  Object.entries(SETTINGS).map(([key, { initial }]) => [key, initial]),
) as Config;
