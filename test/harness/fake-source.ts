import { readManifest } from "../../agent/sources/manifests/read.ts";
import { manifest } from "./objects.ts";

/** The unit that a file with these objects would give. */
export function unitOf(file, objects) {
  const unit = readManifest(Buffer.from(manifest(objects)), file);
  if (unit.problems.length > 0) throw new Error(unit.problems.map(({ message }) => message).join("; "));
  return unit;
}

/** A source of pods and their objects that a test drives by hand. */
export class FakeSource {
  name = "fake";

  constructor(objects = []) {
    this.objects = objects;
  }

  get update() {
    return {
      units: new Map([["fake", this.objects.length > 0 ? unitOf("fake", this.objects) : undefined]]),
      coverage: "complete",
    };
  }

  async start(publish) {
    this.publish = publish;
    publish(this.update);
  }

  /** Replaces all objects at one moment. */
  set(objects) {
    this.objects = objects;
    this.publish?.(this.update);
  }

  async stop() {
    this.publish = undefined;
  }
}
