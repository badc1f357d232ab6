// How often the guard takes back a good release, and how far a bad one gets. tests/native/guarded_fleet.rs plays each.
import { availableParallelism } from "node:os";
import { median, percent, printTable, progress } from "./report.js";
import { buildSimulator, simulator } from "./simulator.js";

/** @typedef {{ shops: number, visitsADay: number, hours: number, percent: number, isBackgroundByShop: boolean, breaks: number }} Setup */
/** @typedef {{ takenBackAfter: number | null, reached: number, broken: number }} Outcome */

/** A third of the free plan's daily requests are heartbeats. @type {Setup} */
const FLEET = { shops: 5000, visitsADay: 33_000, hours: 24, percent: 10, isBackgroundByShop: true, breaks: 0 };
const BACKGROUNDS = /** @type {const} */ ([
  ["a tenth of the shops", true],
  ["a tenth of the visits", false],
]);

/** @param {"worker" | "ballot"} level @param {Setup} setup @param {number} runs @returns {Promise<Outcome[]>} */
async function play(level, setup, runs) {
  const each = Math.ceil(runs / availableParallelism());
  const firsts = Array.from({ length: Math.ceil(runs / each) }, (_, part) => part * each);
  const parts = firsts.map((first) =>
    simulator("guard", level, JSON.stringify(setup), String(first), String(Math.min(each, runs - first))),
  );
  return (await Promise.all(parts)).flat();
}

/** @param {Outcome[]} outcomes */
const takenBack = (outcomes) => outcomes.filter(({ takenBackAfter }) => takenBackAfter !== null);

async function falseAlarms() {
  /** @type {[name: string, level: "worker" | "ballot", setup: Partial<Setup>, runs: number][]} */
  const cases = [
    ["10% of 5,000 shops, a day", "ballot", {}, 500],
    ["50%, a day", "ballot", { percent: 50 }, 1000],
    ["10%, a week", "ballot", { hours: 7 * 24 }, 100],
    ["50% of 200 shops, a day", "ballot", { shops: 200, percent: 50 }, 500],
    ["10% of 5,000, an hour, on the whole Worker", "worker", { hours: 1 }, 100],
  ];
  const [show, rows] = [progress("Good releases", cases.length), /** @type {string[][]} */ ([])];
  for (const [name, level, setup, runs] of cases) {
    const row = [name];
    for (const [, isBackgroundByShop] of BACKGROUNDS) {
      const alarms = takenBack(await play(level, { ...FLEET, ...setup, isBackgroundByShop }, runs)).length;
      row.push(`${alarms} of ${runs}: ${percent(alarms / runs)}`);
    }
    show(rows.push(row));
  }
  printTable(
    "Good releases that were taken back",
    ["Release", ...BACKGROUNDS.map(([name]) => `Failing anyway: ${name}`)],
    rows,
  );
}

async function reach() {
  /** @type {[name: string, setup: Partial<Setup>, runs: number][]} */
  const cases = [
    ["Every shop, at 10%", { breaks: 1, hours: 2 }, 20],
    ["Every shop, at 50%", { breaks: 1, percent: 50, hours: 2 }, 20],
    ["One in ten, at 10%", { breaks: 0.1 }, 10],
    ["One in ten, at 50%", { breaks: 0.1, percent: 50 }, 10],
  ];
  const [show, rows] = [progress("Bad releases", cases.length), /** @type {string[][]} */ ([])];
  for (const [name, setup, runs] of cases) {
    const outcomes = await play("worker", { ...FLEET, ...setup }, runs);
    const spread = (/** @type {number[]} */ values) => `${median(values)} (${Math.max(...values)})`;
    const minutes = takenBack(outcomes).map(({ takenBackAfter }) => Math.ceil(Number(takenBackAfter) / 60_000));
    const [reached, broken] = [outcomes.map((own) => own.reached), outcomes.map((own) => own.broken)];
    show(rows.push([name, `${minutes.length} of ${runs}`, spread(minutes), spread(reached), spread(broken)]));
  }
  const headings = ["It breaks", "Taken back", "Minutes", "Shops reached", "Shops broken"];
  printTable("Bad releases on the whole Worker: median (most)", headings, rows);
}

export async function guard() {
  buildSimulator();
  await falseAlarms();
  await reach();
}
