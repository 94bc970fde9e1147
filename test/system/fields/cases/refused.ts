import { expect } from "vitest";
import { pod } from "../../../harness/objects.ts";
import { isRefusedFor, refuses } from "../harness/case.ts";
import { place } from "../harness/placement.ts";

const RULES = [{ action: "Restart", exitCodes: { operator: "In", values: [1] } }];
const POD_FIELDS = {
  "PodSpec.resourceClaims": [{ name: "gpu", resourceClaimName: "gpu" }],
  "PodSpec.schedulingGates": [{ name: "fields.test/wait" }],
  "PodSpec.hostUsers": false,
  "PodSpec.os": { name: "windows" },
  "Container.restartPolicyRules": RULES,
  "SecurityContext.procMount": "Unmasked",
  // These are supported, but not with these values.
  "Container.restartPolicy": "Never",
  "Container.env": [{ name: "A", valueFrom: { fileKeyRef: { volumeName: "work", path: "env", key: "A" } } }],
  "PodSecurityContext.sysctls": [{ name: "net.core.somaxconn", value: "777" }],
};
/** Each with the fields that its type requires. */
const VOLUME_TYPES = {
  awsElasticBlockStore: { volumeID: "x" },
  azureDisk: { diskName: "x", diskURI: "x" },
  azureFile: { secretName: "x", shareName: "x" },
  cephfs: { monitors: ["x"] },
  cinder: { volumeID: "x" },
  fc: { wwids: ["x"] },
  flocker: { datasetName: "x" },
  gcePersistentDisk: { pdName: "x" },
  gitRepo: { repository: "x" },
  glusterfs: { endpoints: "x", path: "x" },
  iscsi: { iqn: "x", lun: 0, targetPortal: "x" },
  photonPersistentDisk: { pdID: "x" },
  portworxVolume: { volumeID: "x" },
  quobyte: { registry: "x", volume: "x" },
  rbd: { image: "x", monitors: ["x"] },
  scaleIO: { gateway: "x", secretRef: { name: "x" }, system: "x" },
  storageos: { volumeName: "x" },
  vsphereVolume: { volumePath: "x" },
};

/** A refusal names one field, so each value goes into a pod of its own, beside the scene's. */
function inOwnPod(key, value, check) {
  return refuses(undefined, ({ node, name, recorder }) => {
    const own = pod(name);
    place(own, key, value);
    node.write(name, own);
    return check({ report: (condition) => node.pod(name, condition), recorder, name });
  });
}

const isNotMounted =
  (type) =>
  async ({ report, recorder, name }) => {
    const { problems } = await report((it) => it.problems.length > 0);
    expect(problems[0]).toMatchObject({ reason: "UnsupportedVolumeType", message: expect.stringContaining(type) });
    expect(recorder.requests("CreateContainer").map((it) => it.sandboxConfig.metadata.name)).not.toContain(name);
  };

const cases = {};
for (const [key, value] of Object.entries(POD_FIELDS))
  cases[key] = inOwnPod(key, value, isRefusedFor(`.${key.split(".")[1]}`));
for (const [type, value] of Object.entries(VOLUME_TYPES))
  cases[`Volume.${type}`] = inOwnPod(`Volume.${type}`, value, isNotMounted(type));

export const REFUSED = [{ about: "what is refused", cases }];
