import { defineConfig } from "vitest/config";
import { namespacePool } from "./test/harness/isolation/pool.ts";

const SLOW = "test/system/**/*.slow.test.ts";
const inNamespaces = {
  pool: namespacePool,
  globalSetup: "test/harness/isolation/global-setup.ts",
  testTimeout: 120_000,
  hookTimeout: 120_000,
};

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { test: { name: "unit", include: ["test/unit/**/*.test.ts"], isolate: false, testTimeout: 60_000 } },
      { test: { name: "system", include: ["test/system/**/*.test.ts"], exclude: [SLOW], ...inNamespaces } },
      { test: { name: "slow", include: [SLOW], ...inNamespaces } },
    ],
  },
});
