// For effects that the test's machine may be unable to show. The agent is led to believe that it has AppArmor and a
// recent runtime. Its requests are recorded, and no container is created.
import { hang } from "./recorder.ts";

const WITH_APPARMOR = `
mount -t tmpfs tmpfs /sys/module
mount -t tmpfs tmpfs /sys/kernel
mkdir -p /sys/module/apparmor/parameters /sys/kernel/security/apparmor
echo Y > /sys/module/apparmor/parameters/enabled
exec "$@"`;

export const ABLE_NODE = {
  prefix: ["unshare", "--mount", "--propagation=slave", "sh", "-ec", WITH_APPARMOR, "sh"],
  answers: () => ({
    Version: () => ({ runtimeName: "containerd", runtimeVersion: "v2.1.0", runtimeApiVersion: "v1" }),
    Status: () => ({
      status: { conditions: ["RuntimeReady", "NetworkReady"].map((type) => ({ type, status: true })) },
      runtimeHandlers: [{ name: "", features: { recursiveReadOnlyMounts: true } }],
      features: { supplementalGroupsPolicy: true },
    }),
    CreateContainer: hang,
  }),
};
