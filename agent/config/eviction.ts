import { units } from "../../lib/kubernetes/quantity.ts";

/** How much of `total` a threshold of `evictionHard` keeps free. It is a quantity or a percentage. */
export function thresholdAmount(threshold: string, total: number): number {
  return threshold.endsWith("%") ? Math.ceil((total * Number.parseFloat(threshold)) / 100) : units(threshold);
}
