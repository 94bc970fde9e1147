import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { pod, secret } from "../../harness/objects.ts";
import { stateIs } from "../../harness/runtime/containers.ts";
import { startRegistry } from "../../harness/runtime/registry.ts";
import { suite } from "../../harness/suite.ts";
import { until } from "../../harness/util.ts";

suite("images", ["containerd", "registry"], () => {
  test("pull policies, pull secrets and back-off against a real registry, and collection of what is unused", async ({
    makeNode,
    runtime,
  }) => {
    const [open, closed] = await Promise.all([startRegistry(5001), startRegistry(5002, "me:hunter2")]);
    const latest = await open.push("app", "latest", { Env: ["PATH=/bin", "V=1"], User: "app" });
    const secretImage = await closed.push("private", "1", { Env: ["PATH=/bin", "V=2"] });
    const node = await makeNode({ runtime }).start();
    await node.run(pod("first", {}, { main: { image: latest } }));
    await open.push("app", "latest", { Env: ["PATH=/bin", "V=newer"] });
    await node.run(pod("cached", {}, { main: { image: latest, imagePullPolicy: "IfNotPresent" } }));
    await node.run(pod("always", {}, { main: { image: latest } }));
    expect(
      await Promise.all(["first", "cached", "always"].map((name) => runtime.exec(name, "echo $V $(id -u)"))),
    ).toEqual(["1 1234", "1 1234", "newer 0"]);

    node.write("private", pod("private", {}, { imagePullSecrets: [{ name: "login" }], main: { image: secretImage } }));
    await node.pod("private", stateIs("ErrImagePull"));
    await node.pod("private", stateIs("ImagePullBackOff"));
    node.write(
      "login",
      secret("login", {
        ".dockerconfigjson": JSON.stringify({ auths: { [closed.host]: { auth: btoa("me:hunter2") } } }),
      }),
    );
    await node.delete(await node.pod("private"));
    expect(node.log).not.toContain("hunter2");

    await node.stop();
    // The sandbox's image is in use by a container, which keeps it for the other tests.
    node.write("keeper", pod("keeper"));
    await node.start("--image-gc-high-threshold=0", "--image-gc-low-threshold=0", "--minimum-image-ttl-duration=2s");
    const has = async (image) => !!(await runtime.images.ImageStatus({ image: { image } })).image;
    await until(async () => !(await has(secretImage)));
    expect(await has(latest)).toBe(true);
    await Promise.all([open.stop(), closed.stop()]);
  });
});
