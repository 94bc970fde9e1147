// Plays a CSI driver's external-attacher.
import { until } from "../util.ts";

export const ATTACHMENTS = "/apis/storage.k8s.io/v1/volumeattachments";

async function serve(cluster, driver, { metadata, spec, status }) {
  const path = `${ATTACHMENTS}/${metadata.name}`;
  const volume = await cluster.get(`/api/v1/persistentvolumes/${spec.source.persistentVolumeName}`);
  const about = { volumeId: volume.spec.csi.volumeHandle, nodeId: spec.nodeName };
  if (metadata.deletionTimestamp) {
    await driver.controller.ControllerUnpublishVolume(about);
    await cluster.request("PATCH", path, { metadata: { finalizers: null } });
    return;
  }
  if (status.attached) return;
  const held = await cluster.request("PATCH", path, { metadata: { finalizers: ["test/attacher"] } });
  if (held.status !== 200) return;
  const request = { ...about, volumeCapability: { mount: {} } };
  const { publishContext } = await driver.controller.ControllerPublishVolume(request);
  await cluster.request("PATCH", `${path}/status`, { status: { attached: true, attachmentMetadata: publishContext } });
}

/** Returns a function that stops it. */
export function startAttacher(cluster, driver) {
  driver.oneCaller = false;
  let isStopped = false;
  async function round() {
    const { items } = await cluster.get(ATTACHMENTS);
    for (const attachment of items.filter(({ spec }) => spec.attacher === driver.name)) {
      // What fails is tried again in the next round.
      await serve(cluster, driver, attachment).catch(() => {});
    }
  }
  const done = until(() => isStopped || round(), { timeoutMs: Number.POSITIVE_INFINITY, everyMs: 30 });
  return () => {
    isStopped = true;
    return done;
  };
}
