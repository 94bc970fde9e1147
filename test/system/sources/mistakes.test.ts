import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { configMap, manifest, pod } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, put } from "../../harness/util.ts";

const fileOf = (...objects) => put(join(directoryWith(), "new.yaml"), manifest(...objects));

suite("ordinary mistakes", ["containerd"], () => {
  const site = configMap("site", { "index.html": "hello" });

  test("a plan names a variable's missing key as status does", async ({ live }) => {
    const env = [{ name: "PAGE", valueFrom: { configMapKeyRef: { name: "site", key: "index.htm" } } }];
    const web = pod("web", {}, { main: { env } });
    const { problems } = await live.plan(fileOf(site, web));
    live.write("web", site, web);
    const { reason, message } = await live.problem("CreateContainerConfigError");
    expect(problems).toMatchObject([{ reason, message, pod: "default/web" }]);
  });

  test("a subPath that its ConfigMap lacks gets a note", async ({ live, runtime }) => {
    const volumeMounts = [
      { name: "site", mountPath: "/typo", subPath: "index.htm" },
      { name: "site", mountPath: "/right", subPath: "index.html" },
      { name: "nested", mountPath: "/pages", subPath: "pages" },
    ];
    const volumes = {
      site: { configMap: { name: "site" } },
      nested: { configMap: { name: "site", items: [{ key: "index.html", path: "pages/first" }] } },
    };
    const web = pod("web", volumes, { main: { volumeMounts } });
    const message =
      'it has no file "index.htm", so container "main" gets an empty directory at /typo. Did you mean "index.html"?';
    const notes = [{ reason: "SubPathNotInVolume", volume: "site", message }];
    expect(await live.plan(fileOf(site, web))).toMatchObject({ problems: [], notes });
    expect((await live.run(site, web)).notes).toMatchObject(notes);
    expect(await runtime.exec("web", "ls -A /typo; cat /right")).toBe("hello");
  });

  test("a flag that is pasted with a typographic dash is called that", async ({ node }) => {
    expect(await node.cli(["status", "\u2013o", "json"])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining("starts with a typographic dash"),
    });
  });
});
