export const SEE_LOGS = '"volumelet logs" shows what it printed, and with --previous the run before.';

/** What to try, by a problem's reason. The first match counts. */
const ADVICE: [RegExp, string][] = [
  [
    /^(Secret|ConfigMap)NotFound$|^KeyNotFound$/,
    "Add it in the pod's namespace, or mark the volume as optional. The pod starts as soon as it is there.",
  ],
  [/^SecretUnread$/, "Mend the file. The pod keeps the Secret's files meanwhile."],
  [/^(Claim|PersistentVolume)NotFound$/, "Check the name and the namespace, or add the object."],
  [
    /^(ClaimNotBound|NoVolumeFits|StorageClassNotFound)$/,
    'Add a PersistentVolume that fits, or name a class that provisions one. "volumelet status" lists the claims.',
  ],
  [
    /^(DriverNotRegistered|DriverNotFound|DriverBroken)$/,
    'Start or install the driver; the volume is tried again the moment it is there. "volumelet doctor" checks the drivers.',
  ],
  [
    /^MountNotResponding$/,
    "Bring its server or daemon back. Other pods are not affected, and this one can still be deleted.",
  ],
  [
    /^(MountBusy|StillMounted)$|^(NodeUn\w+|Unmount\w*)Failed$/,
    "End whatever holds the mount. Nothing is deleted while it is mounted.",
  ],
  [
    /^(Node|Controller|Create|Flex)\w*Failed$|^DriverNonsense$|^TimedOut$/,
    "These are the driver's own words: its log has more. --v=4 logs every call to it.",
  ],
  [/^(MountedElsewhere|DeviceInUse)$/, "Unmount it there once nothing needs it. The teardown then goes on by itself."],
  [/^NodeDeleted$/, "Restart the agent to register the node again."],
  [/^MountDead$/, "Restart the driver, so that it mounts the volume again, or recreate the pod."],
  [/^NothingPublished$/, "Give the driver the root directory as a hostPath, with mountPropagation: Bidirectional."],
  [/^(HostPathTypeMismatch|LocalPath\w+)$/, "Make the path on this node, or correct the manifest."],
  [/^MountFailed$/, "Try the same mount by hand; dmesg often has the kernel's reason."],
  [/^ErrImageNeverPull$/, 'Load it with "ctr -n k8s.io images import", or change its imagePullPolicy.'],
  [
    /^CreateContainerConfigError$/,
    "Add what the message names, or correct the container. It is tried again by itself.",
  ],
  [/^(ErrImage\w+|ImagePullBackOff)$/, "Check the image's name, and the pod's imagePullSecrets."],
  [/^(CrashLoopBackOff|PodFailed|ContainerFailed)$/, SEE_LOGS],
  [
    /^(RuntimeUnavailable|NetworkNotReady|FailedCreatePodSandBox)$/,
    '"volumelet doctor" checks the runtime and its network.',
  ],
  [
    /^(Forbidden|Unauthorized|ApiServer\w+)$/,
    "Check the kubeconfig, and that the node's name is the one in its credentials.",
  ],
];

export const adviceFor = (reason: string): string | undefined => ADVICE.find(([pattern]) => pattern.test(reason))?.[1];
