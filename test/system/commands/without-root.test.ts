import { expect } from "vitest";
import { test } from "../../harness/fixtures.ts";
import { suite } from "../../harness/suite.ts";
import { TOP } from "../../harness/tools.ts";
import { run } from "../../harness/util.ts";

suite("without root", ["root"], () => {
  /** Runs the command as nobody, on copies in a place that nobody can read. */
  function asNobody(args, script = "") {
    const setUp = `mount -t tmpfs -o mode=1777 tmpfs /mnt; mkdir /mnt/top; mount --bind "$1" /mnt/top; touch /mnt/node; mount --bind "$2" /mnt/node; shift 2; cd /mnt/top; ${script}`;
    const user = "TMPDIR=/mnt exec setpriv --reuid=65534 --regid=65534 --clear-groups /mnt/node dist/main.js";
    return run("unshare", ["--mount", "sh", "-ec", `${setUp}\n${user} "$@"`, "sh", TOP, process.execPath, ...args]);
  }

  test("try mounts for real, and plan says what it cannot see", async ({ node }) => {
    expect(await asNobody(["try", "fixtures/quickstart"])).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/tmpfs[\s\S]*Nothing is left/),
    });
    expect(await asNobody(["plan", "fixtures/quickstart", `--root-dir=${node.root}`])).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("only root may read"),
    });
  });

  test("run and status say that they need root", async ({ node }) => {
    for (const args of [node.flags, ["status", `--root-dir=${node.root}`]]) {
      expect(await asNobody(args)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(/^volumelet: [^\n]*needs root[^\n]*\n$/),
      });
    }
  });

  test("where user namespaces are off, try says what to do", async () => {
    const refusing = 'mount --bind /bin/false "$(command -v unshare)"';
    expect(await asNobody(["try", "fixtures/quickstart"], refusing)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("sysctl"),
    });
  });
});
