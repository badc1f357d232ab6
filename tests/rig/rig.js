// The release bundle on several workerd isolates that share KV, D1, R2 and the Durable Objects.
import { execFileSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { convertV4MiniflareOptions, Miniflare, Response } from "miniflare";
import { baseline, bindingsOf, bundle, compatibilityDate, migrate, module, root } from "./bundle.js";
import { open, send, until } from "./http.js";
import { startOrigin } from "./origin.js";

export const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
export const HOST = "shop.test";
export const TOKEN = "admin-token";
export const SHOP = "fern.myshopify.com";
export const CONFIG = `/api/config?shop=${SHOP}`;
const KV_QUOTA = 1000;
const D1_QUOTA = 100_000;
const countingBundle = () => [
  module("bundle/entry.js", "build/entry.js"),
  module("bundle/index.js", "tests/rig/shortcut-counter.js"),
  module("bundle/counted.js", "build/index.js"),
  module("bundle/index_bg.wasm", "build/index_bg.wasm"),
];

function workerModules({ baseline, builds }, index) {
  if (baseline) return [module("bundle/entry.js", "bench/baseline/worker.js")];
  return builds?.[index] ? bundle("bundle/", builds[index]) : countingBundle();
}

/**
 * Options: `isolates`, `vars` (or a function of the origin's URL), `locations` (one name for each
 * isolate; by default each has its own), `r2`, `hyperdrives`, `persist`, `migrated`, `without`
 * (bindings to leave out), `startAt`, `state` (an archive of persisted state to start on), `builds` (a
 * build folder for each isolate; the first hosts the objects), and for benchmarks `isReplay` and `baseline`.
 * Given a test, the rig stops with it.
 */
export async function startRig(test, options = {}) {
  const { isolates = 3, startAt = Date.UTC(2030, 0, 15, 10), migrated = true } = options;
  let offset = startAt - Date.now();
  const folder = options.persist || options.state ? mkdtempSync(join(tmpdir(), "weir-state-")) : undefined;
  if (options.state) execFileSync("tar", ["-xzf", options.state, "-C", folder]);
  let miniflare;
  let ports = [];
  const now = () => Date.now() + offset;
  const origin = await startOrigin(now, "localhost");
  origin.configs.set(SHOP, { v: 1 });

  /** Every attempt, whether or not KV took it. */
  const kvWrites = [];
  async function judgeKvWrite(request) {
    const write = await request.json();
    const isOverQuota = kvWrites.at(-KV_QUOTA)?.at >= write.at - (write.at % DAY);
    const isTooSoon = !isOverQuota && kvWrites.some(({ key, at }) => key === write.key && write.at - at < SECOND);
    kvWrites.push(write);
    if (isOverQuota) return new Response("KV put() limit exceeded for the day.");
    return new Response(isTooSoon ? "KV PUT failed: 429 Too Many Requests" : "");
  }

  const rowsWritten = new Map();
  async function addRowWrites(request) {
    const { day, rows } = await request.json();
    rowsWritten.set(day, rows + (rowsWritten.get(day) ?? 0));
    if (rowsWritten.get(day) >= D1_QUOTA) await steer({ set: { d1SpentDay: day } });
    return new Response("");
  }

  function worker(index, vars) {
    const name = `isolate-${index}`;
    const given = {
      CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`,
      PAGE_ORIGIN_URL: origin.url,
      ADMIN_TOKEN: TOKEN,
      KEY_ENCRYPTION_SECRET: "sealing-secret",
      SHOPIFY_API_SECRET: "hush",
      LOCATION: options.locations?.[index] ?? name,
      ...(typeof vars === "function" ? vars(origin.url) : vars),
    };
    return {
      name,
      compatibilityDate,
      modulesRoot: root,
      modules: [
        module("entry.js", "tests/rig/entry.js"),
        module("platform.js", "tests/rig/platform.js"),
        module("network.js", "tests/rig/network.js"),
        ...workerModules(options, index),
      ],
      bindings: Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
      ...bindingsOf(name, "isolate-0"),
      ...(options.baseline && { durableObjects: {} }),
      ...(options.r2 && { r2Buckets: { BLOBS: "blobs" } }),
      ...(options.hyperdrives && { hyperdrives: options.hyperdrives }),
      ...Object.fromEntries((options.without ?? []).map((kind) => [kind, undefined])),
      serviceBindings: { RIG: (request) => (request.url.endsWith("/kv") ? judgeKvWrite : addRowWrites)(request) },
      stripCfConnectingIp: false,
      unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }],
    };
  }

  const steer = (order, only = ports.keys()) =>
    Promise.all(
      [...only].map(async (index) => (await send(ports[index], "/__rig", { method: "POST", json: order })).json),
    );
  const withHost = (given = {}) => ({ ...given, headers: { host: HOST, ...given.headers } });

  const rig = {
    origin,
    kvWrites,
    now,
    /** What workerd itself printed, such as a panic. */
    runtimeLog: [],
    port: (index) => ports[index],
    get miniflare() {
      return miniflare;
    },
    /** Sends and answers at once, leaving background work to run. */
    send: (index, path, given) => send(ports[index], path, withHost(given)),
    open: (index, path, given) => open(ports[index], path, withHost(given)),
    /** Sends, and waits for the background work too. */
    async get(index, path, given) {
      const response = await rig.send(index, path, given);
      await steer({ settle: 3000 }, [index]);
      return response;
    },
    admin: (index, method, path, json, given = {}) =>
      rig.send(index, `/api${path}`, {
        method,
        json,
        ...given,
        headers: { authorization: `Bearer ${TOKEN}`, ...given.headers },
      }),
    settle: () => steer({ settle: 3000 }),
    /** With `busy`, does not wait for work that a test is holding open. */
    async advance(ms, { busy = false } = {}) {
      if (!busy) await rig.settle();
      offset += ms;
      await steer({ set: { offset } });
      if (busy) return;
      // Long timers look at the clock every 5 ms.
      await new Promise((resolve) => setTimeout(resolve, 10));
      await rig.settle();
    },
    sendAt: (moment, index, path, given = {}) =>
      rig.send(index, path, { ...given, headers: { "rig-clock": moment, ...given.headers } }),
    /** Moves the clock and waits for nothing, for replays. */
    setClock(moment) {
      offset = moment - Date.now();
      return steer({ set: { offset } });
    },
    /** Replaces the faults; see platform.js. */
    fail: (faults, only) => steer({ set: { faults } }, only),
    /** Makes D1 say that it holds so many bytes. */
    fillDatabase: (d1Bytes) => steer({ set: { d1Bytes } }),
    /** Tells the account of the quotas that other isolates have spent so much more today, by each quota's name. */
    async spend(amounts) {
      const stats = Object.entries(amounts).map(([name, amount]) => [Math.floor(now() / DAY), `quota.${name}`, amount]);
      const body = JSON.stringify({ Report: { reporter: randomUUID(), number: 1, tally: { lines: [], stats } } });
      const meters = await miniflare.getDurableObjectNamespace("METER", "isolate-0");
      await (
        await meters.get(meters.idFromName("usage")).fetch("http://object/usage", { method: "POST", body })
      ).text();
    },
    /** Makes each far call take so long. */
    distance: (farTrip) => steer({ set: { farTrip } }),
    /** Sets the zones that cache everything, and Pseudo IPv4; see network.js. */
    zones: (zones) => steer({ set: { zones } }),
    cron: (index = 0) => steer({ cron: true, settle: 3000 }, [index]),
    /** The calls since the last time, summed over the isolates. */
    async calls(only) {
      const sums = {};
      for (const { counts } of await steer({ settle: 3000, take: true }, only)) {
        for (const [name, count] of Object.entries(counts)) sums[name] = (sums[name] ?? 0) + count;
      }
      return new Proxy(sums, { get: (_, name) => (name === "then" ? undefined : (sums[name] ?? 0)) });
    },
    /** Waits until the isolate has been sent `count` requests since the last `calls`. */
    arrivals: (index, count) => until(async () => (await steer({}, [index]))[0].counts.requests >= count),
    /** The statements that D1 ran for `work`, each with the rows that it `read` and `returned`. */
    async statementsOf(work) {
      await steer({ set: { statements: [] } });
      await work();
      return (await steer({ settle: 3000, take: true })).flatMap(({ statements }) => statements);
    },
    /** The text of every table of D1, by its name. */
    async tables() {
      const names = await rig.sql("SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE '%cf_%'");
      const texts = names.map(async ({ name }) => [name, JSON.stringify(await rig.sql(`SELECT * FROM ${name}`))]);
      return Object.fromEntries(await Promise.all(texts));
    },
    /** Every file in which workerd keeps D1, KV, R2, the Cache API and the objects. It needs `persist`. */
    storedBytes() {
      const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
      return Buffer.concat(files.map(({ parentPath, name }) => readFileSync(join(parentPath, name))));
    },
    /** The most Wasm memory that the isolate has needed so far, in MiB. */
    wasmMiB: async (index) => (await steer({}, [index]))[0].wasmBytes / 2 ** 20,
    logs: async () => (await steer({})).flatMap(({ logs }) => logs),
    database: () => miniflare.getD1Database("DB", "isolate-0"),
    sql: async (sql, ...params) =>
      (
        await (
          await rig.database()
        )
          .prepare(sql)
          .bind(...params)
          .all()
      ).results,
    evict: (className, name) => miniflare.unsafeEvictDurableObject("isolate-0", className, { name }),
    /** A new workerd. Stored state survives only with `persist`. */
    async restart(vars = options.vars) {
      await miniflare?.dispose();
      const workers = Array.from({ length: isolates }, (_, index) => worker(index, vars));
      const handleStructuredLogs = ({ message }) => rig.runtimeLog.push(message);
      const shared = { cf: false, host: "127.0.0.1", resourcePersistencePath: folder };
      miniflare = new Miniflare(convertV4MiniflareOptions({ ...shared, handleStructuredLogs, workers }));
      ports = await Promise.all(
        workers.map(async ({ name }) => Number((await miniflare.unsafeGetDirectURL(name)).port)),
      );
      await steer({ set: { offset, isReplay: options.isReplay } });
    },
    /** Stops, and keeps the persisted state, less the Cache API, as an archive. */
    async stopAndSave(archive) {
      await miniflare.dispose();
      miniflare = undefined;
      execFileSync("tar", ["--numeric-owner", "--exclude=./cache", "-czf", archive, "-C", folder, "."]);
      await rig.stop();
    },
    async stop() {
      origin.close();
      await miniflare?.dispose();
      if (folder) rmSync(folder, { recursive: true });
      const panic = rig.runtimeLog.find((line) => /panicked|RuntimeError|had hung/.test(line));
      if (panic) throw new Error(panic);
    },
  };
  test?.after(rig.stop);
  await rig.restart();
  if (migrated) await (options.baseline ? baseline.prepare : migrate)(await rig.database());
  return rig;
}

/** `X-Cache` and `X-Cache-Tier`, for short assertions. */
export const source = (response) => `${response.cache} ${response.tier}`;
