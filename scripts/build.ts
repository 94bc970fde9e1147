// Generates types and the object schema, and bundles the command into dist/.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { bundle } from "./bundle.ts";
import { objectSchema } from "./object-schema.ts";

const protos = ["cri", "plugins", "agent"].flatMap((dir) =>
  readdirSync(dir, { recursive: true, encoding: "utf8" })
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

rmSync("dist", { recursive: true, force: true });
mkdirSync("dist");
// Each module finds its .proto beside itself, in the source tree and in dist/ alike.
for (const file of protos) copyFileSync(file, join("dist", basename(file)));
await bundle(JSON.parse(readFileSync("package.json", "utf8")).version);
