// How near the platform's limits Weir comes: CPU time, bundle size, start-up and memory.
import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { output, root } from "../scripts/lib/commands.js";
import { checkPortIsFree } from "../scripts/lib/ports.js";
import { wrangler } from "../scripts/lib/project.js";
import { printTable, progress } from "./report.js";
import { bundle, module, send, startOrigin, startPlain } from "./rig.js";
import { sampleConfig } from "./speed.js";

const SAMPLE_MICROSECONDS = 100;
const REPEATS = 40;

/**
 * Measures the time that V8's sampling profiler finds the isolate running.
 * @param {number} port @returns {Promise<(work: () => Promise<unknown>) => Promise<number>>}
 */
export async function profiler(port) {
  const socket = new WebSocket(`ws://127.0.0.1:${port}/core:user:weir`);
  await once(socket, "open", { signal: AbortSignal.timeout(30_000) });
  let lastId = 0;
  /** @param {string} method @returns {Promise<{ profile: import("node:inspector").Profiler.Profile }>} */
  const call = (method, params = {}) =>
    new Promise((resolve, reject) => {
      const id = ++lastId;
      setTimeout(() => reject(new Error(`workerd's inspector did not answer ${method}`)), 30_000).unref();
      socket.onmessage = ({ data }) => JSON.parse(data).id === id && resolve(JSON.parse(data).result);
      socket.send(JSON.stringify({ id, method, params }));
    });
  await call("Profiler.enable");
  await call("Profiler.setSamplingInterval", { interval: SAMPLE_MICROSECONDS });
  return async (work) => {
    await call("Profiler.start");
    await work();
    const { nodes, samples = [], timeDeltas = [] } = (await call("Profiler.stop")).profile;
    const idle = new Set(
      nodes.filter(({ callFrame }) => ["(idle)", "(program)"].includes(callFrame.functionName)).map(({ id }) => id),
    );
    // Nothing is sampled while the isolate waits, so a long gap is waiting and counts as one sample.
    const usualGap = timeDeltas.toSorted((a, b) => a - b)[timeDeltas.length >> 1] ?? 0;
    return (samples.filter((node) => !idle.has(node)).length * usualGap) / 1000;
  };
}

export async function cpuTime() {
  const [origin, inspectorPort] = [await startOrigin(), await checkPortIsFree(0)];
  const vars = {
    CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`,
    PAGE_ORIGIN_URL: origin.url,
    MIN_VISITS_TO_CACHE: 1,
    PLAN: "paid",
  };
  const [hot, cold] = [{ MEMORY_BYTES: "64 MiB" }, { MEMORY_BYTES: 0 }];
  const pages = Array.from({ length: REPEATS }, (_, index) => `/page/${index}`);
  const shops = Array.from({ length: REPEATS }, (_, index) => `shop-${index}.test`);
  for (const page of pages) origin.on(page, { body: "<p>fern</p>\n".repeat(500_000 / 12) });
  for (const shop of shops) origin.configs.set(shop, { ...sampleConfig(100_000), ipBlocking: {} });

  /** @type {string[][]} */
  const rows = [];
  for (const memory of [hot, cold]) {
    const weir = await startPlain({ ...vars, ...memory }, { inspectorPort, objectsApart: true });
    const measure = await profiler(inspectorPort);
    const visit = async (/** @type {string[]} */ paths) => {
      for (const path of paths) await send(weir.port, path);
      await sleep(300);
    };
    const add = async (/** @type {string} */ name, /** @type {() => Promise<unknown>} */ work, count = REPEATS) =>
      rows.push([name, ((await measure(work)) / count).toFixed(2)]);
    for (const [name, paths] of Object.entries({
      "500 KB page": pages,
      "100 KB config": shops.map((shop) => `/api/config?shop=${shop}`),
    })) {
      await (memory === hot ? add(`${name}, miss and store`, () => visit(paths)) : visit(paths));
      await add(`${name}, hit from ${memory === hot ? "memory" : "the next tier"}`, () => visit(paths));
    }
    if (memory === hot) {
      for (let index = 0; index < 200; index++) origin.configs.set(`small-${index}.test`, {});
      await visit(Array.from({ length: 200 }, (_, index) => `/api/config?shop=small-${index}.test`));
      const worker = await weir.miniflare.getWorker("weir");
      await add("Cron run with 240 shops' usage", () => worker.scheduled(), 1);
    }
    await weir.stop();
  }
  origin.close();
  printTable("CPU time in the isolate, from a cold start, background work included", ["Case", "ms each"], rows.sort());
}

/** Each case has an isolate of its own, since the first request to one also pays for compiling what it runs. */
export async function cpuTimeAtTheLimits() {
  const [origin, inspectorPort] = [await startOrigin(), await checkPortIsFree(0)];
  const vars = {
    CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`,
    PAGE_ORIGIN_URL: origin.url,
    MIN_VISITS_TO_CACHE: 1,
    ADMIN_TOKEN: "token",
    PLAN: "paid",
  };
  const headers = { authorization: "Bearer token" };
  const largestValue = JSON.stringify(sampleConfig(995_000));
  /** @typedef {(port: number, round: number) => Promise<{ status: number | undefined }>} Case */
  /** @param {number} bytes @returns {Case} */
  const page = (bytes) => (port, round) => {
    origin.on(`/${round}`, { body: "<p>fern</p>\n".repeat(Math.ceil(bytes / 12)).slice(0, bytes) });
    return send(port, `/${round}`);
  };
  /** @param {number} count @param {number} bytes @returns {Case} */
  const batch = (count, bytes) => (port, round) => {
    const value = sampleConfig(bytes);
    const records = Array.from({ length: count }, (_, index) => ({ id: `s${round}-${index}.test`, value }));
    return send(port, "/api/records/config", { method: "POST", headers, json: { records } });
  };
  /** @type {Record<string, Case>} */
  const cases = {
    "10 KiB page, miss and store": page(10 << 10),
    "256 KiB page, miss and store": page(256 << 10),
    "512 KiB page, miss and store": page(512 << 10),
    "1 MiB page, miss and store": page(1 << 20),
    "2 MiB page, miss and store": page(2 << 20),
    "1 MiB config, miss and store": (port, round) => {
      origin.configs.set(`s${round}.test`, largestValue);
      return send(port, `/api/config?shop=s${round}.test`);
    },
    "1 MiB config, pushed": (port, round) =>
      send(port, `/api/records/config/s${round}.test`, { method: "PUT", headers, body: largestValue }),
    "Batch of 20 of 1 KB": batch(20, 1000),
    "Batch of 1,000 of 1 KB": batch(1000, 1000),
    "Batch of 1,000 in 8 MiB": batch(1000, 7800),
  };
  const rows = [];
  for (const [name, once] of Object.entries(cases)) {
    const weir = await startPlain(vars, { inspectorPort, objectsApart: true });
    const measure = await profiler(inspectorPort);
    /** @param {number} from @param {number} count */
    const each = async (from, count) => {
      const work = async () => {
        for (let round = from; round < from + count; round++) {
          const { status = 0 } = await once(weir.port, round);
          if (status >= 300) throw new Error(`${name} gave status ${status}`);
        }
        await sleep(300);
      };
      return ((await measure(work)) / count).toFixed(1);
    };
    rows.push([name, await each(0, 1), await each(1, 10)]);
    await weir.stop();
  }
  origin.close();
  printTable("CPU time in ms at the default limits", ["Case", "An isolate's first", "Mean of the next 10"], rows);
}

