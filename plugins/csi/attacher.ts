/** Standalone, the node attaches for itself, as a cluster's external-attacher would. */
import { refusal } from "../../lib/errors.ts";
import { type Objects, secretValues } from "../../lib/kubernetes/objects.ts";
import type { Attachment, DeviceRef, DeviceRequest } from "../plugin.ts";
import { capabilityOf, widestMode } from "./capability.ts";
import type { CsiVolume } from "./describe.ts";
import type { CsiDrivers } from "./drivers.ts";

/** Stands in the place of an empty publish context, to tell that a controller has attached the volume, or may have. */
const PUBLISHED = "volumelet/published";

/** The driver never sees that mark. */
export const publishContextOf = (attachment: Attachment = {}): Attachment =>
  PUBLISHED in attachment ? {} : attachment;

/** An attachment that is not empty is a controller's work, which nobody else can finish or undo. */
function expectNoAttachment(driver: string, attachment: Attachment, verb: string): void {
  if (Object.keys(attachment).length === 0) return;
  const did = attachment[PUBLISHED] === "maybe" ? "may have attached" : "attached";
  throw refusal(
    "DriverNotRegistered",
    `the controller of ${driver} ${did} the volume, and is not here to ${verb}. Give its socket with --csi-endpoint`,
  );
}

export class Attacher {
  readonly #drivers: CsiDrivers;
  readonly #objects: Objects;
  /** A Secret often leaves the manifests together with its pod, before the detach that needs it. */
  readonly #secrets = new Map<string, Record<string, string>>();

  constructor(drivers: CsiDrivers, objects: Objects) {
    this.#drivers = drivers;
    this.#objects = objects;
  }

  remember({ driver, id, secrets }: CsiVolume): void {
    if (Object.keys(secrets.attach).length > 0) this.#secrets.set(`${driver}^${id}`, secrets.attach);
  }

  inDoubt({ driver }: CsiVolume): Attachment | undefined {
    return this.#drivers.controllerCan(driver, "PUBLISH_UNPUBLISH_VOLUME") ? { [PUBLISHED]: "maybe" } : undefined;
  }

  /** ControllerPublishVolume comes before NodeStageVolume, and its answer is passed on to it. */
  async attach({ config, attachment = {} }: DeviceRequest<CsiVolume>, signal: AbortSignal): Promise<Attachment> {
    const controller = this.#drivers.controller(config.driver, signal);
    if (!controller) expectNoAttachment(config.driver, attachment, "attach it again");
    if (!controller?.info.has("PUBLISH_UNPUBLISH_VOLUME")) return {};
    this.remember(config);
    const { publishContext } = await controller.call("ControllerPublishVolume", {
      volumeId: config.id,
      nodeId: this.#drivers.node(config.driver, signal).info.id,
      volumeCapability: capabilityOf({ ...config, accessMode: widestMode(config.accessModes) }, controller.info),
      // The spec forbids asking this of a driver that does not offer it.
      readonly: config.attachReadOnly && controller.info.has("PUBLISH_READONLY"),
      secrets: config.secrets.attach,
      volumeContext: config.context,
    });
    return Object.keys(publishContext).length > 0 ? publishContext : { [PUBLISHED]: "true" };
  }

  /** ControllerUnpublishVolume comes after every NodeUnpublishVolume and NodeUnstageVolume has succeeded. */
  async detach({ id: key, handle, attachment = {} }: DeviceRef, signal: AbortSignal): Promise<void> {
    const { driver = "", id, secretName: name, secretNamespace: namespace } = handle;
    const controller = this.#drivers.controller(driver, signal);
    if (!controller) expectNoAttachment(driver, attachment, "detach it");
    if (!controller?.info.has("PUBLISH_UNPUBLISH_VOLUME")) return;
    let secrets = this.#secrets.get(key);
    try {
      secrets = secretValues(this.#objects, { name, namespace });
    } catch (error) {
      if (!secrets) throw error;
    }
    const nodeId = this.#drivers.node(driver, signal).info.id;
    // NOT_FOUND is no success: by the spec, a driver that knows the volume to be detached answers OK.
    await controller.call("ControllerUnpublishVolume", { volumeId: id, nodeId, secrets });
    this.#secrets.delete(key);
  }
}
