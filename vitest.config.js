import { defineConfig } from "vitest/config";
import { namespacePool } from "./test/harness/pool.js";

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      { test: { name: "unit", include: ["test/unit/**/*.test.js"], isolate: false, testTimeout: 60_000 } },
      {
        test: {
          name: "system",
          include: ["test/system/**/*.test.js"],
          pool: namespacePool,
          globalSetup: "test/harness/global-setup.js",
          testTimeout: 120_000,
          hookTimeout: 120_000,
        },
      },
    ],
  },
});
