// The CPU time that layers and a schema add to a read, a push and a preview.
import { setTimeout as sleep } from "node:timers/promises";
import { checkPortIsFree } from "../scripts/lib/ports.js";
import { profiler } from "./limits.js";
import { printTable } from "./report.js";
import { send, startOrigin, startPlain } from "./rig.js";
import { sampleConfig } from "./speed.js";

const SHOPS = 50;
const SCHEMA = {
  type: "object",
  required: ["enabled"],
  properties: {
    enabled: { type: "boolean" },
    colour: { type: "string", pattern: "^#[0-9a-f]{6}$" },
    protections: { type: "object", additionalProperties: { type: "boolean" } },
  },
};

/** @typedef {[method: string, path: string, json?: unknown]} Call */
/** @param {number} shop */
const ownOf = (shop) => ({ enabled: true, colour: "#336633", shop });
/** @param {number} shop @returns {Call} */
const read = (shop) => ["GET", `/config?shop=s${shop}.test`];

/** Each gives the request for one shop, and how many of them to measure together. @type {Record<string, [(shop: number) => Call, number]>} */
const CASES = {
  "A fetch, as its isolate's first request": [() => read(0), 1],
  "Each later fetch": [(shop) => read(1 + shop), SHOPS - 1],
  "A hit from memory, for 50 shops in turn": [(turn) => read(turn % SHOPS), 40 * SHOPS],
  "A push": [(shop) => ["PUT", `/records/config/p${shop}.test?keepLabels=true`, ownOf(shop)], 10],
  "A page of a preview": [() => ["POST", "/weir/preview/config", { layers: [{ name: "defaults", value: {} }] }], 10],
  "A page of 50 shops' states": [() => ["GET", "/shops?limit=50"], 10],
};

/** @param {boolean} isLayered @returns {Promise<string[]>} */
async function column(isLayered) {
  const [origin, inspectorPort] = [await startOrigin(), await checkPortIsFree(0)];
  const defaults = sampleConfig(1700);
  for (let shop = 0; shop < SHOPS; shop++)
    origin.configs.set(`s${shop}.test`, { ...(!isLayered && defaults), ...ownOf(shop) });
  const vars = { CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`, ADMIN_TOKEN: "token" };
  const weir = await startPlain(vars, { inspectorPort, objectsApart: true });
  if (isLayered) {
    // Straight into D1, so that the isolate has yet to run anything.
    const database = await weir.miniflare.getD1Database("DB", "weir");
    const insert =
      "INSERT INTO layers (collection, name, revision, is_current, at, author, action, value) VALUES ('config', ?, 1, 1, 0, '', 'put', ?)";
    for (const [name, value] of Object.entries({ defaults, $schema: SCHEMA }))
      await database.prepare(insert).bind(name, JSON.stringify(value)).run();
    await database.prepare("UPDATE purge_state SET layers_version = 1").run();
  }
  const measure = await profiler(inspectorPort);
  const times = [];
  for (const [request, count] of Object.values(CASES)) {
    const total = await measure(async () => {
      for (let turn = 0; turn < count; turn++) {
        const [method, path, json] = request(turn);
        const headers = path.startsWith("/config") ? {} : { authorization: "Bearer token" };
        const { status = 0 } = await send(weir.port, `/api${path}`, { method, headers, json });
        if (status >= 300) throw new Error(`${path} gave status ${status}`);
      }
      await sleep(300);
    });
    times.push((total / count).toFixed(2));
  }
  await weir.stop();
  origin.close();
  return times;
}

export async function layers() {
  const [plain, layered] = [await column(false), await column(true)];
  const rows = Object.keys(CASES).map((name, row) => [name, plain[row] ?? "", layered[row] ?? ""]);
  printTable("CPU time in ms, for configs of 1.7 KB", ["Case", "Whole values", "With layers and a schema"], rows);
}
