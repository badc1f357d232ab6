// What an isolate's first request costs beside a later one. Each sample has a new workerd, whose stores have been used already.
import { setTimeout as sleep } from "node:timers/promises";
import { Stop } from "../scripts/lib/commands.js";
import { checkPortIsFree } from "../scripts/lib/ports.js";
import { profiler } from "./limits.js";
import { median, printTable, progress } from "./report.js";
import { FIRST_EVENTS, startCold, startOrigin } from "./rig.js";
import { mainThread } from "./workerd-process.js";

const [STARTS, LATER] = [7, 5];
/** The work behind a response has ended by then, and the first usage report has not begun. */
const BEHIND_MS = 120;

/**
 * The first event's time, the median of some later ones, and that of one more after Weir has lost its memory. That one
 * has to ask D1 and read its settings as the first does, so only the difference between those two is the cost of being new.
 * @param {unknown} origin @param {string} name @param {number | undefined} inspectorPort set to measure by V8's profile
 */
async function sample(origin, name, inspectorPort) {
  const cold = await startCold(origin, name, 2 + LATER, { inspectorPort });
  const measure = inspectorPort ? await profiler(inspectorPort) : mainThread();
  await sleep(BEHIND_MS);
  const times = [];
  for (let round = 0; round <= LATER + 1; round++) {
    if (round > LATER) await cold.forget().then(() => sleep(BEHIND_MS));
    times.push(await measure(() => cold.event(round).then(() => sleep(BEHIND_MS))));
  }
  await cold.stop();
  return { first: times[0] ?? 0, later: median(times.slice(1, -1)), afresh: times.at(-1) ?? 0 };
}

export async function firstRequests(names = Object.keys(FIRST_EVENTS), starts = STARTS) {
  if (process.platform !== "linux") throw new Stop("--only first reads a thread's CPU time from Linux's /proc");
  const [origin, inspectorPort] = [await startOrigin(), await checkPortIsFree(0)];
  const [show, rows] = [progress("First requests", names.length), /** @type {string[][]} */ ([])];
  for (const name of names) {
    /** @type {Record<string, Awaited<ReturnType<typeof sample>>[]>} */
    const { threads = [], profiles = [] } = {};
    for (let start = 0; start < starts; start++) {
      threads.push(await sample(origin, name, undefined));
      profiles.push(await sample(origin, name, inspectorPort));
    }
    const columns = [
      threads.map(({ first }) => first),
      threads.map(({ later }) => later),
      threads.map(({ first, later }) => first / later),
      threads.map(({ afresh }) => afresh),
      threads.map(({ first, afresh }) => first / afresh),
      profiles.map(({ first }) => first),
    ];
    show(rows.push([name, ...columns.map((samples) => median(samples).toFixed(1))]));
  }
  origin.close();
  printTable(
    `An isolate's first event, in ms of CPU time (medians of ${starts} starts)`,
    [
      "Event",
      "Main thread: first",
      "Later",
      "First / later",
      "Later, with no memory",
      "First / that",
      "Profile: first",
    ],
    rows,
  );
}
