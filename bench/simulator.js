// The native simulator: the real logic against fakes, fast enough for sweeps.
import { execFile } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { root, run, Stop } from "../scripts/lib/commands.js";
import { plot } from "./plot.js";
import { percent, printTable, progress } from "./report.js";

/** @typedef {{ name: string, locations: number, edge: boolean, settings: string[], requests?: number }} Setup */
/** @typedef {{ visits: [at: number, url: string, client: string][], days: number, notPages: number, unreadable: number[] }} Trace */

/** @type {Setup[]} */
const SETUPS = [
  { name: "KV alone", locations: 1, edge: false, settings: ["MEMORY_BYTES=0", "RESERVE_BYTES=0"] },
  { name: "All tiers but the reserve, 8 locations", locations: 8, edge: true, settings: ["RESERVE_BYTES=0"] },
  { name: "All tiers, 8 locations", locations: 8, edge: true, settings: [] },
  { name: "The same, LOCAL_MIN_VISITS=1", locations: 8, edge: true, settings: ["LOCAL_MIN_VISITS=1"] },
];
/** The trace's first requests, spread over a whole day. */
const QUIET = {
  name: "The same, its first 20,000 over a day, 30 locations",
  locations: 30,
  edge: true,
  settings: ["LOCAL_MIN_VISITS=1"],
  requests: 20_000,
};
const BUDGETS = [0, 100, 300, 600, 900, 1500, 3000];

export const SIMULATOR = join(resolve(root, process.env.CARGO_TARGET_DIR ?? "target"), "debug/examples/replay");
export const buildSimulator = () => run("cargo", ["build", "--locked", "--example", "replay"], { cwd: root });

/** @param {string[]} args */
export async function simulator(...args) {
  const { stdout } = await promisify(execFile)(SIMULATOR, args, { maxBuffer: 2 ** 29 }).catch((error) => {
    throw new Stop(error.stderr?.trim() || error.message);
  });
  return JSON.parse(stdout);
}

/** @param {string} source a file, or a number of requests to generate @returns {Promise<Trace>} */
export function readTrace(source) {
  buildSimulator();
  return simulator(source);
}

/**
 * @param {string} source @param {Setup[]} setups
 * @returns {Promise<{ share: number, kvWrites: number, objectRequests: number, objectRowsWritten: number }[]>}
 */
async function simulateAll(source, setups) {
  const [show, queue] = [progress("Simulating", setups.length), setups.entries()];
  const results = new Array(setups.length);
  let done = 0;
  show(0);
  const worker = async () => {
    for (const [index, { locations, edge, settings, requests }] of queue) {
      results[index] = await simulator(
        source,
        [locations, requests].filter(Boolean).join(":"),
        String(edge),
        ...settings,
      );
      show(++done);
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, worker));
  return results;
}

/** @param {string} source @param {string[]} settings the user's own, as NAME=value */
export async function hitShares(source, settings) {
  const setups = [...SETUPS, QUIET].map((setup) => ({ ...setup, settings: [...settings, ...setup.settings] }));
  const results = await simulateAll(source, setups);
  const rows = results.map(({ share, kvWrites, objectRequests, objectRowsWritten }, index) => [
    setups[index]?.name ?? "",
    percent(share),
    kvWrites,
    objectRequests,
    objectRowsWritten,
  ]);
  printTable(
    "Requests kept from the origin (simulator)",
    ["Set-up", "Share", "KV writes on the busiest day", "Object requests", "Object rows written"],
    rows,
  );
}

/** @param {string} source @param {string[]} settings */
export async function sweep(source, settings) {
  const withBudget = (/** @type {Setup} */ setup) =>
    BUDGETS.map((budget) => ({ ...setup, settings: [...settings, ...setup.settings, `KV_DAILY_WRITES=${budget}`] }));
  const shares = (await simulateAll(source, SETUPS.flatMap(withBudget))).map(({ share }) => share);
  const series = SETUPS.map(({ name }, index) => ({
    name,
    shares: shares.slice(index * BUDGETS.length, (index + 1) * BUDGETS.length),
  }));
  const rows = series.map(({ name, shares }) => [name, ...shares.map(percent)]);
  printTable("The same share by KV_DAILY_WRITES", ["Set-up", ...BUDGETS.map(String)], rows);
  mkdirSync(join(root, "bench/results"), { recursive: true });
  writeFileSync(join(root, "bench/results/hit-share.svg"), plot(BUDGETS, series));
  console.log("Plotted in bench/results/hit-share.svg");
}
