// The simulator and workerd behind one interface, so that both are given the same requests.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { Stop } from "../../scripts/lib/commands.js";
import { startRig } from "../rig.js";
import { SIMULATOR } from "../simulator.js";

/** @typedef {{ at: number, isolate: number, client: string, path: string, body?: string }} Visit With a body, a POST. */
/** @typedef {{ status: number, cache?: string | null, bytes: number }} Answer */
/**
 * @typedef {object} Counts What has been used. The simulator cannot count rows read.
 * @property {number} kvReads
 * @property {number} kvWrites
 * @property {number} d1Queries
 * @property {number} [d1RowsRead]
 * @property {number} d1RowsWritten
 * @property {number} objectRequests
 * @property {number} objectRowsWritten
 * @property {number} originFetches
 */
/**
 * @typedef {object} Platform Isolate 0 takes cron and the admin's requests.
 * @property {(at: number) => Promise<unknown>} moveTo
 * @property {(visits: Visit[]) => Promise<Answer[]>} visit
 * @property {(method: string, path: string, json?: object) => Promise<{ status: number, text: string }>} admin
 * @property {() => Promise<unknown>} cron
 * @property {(query: string) => Promise<number | null>} number Asks D1 for one number, uncounted.
 * @property {() => Promise<Counts>} counts Since the start.
 * @property {() => unknown} stop
 */
/** @typedef {{ isolates: number, startAt: number, shops: string[], config: string, settings: string[] }} Setup */

/** An idle isolate's timers run only when its clock is moved, which is done in these steps. */
const TICK = 2000;
/** No timer is left this long after a request. */
const QUIET_AFTER = 30_000;

/** @param {Setup} setup @returns {Promise<Platform>} */
export async function inSimulator({ isolates, startAt, config, settings }) {
  const args = ["steered", JSON.stringify({ isolates, startAt, config }), ...settings];
  const child = spawn(SIMULATOR, args, { stdio: ["pipe", "pipe", "inherit"] });
  const closed = once(child, "close");
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  // If it has ended, the missing answer says so.
  child.stdin.on("error", () => {});
  const ask = async (/** @type {unknown} */ order) => {
    child.stdin.write(`${JSON.stringify(order)}\n`);
    const { done, value } = await lines.next();
    if (done) throw new Stop("the simulator has stopped");
    return JSON.parse(value);
  };
  return {
    moveTo: (at) => ask({ moveTo: at }),
    visit: (visits) => ask({ visit: visits }),
    admin: (method, path, json) => ask({ admin: [method, path, JSON.stringify(json) ?? ""] }),
    cron: () => ask("cron"),
    number: (query) => ask({ number: query }),
    counts: () => ask("counts"),
    stop() {
      child.stdin.end();
      return closed;
    },
  };
}

/** @param {Setup} setup @returns {Promise<Platform>} */
export async function onWorkerd({ isolates, startAt, shops, config, settings }) {
  const vars = Object.fromEntries(settings.map((setting) => setting.split(/=(.*)/s, 2)));
  const rig = await startRig(undefined, { isolates, startAt, isReplay: true, vars });
  for (const shop of shops) rig.origin.configs.set(shop, config);
  let [tick, busyUntil] = [startAt, startAt];
  const noteWork = () => (busyUntil = rig.now() + QUIET_AFTER);
  async function tickUpTo(/** @type {number} */ at) {
    while (tick + TICK <= at) {
      tick = tick > busyUntil ? at : tick + TICK;
      await rig.setClock(tick);
    }
  }
  /** @type {any[]} */
  const taken = [];
  return {
    async moveTo(at) {
      await tickUpTo(at);
      await rig.settle();
    },
    async visit(visits) {
      const answers = [];
      for (const { at, isolate, client, path, body } of visits) {
        await tickUpTo(at);
        noteWork();
        const headers = { "rig-clock": at, "cf-connecting-ip": client };
        const { status, cache, bytes } = await rig.get(isolate, path, { method: body ? "POST" : "GET", headers, body });
        answers.push({ status, cache, bytes: bytes.length });
      }
      return answers;
    },
    admin: (method, path, json) => rig.admin(0, method, path, json).finally(noteWork),
    cron: () => rig.cron(),
    number: async (query) => Object.values((await rig.sql(query))[0])[0],
    async counts() {
      taken.push(await rig.calls());
      const sum = (/** @type {string} */ name) => taken.reduce((total, calls) => total + calls[name], 0);
      return {
        kvReads: sum("kv.get"),
        kvWrites: sum("kv.put"),
        d1Queries: sum("d1.batch"),
        d1RowsRead: sum("d1.rowsRead"),
        d1RowsWritten: sum("d1.rowsWritten"),
        objectRequests: sum("objects.requests"),
        objectRowsWritten: sum("objects.rowsWritten"),
        originFetches: rig.origin.requests.length,
      };
    },
    stop: () => rig.stop(),
  };
}
