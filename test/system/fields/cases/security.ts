import { chmodSync, chownSync, statSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { boundPair, uses } from "../../../harness/objects.ts";
import { put } from "../../../harness/util.ts";
import { ABLE_NODE } from "../harness/able-node.ts";
import { alone, complains, prints, securityHas, sets } from "../harness/case.ts";

const LABEL = { user: "system_u", role: "system_r", type: "spc_t", level: "s0:c1,c2" };
const APPARMOR = { type: "Localhost", localhostProfile: "strict" };
const hasAppArmor = securityHas({ apparmor: { profileType: "Localhost", localhostRef: "strict" } });
export const processHas = (field, value) => prints(`awk '/^${field}:/ { print $2 }' /proc/1/status`, value);

/** A volume whose top is as fsGroup 2000 would leave it, with a file that is not. */
function halfOwned({ scratch, objects }) {
  put(join(scratch, "old"), "");
  chownSync(scratch, 0, 2000);
  chmodSync(scratch, 0o2770);
  objects.push(boundPair("disk", { local: { path: scratch } }));
}

export const SECURITY = [
  {
    about: "a pod's security context",
    before: halfOwned,
    volumes: () => ({ work: { emptyDir: {} }, disk: uses("disk") }),
    cases: {
      "PodSecurityContext.runAsUser": sets(1001, prints("id -u", "1001")),
      "PodSecurityContext.runAsGroup": sets(1002, prints("id -g", "1002")),
      "PodSecurityContext.supplementalGroups": sets([1003], prints("id -G | xargs -n1 | grep 1003", "1003")),
      "PodSecurityContext.fsGroup": sets(2000, prints("stat -c %g /work", "2000")),
      "PodSecurityContext.fsGroupChangePolicy": sets("OnRootMismatch", async ({ running, scratch }) => {
        await running();
        expect(statSync(join(scratch, "old")).gid).toBe(0);
      }),
      "PodSecurityContext.seccompProfile": sets({ type: "RuntimeDefault" }, processHas("Seccomp", "2")),
      "PodSecurityContext.sysctls": sets(
        [{ name: "net.ipv4.ip_unprivileged_port_start", value: "81" }],
        prints("cat /proc/sys/net/ipv4/ip_unprivileged_port_start", "81"),
      ),
    },
  },
  {
    about: "a container's security context, over the pod's",
    spec: { securityContext: { runAsUser: 1001, runAsGroup: 1002, seccompProfile: { type: "Unconfined" } } },
    cases: {
      "SecurityContext.runAsUser": sets(1004, prints("id -u", "1004")),
      "SecurityContext.runAsGroup": sets(1005, prints("id -g", "1005")),
      "SecurityContext.capabilities": sets({ drop: ["ALL"], add: ["KILL"] }, processHas("CapBnd", "0000000000000020")),
      "SecurityContext.allowPrivilegeEscalation": sets(false, processHas("NoNewPrivs", "1")),
      "SecurityContext.readOnlyRootFilesystem": sets(
        true,
        prints("awk '$2 == \"/\" { print $4 }' /proc/mounts | cut -d, -f1", "ro"),
      ),
      "SecurityContext.seccompProfile": sets({ type: "RuntimeDefault" }, processHas("Seccomp", "2")),
    },
  },
  alone("PodSecurityContext.runAsNonRoot", sets(true, complains("image will run as root"))),
  alone("SecurityContext.runAsNonRoot", sets(true, complains("image will run as root"))),
  {
    ...ABLE_NODE,
    about: "what the runtime is asked for a pod's security",
    cases: {
      "PodSecurityContext.appArmorProfile": sets(APPARMOR, hasAppArmor),
      "PodSecurityContext.seLinuxOptions": sets(LABEL, securityHas({ selinuxOptions: LABEL })),
      "PodSecurityContext.supplementalGroupsPolicy": sets(
        "Strict",
        securityHas({ supplementalGroupsPolicy: "Strict" }),
      ),
    },
  },
  {
    ...ABLE_NODE,
    about: "what the runtime is asked for a container's security",
    cases: {
      "SecurityContext.appArmorProfile": sets(APPARMOR, hasAppArmor),
      "SecurityContext.seLinuxOptions": sets(LABEL, securityHas({ selinuxOptions: LABEL })),
      "SecurityContext.privileged": sets(true, securityHas({ privileged: true })),
    },
  },
];
