// `--only fleet`: which runs are made, and their tables.
import { printTable, progress } from "../report.js";
import { buildSimulator } from "../simulator.js";
import { inSimulator, onWorkerd } from "./platforms.js";
import { DAY, HOUR, MINUTE, play } from "./traffic.js";

/** @typedef {import("./traffic.js").Run} Run */
/** @typedef {import("./traffic.js").Measured} Measured */
/** @typedef {keyof import("./platforms.js").Counts} Count */
/** @typedef {[name: string, cell: (measured: Measured) => string | number]} Row */

/** @type {Run["variant"][]} */
const VARIANTS = ["fetched", "pushed", "keyed"];
/** @type {[name: string, variant: Run["variant"], days: number, settings: string[]][]} */
const DAYS = [
  ["Fetched", "fetched", 2, []],
  ["Fetched with 1d", "fetched", 2, ["CONFIG_MAX_AGE=1d"]],
  ["Pushed", "pushed", 1, []],
  ["Keyed", "keyed", 2, []],
];
/** The paid plan is measured for two stretches at each pace. @type {[pace: number, length: number][]} */
const PAID = [
  [10, HOUR],
  [100, 15 * MINUTE],
];
/** @type {[name: string, count: Count][]} */
const COUNTS = [
  ["KV reads", "kvReads"],
  ["KV writes", "kvWrites"],
  ["D1 queries", "d1Queries"],
  ["D1 rows read", "d1RowsRead"],
  ["D1 rows written", "d1RowsWritten"],
  ["Durable Object requests", "objectRequests"],
  ["Durable Object rows written", "objectRowsWritten"],
  ["Origin fetches", "originFetches"],
];

/** @param {string} title @param {[heading: string, measured: Measured][]} columns @param {Row[]} more */
function print(title, columns, more = []) {
  const kinds = [...new Set(columns.flatMap(([, { answers }]) => Object.keys(answers)))].sort();
  /** @type {Row[]} */
  const rows = [
    ["Requests", ({ requests }) => requests],
    ...COUNTS.map(([name, count]) => /** @type {Row} */ ([name, ({ used }) => used[count] ?? ""])),
    ["Object calls for each request", ({ used, requests }) => (used.objectRequests / requests).toFixed(2)],
    ...kinds.map((kind) => /** @type {Row} */ ([kind, ({ answers }) => answers[kind] ?? 0])),
    ...more,
  ];
  printTable(
    title,
    ["", ...columns.map(([heading]) => heading)],
    rows.map(([name, cell]) => [name, ...columns.map(([, measured]) => cell(measured))]),
  );
}

/** What is asked of a stretch that is its day's only one. @type {Row[]} */
const OUTCOMES = [
  ["Reads that usage lacks", ({ served, usage }) => served.requests - usage.requests],
  ["Bytes that usage lacks", ({ served, usage }) => served.bytes - usage.bytes],
  ["requestsWithoutBytes", ({ usage }) => usage.requestsWithoutBytes],
  ["complete", ({ usage }) => String(usage.complete)],
  ["Usage's longest wait for D1, in hours", ({ longestWait }) => (longestWait / HOUR).toFixed(1)],
  ["Avoidable re-checks, so far", ({ avoidable }) => avoidable],
  ["Shops with heartbeats", ({ shops }) => shops.beating],
  ["Those over a minute behind at the end", ({ shops }) => shops.behind],
  ["Shops that are silent only by chance", ({ shops }) => shops.silent],
  ["Heartbeats found missing after a minute, of 5 in each 15 minutes", ({ shops }) => shops.late],
  ["Health half-way", ({ healthHalfWay }) => healthHalfWay],
  ["Health at the end", ({ healthAtEnd }) => healthAtEnd],
  ["Today's errors", ({ errors }) => JSON.stringify(errors)],
];

/** @param {string[]} settings the user's own, as NAME=value */
export async function fleet(settings) {
  buildSimulator();
  const show = progress("The fleet", VARIANTS.length + DAYS.length + PAID.length);
  let done = 0;
  show(done);

  /** @type {Record<"checks" | "days" | "paid", [string, Measured][]>} */
  const { checks, days, paid } = { checks: [], days: [], paid: [] };
  const rowsReadByAQuery = new Map();
  for (const variant of VARIANTS) {
    const run = { variant, length: 30 * MINUTE, stretches: 1, pace: 1, settings };
    for (const measured of await play(inSimulator, run)) checks.push([`${variant}, simulator`, measured]);
    for (const measured of await play(onWorkerd, run)) {
      checks.push([`${variant}, workerd`, measured]);
      rowsReadByAQuery.set(variant, (measured.used.d1RowsRead ?? 0) / measured.used.d1Queries);
    }
    show(++done);
  }

  /** Plays a run in the simulator, and works out its rows read. @param {Run} run */
  async function simulate(run) {
    const stretches = await play(inSimulator, run);
    for (const { used } of stretches) used.d1RowsRead = Math.round(used.d1Queries * rowsReadByAQuery.get(run.variant));
    show(++done);
    return stretches.entries();
  }
  for (const [name, variant, stretches, own] of DAYS) {
    const run = { variant, length: DAY, stretches, pace: 1, settings: [...settings, ...own] };
    for (const [index, measured] of await simulate(run)) days.push([`${name}, day ${index + 1}`, measured]);
  }
  for (const [pace, length] of PAID) {
    const stretches = await simulate({
      variant: "keyed",
      length,
      stretches: 2,
      pace,
      settings: [...settings, "PLAN=paid"],
    });
    for (const [index, measured] of stretches)
      paid.push([`${pace} times, ${length / MINUTE} minutes, ${index ? "warm" : "cold"}`, measured]);
  }

  const estimate = "rows read are its queries times workerd's rows for a query";
  print("The fleet's first half hour", checks, OUTCOMES);
  print(`The fleet's day (simulator; ${estimate})`, days, OUTCOMES);
  print(`Keyed, on the paid plan (simulator; ${estimate})`, paid);
}
