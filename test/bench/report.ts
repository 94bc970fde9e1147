// Turns samples into Markdown tables and a chart.
import { median } from "./measure.ts";

/** For each row: its words, the ratio that is its target, and its unit. */
const ROWS = {
  volumes: ["usual pod: created to volumes ready", 6],
  running: ["usual pod: created to Running", 3],
  gone: ["usual pod: deleted to gone", 4],
  update: ["ConfigMap changed to file changed", 1000],
  published: ["attachable CSI claim: pod created to published", 7],
  detached: ["attachable CSI claim: pod deleted to detached", 10],
  crowdVolumes: ["110 pods at once: all volumes ready", 2.5],
  crowdRunning: ["110 pods at once: all Running", 1.2],
  crowdCpu: ["110 pods at once: the agent's CPU time", 2],
  wrongGroup: ["fsGroup on 300,000 files: created to Running", 2],
  rightGroup: ["the same, ownership already right", 4],
  subPaths: ["10 pods with 100 subPaths each: deleted to unmounted", 3],
  idleCpu: ["idle with 110 pods: CPU", 10, "% of a core"],
  idleMemory: ["idle with 110 pods: resident memory", 1, "MB"],
  ready: ["start to node Ready", 1],
};

const digits = (value) => Number(value.toPrecision(3)).toLocaleString("en");
const figure = (value, unit = "ms") =>
  unit === "ms" && value >= 1000 ? `${digits(value / 1000)} s` : `${digits(value)} ${unit}`;
const table = (head, rows) => [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |`).join("\n");

const measured = (samples) =>
  Object.entries(ROWS)
    .filter(([row]) => samples[row]?.kubelet && samples[row].volumelet)
    .map(([row, [words, target, unit]]) => ({
      words,
      target,
      unit,
      ...samples[row],
      ratio: median(samples[row].kubelet) / median(samples[row].volumelet),
    }));

export function comparison(samples) {
  const cell = (values, unit) =>
    figure(median(values), unit) + (values.length > 1 ? ` (${figure(Math.max(...values), unit)})` : "");
  return table(
    ["work", "kubelet (worst)", "volumelet (worst)", "floor", "ratio", "target"],
    measured(samples).map(({ words, target, unit, kubelet, volumelet, floor, ratio }) => [
      words,
      cell(kubelet, unit),
      cell(volumelet, unit),
      floor ? figure(median(floor)) : "",
      digits(ratio),
      `${digits(target)}, ${ratio >= target ? "met" : "**missed**"}`,
    ]),
  );
}

export const growth = (rows) =>
  table(
    ["work", "first", "second", "ratio", "at most"],
    rows.map(([words, unit, first, second, most]) => [
      words,
      figure(first, unit),
      figure(second, unit),
      digits(second / first),
      `${most}, ${second / first <= most ? "met" : "**missed**"}`,
    ]),
  );

const PARTIES = [
  "agent: main thread",
  "agent: other threads",
  "agent: kernel",
  "control plane",
  "runtime",
  "other",
  "idle",
];

/** A profile's processor time, by row and party. */
export const shares = (rows) =>
  table(
    ["work", "agent", ...PARTIES],
    Object.keys(ROWS).flatMap((row) =>
      Object.entries(rows[row] ?? {}).map(([agent, times]) => [
        ROWS[row][0],
        agent,
        ...PARTIES.map((party) => figure(times[party] ?? 0)),
      ]),
    ),
  );

/** A bar for each row, on a logarithmic scale. A bar to the left is a row that the kubelet wins. */
export function chart(samples) {
  const rows = measured(samples);
  const bars = rows.map(({ words, ratio }, index) => {
    const y = 40 + index * 22;
    const length = Math.round(Math.log10(ratio) * 80);
    return `<text x="370" y="${y + 12}" text-anchor="end">${words}</text>
<rect x="${430 + Math.min(length, 0)}" y="${y}" width="${Math.max(Math.abs(length), 1)}" height="16" fill="${ratio >= 1 ? "#2a7ab0" : "#c0392b"}"/>
<text x="${436 + Math.max(length, 0)}" y="${y + 12}">${digits(ratio)}×</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="800" height="${50 + rows.length * 22}" font-family="sans-serif" font-size="13">
<title>The kubelet's figure divided by volumelet's</title>
<rect width="100%" height="100%" fill="white"/>
<text x="400" y="22" text-anchor="middle" font-weight="bold">The kubelet's figure divided by volumelet's (log scale)</text>
${bars.join("\n")}
</svg>\n`;
}
