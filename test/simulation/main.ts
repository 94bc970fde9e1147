// npm run simulate -- [--runs N] [--seed N] [--mutants]
import { parseArgs } from "node:util";
import { loadSimulation, MUTANTS } from "./mutants.ts";

const options = {
  runs: { type: "string", default: "50000" },
  seed: { type: "string", default: String(Date.now() % 2 ** 31) },
  mutants: { type: "boolean" },
};
const { values } = parseArgs({ options });
const settings = { runs: Number(values.runs), seed: Number(values.seed) };

for (const [name, edit] of values.mutants ? Object.entries(MUTANTS) : [["real"]]) {
  const failure = await (await loadSimulation(name, edit))(settings);
  if (edit) console.log(`${failure ? "caught" : "MISSED"}: ${name}`);
  console.log(failure?.report ?? `seed ${settings.seed}: ${settings.runs} histories kept every rule`);
  if (!failure === !!edit) process.exitCode = 1;
}
