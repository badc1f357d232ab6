// `npm run bench -- [trace] [--only parts] [--set NAME=value ...]`
import { cpus } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { main, Stop, say } from "../scripts/lib/commands.js";
import { firstRequests } from "./first-request.js";
import { firstRun } from "./first-run.js";
import { fleet } from "./fleet/tables.js";
import { guard } from "./guard.js";
import { instructions } from "./instructions.js";
import { layers } from "./layers.js";
import { bundleSize, cpuTime, cpuTimeAtTheLimits, manyNames } from "./limits.js";
import { hitShares, readTrace, sweep } from "./simulator.js";
import { speed } from "./speed.js";
import { storefront } from "./storefront.js";
import { simulatedTrips, tripsOnWorkerd } from "./trips.js";
import { confirmOnWorkerd, mixedDay } from "./workerd.js";

const GENERATED_REQUESTS = "50000";
const USUAL_PARTS = "trips,share,workerd,speed,cpu,size";

await main(async () => {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { only: { type: "string", default: USUAL_PARTS }, set: { type: "string", multiple: true, default: [] } },
  });
  const [file] = positionals;
  const source = file ? resolve(process.env.INIT_CWD ?? ".", file) : GENERATED_REQUESTS;
  /** @type {import("./simulator.js").Trace | undefined} */
  let loaded;
  async function trace() {
    if (loaded) return loaded;
    loaded = await readTrace(source);
    const { visits, days, notPages, unreadable } = loaded;
    const pages = new Set(visits.map(([, url]) => url)).size;
    console.log(`${file ?? "Generated trace"}: ${visits.length} requests for ${pages} pages over ${days} UTC day(s).`);
    if (notPages > 0) console.log(`Left out ${notPages} requests that were not a successful GET of a page.`);
    if (unreadable.length > 0) say(`${unreadable.length} lines could not be read, starting with line ${unreadable[0]}`);
    return loaded;
  }

  /** @type {Record<string, () => Promise<void> | void>} */
  const parts = {
    trips: () => trace().then(() => simulatedTrips(source, values.set)),
    live: async () => tripsOnWorkerd(await trace(), values.set),
    share: () => trace().then(() => hitShares(source, values.set)),
    sweep: () => trace().then(() => sweep(source, values.set)),
    workerd: async () => confirmOnWorkerd(await trace(), values.set),
    day: async () => mixedDay(await trace()),
    fleet: () => fleet(values.set),
    guard,
    layers,
    storefront,
    speed,
    instructions,
    first: () => firstRequests(),
    cpu: cpuTime,
    limits: cpuTimeAtTheLimits,
    size: bundleSize,
    million: manyNames,
    start: firstRun,
  };
  const wanted = values.only === "all" ? Object.keys(parts) : values.only.toLowerCase().split(/[ ,]+/);
  const unknown = wanted.find((name) => !parts[name]);
  if (unknown !== undefined)
    throw new Stop(`--only: there is no part "${unknown}"; the parts are ${Object.keys(parts).join(", ")} and all`);
  console.log(`${cpus().length} × ${cpus()[0]?.model}, Node ${process.versions.node}`);
  for (const name of wanted) await parts[name]?.();
  // The inspector's socket can outlive its workerd.
  process.exit();
});
