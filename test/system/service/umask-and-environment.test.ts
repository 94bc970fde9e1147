// What the agent inherits from whoever starts it changes no result.

import { readlinkSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { claim, configMap, pod, uses } from "../../harness/objects.ts";
import { suite } from "../../harness/suite.ts";
import { directoryWith, MAIN, modeOf, put, read, sh } from "../../harness/util.ts";

/** Starts a command after these lines of shell. */
const after = (script, ...args) => ["sh", "-ec", `${script}; shift ${args.length}; exec "$@"`, "sh", ...args];

suite("the umask", ["containerd"], () => {
  test("every file and directory gets the same mode under 022, 077 and 000", async ({ makeNode, runtime }) => {
    const modesUnder = async (umask) => {
      const node = makeNode({ runtime, prefix: after(`umask ${umask}`) });
      const host = join(node.directory, "host");
      put(join(host, "given"), "");
      const volumes = {
        file: { hostPath: { path: join(host, "file"), type: "FileOrCreate" } },
        directory: { hostPath: { path: join(host, "a/b"), type: "DirectoryOrCreate" } },
        config: { configMap: { name: "settings", items: [{ key: "a", path: "x/a" }] } },
        scratch: {},
        own: uses("own"),
      };
      const web = pod("web", volumes);
      web.spec.containers[0].volumeMounts.push({ name: "scratch", mountPath: "/config/x/part", subPath: "one/two" });
      await node.start();
      const running = await node.run(configMap("settings", { a: "1" }), claim("own"), web);
      await runtime.running("web");
      await node.stop();
      expect(["file", "a", "a/b"].map((name) => modeOf(join(host, name)))).toEqual(["644", "755", "755"]);
      const modes = sh(
        'cd "$1"; find root logs host ! -type l ! -path "*/problems*" -printf "%p %m\\n"',
        node.directory,
      );
      await node.start();
      await node.delete(running);
      await node.stop();
      return modes
        .replace(/[0-9a-f-]{8,}|\.\.\d[\d_.]+/g, "*")
        .split("\n")
        .sort();
    };
    const usual = await modesUnder("022");
    expect(await modesUnder("077")).toEqual(usual);
    expect(await modesUnder("000")).toEqual(usual);
  });
});

suite("programs that the agent runs", ["mounts"], () => {
  test("a driver gets a usable PATH, the C locale and the usual umask, and no directory is held", async ({
    makeNode,
  }) => {
    const start = directoryWith();
    put(join(start, "setpriv"), "#!/bin/sh\nexit 1\n", 0o755);
    const node = makeNode({ prefix: after('cd "$1"; umask 077; export PATH=. LC_ALL=de_DE.UTF-8', start) });
    const script = `#!/bin/sh
      [ "$1" != mount ] || { mkdir -p "$2"; echo "$(umask) $LC_ALL $PWD" | cat > "$2/seen"; }
      echo '{"status": "Success", "capabilities": {"attach": false}}'`;
    put(join(node.drivers, "test~env/env"), script, 0o755);
    await node.start();
    const web = await node.run(pod("web", { flex: { flexVolume: { driver: "test/env" } } }));
    expect(read(web.path("flex", "seen"))).toBe("0022 C /\n");
    expect(readlinkSync(`/proc/${node.daemon.child.pid}/cwd`)).toBe("/");
  });

  test("the agent and its commands work in a directory that has been deleted", async ({ makeNode }) => {
    const gone = 'cd "$(mktemp -d)"; rmdir "$PWD"';
    const node = await makeNode({ prefix: after(gone) }).start();
    await node.run(pod("web", { scratch: {} }));
    const volumelet = (...args) => sh(`${gone}; exec "$@"`, process.execPath, MAIN, ...args);
    expect(volumelet("status", `--root-dir=${node.root}`)).toContain("default/web");
    expect(JSON.parse(volumelet("plan", ...node.flags, "-o", "json")).problems).toEqual([]);
  });
});
