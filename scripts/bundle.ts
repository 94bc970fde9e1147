// Bundles the command into dist/. One file loads several times faster than a package's hundreds.
import { execFileSync } from "node:child_process";
import { chmodSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type BuildOptions, type BuildResult, build, type Plugin } from "esbuild";
import { notices } from "./notices.ts";

/** Packages that many commands do without. Each has a file of its own, which only those that need it read. */
const HEAVY = [
  "@grpc/grpc-js",
  "@grpc/proto-loader",
  "@kubernetes/client-node/dist/config.js",
  "@peculiar/x509",
  "chokidar",
  "execa",
  "pino",
  "prom-client",
  "yargs",
];
const fileOf = (name: string): string => `${name.replace(/^@|\/dist.*/g, "").replace("/", "-")}.js`;

const heavyApart = (own?: string): Plugin => ({
  name: "heavy-apart",
  setup: (bundler) =>
    bundler.onResolve({ filter: /^[^.]/ }, ({ path }) =>
      HEAVY.includes(path) && path !== own ? { path: `./${fileOf(path)}`, external: true } : undefined,
    ),
});

/**
 * The kubeconfig reader imports the whole generated API client, of which it uses two small classes. It also imports
 * packages for proxies, which the agent refuses, and for requests, which the agent makes by itself.
 */
const onlyWhatIsUsed: Plugin = {
  name: "only-what-is-used",
  setup(bundler) {
    bundler.onResolve({ filter: /^\..*\.js$/ }, ({ path, resolveDir }) => {
      const file = join(resolveDir, path);
      return file.includes("client-node/dist/gen/") ? { path: file, sideEffects: false } : undefined;
    });
    bundler.onResolve({ filter: /^(socks-proxy-agent|hpagent|node-fetch)$/ }, ({ path }) => ({
      path,
      namespace: "unused",
    }));
    bundler.onLoad({ filter: /./, namespace: "unused" }, () => ({ contents: "module.exports = {};" }));
  },
};

const COMMON = {
  bundle: true,
  // Node starts CommonJS sooner than a module, and V8 keeps bytecode only for a script.
  format: "cjs",
  platform: "node",
  target: "node20.19",
  supported: { "dynamic-import": false },
  // It is native.
  external: ["koffi"],
  mainFields: ["module", "main"],
  legalComments: "external",
  metafile: true,
  minifyWhitespace: true,
  logLevel: "warning",
  define: { "import.meta.url": "moduleUrl" },
} satisfies BuildOptions;
const PRELUDE = '"use strict"; const moduleUrl = require("node:url").pathToFileURL(__filename).href;';

function bundlePackage(name: string): Promise<BuildResult> {
  // An importer takes the whole of a CommonJS file for its default export.
  const contents = `import * as all from "${name}"; const { default: first } = { ...all }; module.exports = first ?? all;`;
  return build({
    ...COMMON,
    stdin: { contents, resolveDir: "." },
    outfile: join("dist", fileOf(name)),
    plugins: [heavyApart(name), onlyWhatIsUsed],
    banner: { js: PRELUDE },
  });
}

/** A function, which agent/cli/launch.ts compiles and calls. */
async function bundleAgent(version: string): Promise<BuildResult> {
  const outfile = "dist/bundle.js";
  const built = await build({
    ...COMMON,
    entryPoints: ["agent/main.ts"],
    outfile,
    plugins: [heavyApart()],
    banner: { js: `(function (require, __filename) { ${PRELUDE}` },
    footer: { js: "})" },
    define: { ...COMMON.define, VOLUMELET_VERSION: JSON.stringify(version) },
  });
  // It is read as ASCII, which is quicker. esbuild leaves other characters in regular expressions.
  const escaped = (it: string): string => `\\u${it.charCodeAt(0).toString(16).padStart(4, "0")}`;
  writeFileSync(outfile, readFileSync(outfile, "utf8").replace(/[^\0-\x7f]/g, escaped));
  return built;
}

/** What runs in a thread or a process of its own. The agent finds each as `#NAME`. */
const ENTRIES = { helper: "plugins/host/helpers/helper.ts", reader: "agent/sources/manifests/reader-thread.ts" };

const bundleEntry = ([name, source]: [string, string]): Promise<BuildResult> =>
  build({ ...COMMON, entryPoints: [source], outfile: `dist/${name}.js`, banner: { js: '"use strict";' } });

export async function bundle(version: string): Promise<void> {
  const imports = Object.fromEntries(Object.keys(ENTRIES).map((name) => [`#${name}`, `./${name}.js`]));
  writeFileSync("dist/package.json", JSON.stringify({ type: "commonjs", imports }));
  const built = await Promise.all([
    ...HEAVY.map(bundlePackage),
    bundleAgent(version),
    ...Object.entries(ENTRIES).map(bundleEntry),
  ]);
  writeFileSync("dist/NOTICES.txt", notices(built.flatMap(({ metafile }) => Object.keys(metafile?.inputs ?? {}))));
  execFileSync(process.execPath, ["--import", "tsx/esm", "scripts/code-cache.ts"], {
    stdio: ["ignore", "ignore", "inherit"],
  });
  // This comes last: its time tells that the build is whole.
  await build({ ...COMMON, entryPoints: ["agent/cli/launch.ts"], outfile: "dist/main.js" });
  chmodSync("dist/main.js", 0o755);
}
