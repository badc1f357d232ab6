// What an isolate's first request costs beside a later one. Each sample has a new workerd, whose stores have been used already.
import { readdirSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { checkPortIsFree } from "../scripts/lib/ports.js";
import { Stop } from "../scripts/lib/commands.js";
import { profiler } from "./limits.js";
import { median, printTable, progress } from "./report.js";
import { FIRST_EVENTS, startCold, startOrigin } from "./rig.js";

const [STARTS, LATER] = [7, 5];
/** The work behind a response has ended by then, and the first usage report has not begun. */
const BEHIND_MS = 120;

/** The id of the workerd that this process has started last. */
function newestWorkerd() {
  const children = readdirSync("/proc/self/task").flatMap((task) =>
    readFileSync(`/proc/self/task/${task}/children`, "utf8").split(" ").filter(Boolean),
  );
  return children.findLast((id) => readFileSync(`/proc/${id}/comm`, "utf8").startsWith("workerd"));
}

/** Measures the CPU time of workerd's main thread, in which the local stores run too. */
function mainThread() {
  const id = newestWorkerd();
  const used = () => Number(readFileSync(`/proc/${id}/task/${id}/schedstat`, "utf8").split(" ")[0]) / 1e6;
  return async (/** @type {() => Promise<unknown>} */ work) => {
    const before = used();
    await work();
    return used() - before;
  };
}

/**
 * The first event's time, and the median of some later ones.
 * @param {unknown} origin @param {string} name @param {number | undefined} inspectorPort set to measure by V8's profile
 */
async function sample(origin, name, inspectorPort) {
  const cold = await startCold(origin, name, 1 + LATER, { inspectorPort });
  const measure = inspectorPort ? await profiler(inspectorPort) : mainThread();
  await sleep(BEHIND_MS);
  const times = [];
  for (let round = 0; round <= LATER; round++) {
    times.push(await measure(() => cold.event(round).then(() => sleep(BEHIND_MS))));
  }
  await cold.stop();
  return { first: times[0] ?? 0, later: median(times.slice(1)) };
}

export async function firstRequests(names = Object.keys(FIRST_EVENTS), starts = STARTS) {
  if (process.platform !== "linux") throw new Stop("--only first reads a thread's CPU time from Linux's /proc");
  const [origin, inspectorPort] = [await startOrigin(), await checkPortIsFree(0)];
  const [show, rows] = [progress("First requests", names.length), /** @type {string[][]} */ ([])];
  for (const name of names) {
    const [threads, profiles] = [[], []];
    for (let start = 0; start < starts; start++) {
      threads.push(await sample(origin, name, undefined));
      profiles.push(await sample(origin, name, inspectorPort));
    }
    const [first, later] = [median(threads.map(({ first }) => first)), median(threads.map(({ later }) => later))];
    const ratio = median(threads.map(({ first, later }) => first / later));
    const profiled = [median(profiles.map(({ first }) => first)), median(profiles.map(({ later }) => later))];
    show(rows.push([name, first.toFixed(1), later.toFixed(1), ratio.toFixed(2), ...profiled.map((ms) => ms.toFixed(1))]));
  }
  origin.close();
  printTable(
    `An isolate's first event, in ms of CPU time (medians of ${starts} starts)`,
    ["Event", "Main thread: first", "Later", "Ratio", "Profile: first", "Later"],
    rows,
  );
}
