// Generates types and the object schema, and bundles the command into dist/.
import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { build } from "esbuild";
import { objectSchema } from "./object-schema.js";

const protos = ["cri", "plugins", "agent"].flatMap((dir) =>
  readdirSync(dir, { recursive: true })
    .filter((file) => file.endsWith(".proto"))
    .map((file) => join(dir, file)),
);

for (const dir of new Set(protos.map(dirname))) {
  rmSync(join(dir, "generated"), { recursive: true, force: true });
  const options = ["--longs=String", "--enums=String", "--defaults", "--oneofs", "--grpcLib=@grpc/grpc-js"];
  const files = protos.filter((file) => dirname(file) === dir);
  const generator = "node_modules/@grpc/proto-loader/build/bin/proto-loader-gen-types.js";
  execFileSync(process.execPath, [generator, ...options, `--outDir=${join(dir, "generated")}`, ...files]);
}

mkdirSync("agent/sources/manifests/generated", { recursive: true });
writeFileSync(
  "agent/sources/manifests/generated/schema.ts",
  `export const SCHEMA: Record<string, Record<string, string>> = ${JSON.stringify(await objectSchema())};\n`,
);

/** The kubeconfig reader imports the whole generated API client, of which it uses two small classes. */
const onlyWhatIsUsed = {
  name: "only-what-is-used",
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\..*\.js$/ }, ({ path, resolveDir }) => {
      const file = join(resolveDir, path);
      return file.includes("client-node/dist/gen/") ? { path: file, sideEffects: false } : undefined;
    }),
};

rmSync("dist", { recursive: true, force: true });
const { version } = JSON.parse(readFileSync("package.json", "utf8"));
await build({
  entryPoints: { main: "agent/main.ts", helper: "plugins/host/helper.ts" },
  outdir: "dist",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  target: "node20.19",
  // One file loads several times faster than a package's hundreds. koffi is native, so it stays outside.
  external: ["koffi"],
  plugins: [onlyWhatIsUsed],
  banner: {
    js: 'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url);',
  },
  mainFields: ["module", "main"],
  legalComments: "external",
  minifyWhitespace: true,
  define: { VOLUMELET_VERSION: JSON.stringify(version) },
  logLevel: "warning",
});
// Each module finds its .proto beside itself, in the source tree and in dist/ alike.
for (const file of protos) copyFileSync(file, join("dist", basename(file)));
chmodSync("dist/main.js", 0o755);