export function bundleSize() {
  const folder = mkdtempSync(join(tmpdir(), "weir-size-"));
  const printed = (/** @type {string[]} */ ...args) =>
    output(...wrangler(root, args), { cwd: root }) ?? "wrangler failed";
  const size = /Total Upload: .*/.exec(printed("deploy", "--dry-run", "--outdir", folder))?.[0];
  const startup = printed("check", "startup", "--outfile", join(folder, "startup.cpuprofile"));
  rmSync(folder, { recursive: true });
  console.log(
    `\n${size}\n${startup
      .split("\n")
      .filter((line) => /\d ms/.test(line))
      .join("\n")}\n`,
  );
}

/** @param {string} folder */
function bytesIn(folder) {
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" }).filter((file) =>
    /Gate.*\.sqlite$/.test(file),
  );
  return files.reduce((total, file) => total + statSync(join(folder, file)).size, 0);
}

export async function manyNames() {
  const [steps, perStep, perCall] = [10, 100_000, 2000];
  const folder = mkdtempSync(join(tmpdir(), "weir-names-"));
  const vars = {
    CONFIG_ORIGIN_URL: "https://origin.invalid/config/{shop}",
    PAGE_ORIGIN_URL: "https://origin.invalid",
    LOCAL_MIN_VISITS: 1,
  };
  const modules = [
    module("entry.js", "bench/many-names.worker.js"),
    module("memory.js", "bench/memory.worker.js"),
    ...bundle("bundle/"),
  ];
  const weir = await startPlain({ ...vars, PLAN: "paid" }, { modules, resourcePersistencePath: folder });
  const show = progress("A million distinct URLs and shops", steps * perStep);
  const rows = [];
  for (let step = 0; step < steps; step++) {
    const startedAt = performance.now();
    let wasmBytes = 0;
    for (let from = step * perStep; from < (step + 1) * perStep; from += perCall) {
      wasmBytes = Number((await send(weir.port, `/?from=${from}&count=${perCall}`)).text);
      show(from + perCall);
    }
    const each = (performance.now() - startedAt) / perStep;
    rows.push([
      (step + 1) * perStep,
      (wasmBytes / 2 ** 20).toFixed(1),
      (bytesIn(folder) / 2 ** 20).toFixed(1),
      each.toFixed(2),
    ]);
  }
  await weir.stop();
  rmSync(folder, { recursive: true });
  printTable(
    "Distinct names, half pages and half shops",
    ["So far", "Wasm memory, MiB", "Gate storage, MiB", "ms each"],
    rows,
  );
}
