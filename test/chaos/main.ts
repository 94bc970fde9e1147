// npm run chaos -- [KILLS] [SEED]
import { churn } from "./churn.ts";

const [kills = 200, seed = 1] = process.argv.slice(2).map(Number);
const { calls } = await churn({ kills, seed, onKill: (count) => count % 20 === 0 && console.log(`${count} kills`) });
console.log(
  `seed ${seed}: ${kills} kills and ${calls} driver calls; no canary lost, no container restarted, no call out of order, nothing left`,
);
process.exit(0);
