/** Which provisioner serves a class. */

import { refusal } from "../../../lib/errors.ts";
import { didYouMean } from "../../../lib/text/suggest.ts";
import { adviceFor } from "../../../plugins/unsupported.ts";
import { LOCAL_PROVISIONER, type StorageClass } from "../claims/specs.ts";
import { csiProvisioner } from "./csi.ts";
import { localProvisioner, nfsProvisioner } from "./directories.ts";
import type { Provisioner, StorageParts } from "./provisioner.ts";

const NFS_PROVISIONER = "volumelet/nfs";

/** The volume type that each of Kubernetes's former provisioners made. */
const FORMER: Record<string, string> = {
  "aws-ebs": "awsElasticBlockStore",
  "azure-disk": "azureDisk",
  "azure-file": "azureFile",
  "gce-pd": "gcePersistentDisk",
  "portworx-volume": "portworxVolume",
  scaleio: "scaleIO",
  "vsphere-volume": "vsphereVolume",
};

export function provisionerFor({ provisioner, metadata }: StorageClass, parts: StorageParts): Provisioner {
  // The names of the two best-known provisioners of these kinds work too, so that their classes need no edit.
  if (provisioner === LOCAL_PROVISIONER || provisioner === "rancher.io/local-path") return localProvisioner(parts.host);
  if (provisioner === NFS_PROVISIONER || provisioner.endsWith("/nfs-subdir-external-provisioner"))
    return nfsProvisioner(parts.host);
  if (!provisioner.includes("/")) return csiProvisioner(provisioner, parts);
  const [, former] = /^kubernetes\.io\/(.*)/.exec(provisioner) ?? [];
  const advice = former
    ? ` ${adviceFor(FORMER[former] ?? former)}`
    : didYouMean(provisioner, [LOCAL_PROVISIONER, NFS_PROVISIONER]) ||
      ` Use ${LOCAL_PROVISIONER}, ${NFS_PROVISIONER} or a CSI driver.`;
  throw refusal(
    "UnsupportedProvisioner",
    `the provisioner ${provisioner} of the class "${metadata.name}" is not supported.${advice}`,
  );
}
