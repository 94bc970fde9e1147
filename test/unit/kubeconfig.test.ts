import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Kubeconfig } from "../../agent/cluster/api/kubeconfig.ts";
import { put, read } from "../harness/util.ts";

function kubeconfig(user, cluster = {}) {
  const directory = mkdtempSync(join(tmpdir(), "kubeconfig-"));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const document = {
    "current-context": "a",
    contexts: [{ name: "a", context: { cluster: "b", user: "c" } }],
    clusters: [{ name: "b", cluster: { server: "https://cluster.invalid:6443", ...cluster } }],
    users: [{ name: "c", user }],
  };
  const file = (name) => join(directory, name);
  return { file, read: new Kubeconfig(put(file("config"), JSON.stringify(document))).read };
}

test("files are found beside the kubeconfig, and a tokenFile goes before a token", async () => {
  const user = { token: "inline", tokenFile: "token", "client-certificate": "pki/crt", "client-key-data": btoa("key") };
  const config = kubeconfig({ ...user, as: "me", "as-groups": ["x", "y"] }, { "certificate-authority": "ca" });
  put(config.file("ca"), "authority");
  put(config.file("pki/crt"), "certificate");
  expect((await config.read()).headers.authorization).toBe("Bearer inline");
  put(config.file("token"), "filed\n");
  const { tls, headers } = await config.read();
  expect([tls.ca, tls.cert, tls.key].map(String)).toEqual(["authority", "certificate", "key"]);
  expect(headers).toEqual({ authorization: "Bearer filed", "impersonate-user": "me", "impersonate-group": ["x", "y"] });
});

test("a credential plugin is asked again only when its token has expired or is refused", async () => {
  const exec = { apiVersion: "client.authentication.k8s.io/v1", command: "./plugin", provideClusterInfo: true };
  const config = kubeconfig({ exec: { ...exec, args: ["answer"], env: [{ name: "LOG", value: "asked" }] } });
  put(
    config.file("plugin"),
    '#!/bin/sh\ncd "$(dirname "$0")"; echo "$KUBERNETES_EXEC_INFO" > "$LOG"; cat "$1"\n',
    0o755,
  );
  const tokenAfter = async (token, expirationTimestamp) => {
    put(config.file("answer"), JSON.stringify({ status: { token, expirationTimestamp } }));
    return (await config.read()).headers.authorization;
  };
  expect(await tokenAfter("first", "2001-01-01T00:00:00Z")).toBe("Bearer first");
  expect(await tokenAfter("second")).toBe("Bearer second");
  expect(await tokenAfter("third")).toBe("Bearer second");
  (await config.read()).onRefused();
  expect(await tokenAfter("fourth")).toBe("Bearer fourth");
  expect(JSON.parse(read(config.file("asked")))).toEqual({
    kind: "ExecCredential",
    apiVersion: exec.apiVersion,
    spec: { interactive: false, cluster: { server: "https://cluster.invalid:6443" } },
  });
});

test.for([
  [{ tokenFile: "gone" }, /its tokenFile \S+\/gone does not exist/],
  [{ exec: { command: "./gone" } }, /its credential plugin \S+\/gone cannot be run \(ENOENT\)/],
  [{ exec: { command: "sh", args: ["-c", "echo why >&2; exit 3"] } }, /its credential plugin sh ended with 3: why$/],
  [{ exec: { command: "true" } }, /printed no ExecCredential/],
  [{ "auth-provider": { name: "unheard-of", config: {} } }, /auth-provider "unheard-of" is not supported/],
])("%j is refused with its cause", async ([user, words]) => {
  await expect(kubeconfig(user).read()).rejects.toThrow(words);
});
