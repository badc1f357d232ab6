// Whole days on workerd, through the test rig, with the clock moved from request to request.
import { percent, printTable, progress, random } from "./report.js";
import { startRig } from "./rig.js";

const [SECOND, MINUTE, DAY] = [1000, 60_000, 86_400_000];
const MIDNIGHT = Date.UTC(2030, 0, 15);
/** A day on workerd takes minutes, so a longer trace is cut here. */
const MOST_REQUESTS = 100_000;

/** @param {import("./simulator.js").Trace} trace @param {string[]} settings */
export async function confirmOnWorkerd(trace, settings) {
  const visits = trace.visits.slice(0, MOST_REQUESTS);
  const vars = {
    ...Object.fromEntries(settings.map((setting) => setting.split(/=(.*)/s, 2))),
    MEMORY_BYTES: 0,
    RESERVE_BYTES: 0,
    API_PREFIX: "/weir-api",
  };
  const show = progress("Replaying on workerd", visits.length);
  const replay = async (/** @type {boolean} */ isBaseline) => {
    const rig = await startRig(undefined, {
      isolates: 1,
      startAt: visits[0]?.[0],
      isReplay: true,
      baseline: isBaseline,
      vars,
    });
    await rig.fail({ edge: { mode: "inert" } });
    for (const [index, [at, address, client]] of visits.entries()) {
      const { host, pathname, search } = new URL(address);
      await rig.sendAt(at, 0, pathname + search, { headers: { host, ...(client && { "cf-connecting-ip": client }) } });
      if (!isBaseline) show(index + 1);
    }
    await rig.settle();
    await rig.stop();
    return [
      isBaseline ? "Baseline" : "Weir",
      percent(1 - rig.origin.requests.length / visits.length),
      rig.kvWrites.length,
    ];
  };
  const rows = await Promise.all([replay(false), replay(true)]);
  printTable(
    `KV alone, on workerd (${visits.length} requests; KV takes 1,000 writes a day)`,
    ["Worker", "Share", "KV writes tried"],
    rows,
  );
}

/**
 * Half pages, 35% config reads (those of every fifth shop with a key), the rest heartbeats, and 200 purges.
 * @param {import("./simulator.js").Trace} trace
 */
export async function mixedDay(trace, requests = MOST_REQUESTS) {
  const [isolates, purges, next] = [8, 200, random(7)];
  const rig = await startRig(undefined, { isolates, startAt: MIDNIGHT, isReplay: true });
  const shops = Array.from({ length: 200 }, (_, index) => `shop-${index}.myshopify.com`);
  /** @type {Map<string, string>} */
  const keys = new Map();
  for (const [index, shop] of shops.entries()) {
    rig.origin.configs.set(shop, { protections: { copy: true }, saved: 0 });
    if (index % 5 === 0) keys.set(shop, `&key=${(await rig.admin(0, "POST", "/keys", { shop })).json.publicKey}`);
  }

  const show = progress("A mixed day on workerd", requests);
  let [failures, pages, tick] = [0, 0, MIDNIGHT];
  for (let index = 0; index < requests; index++) {
    const at = MIDNIGHT + Math.floor((index * (DAY - MINUTE)) / requests);
    // An idle isolate's timers run only when its clock is moved.
    for (; tick <= at; tick += 5 * SECOND) {
      await rig.setClock(tick);
      if (tick % (15 * MINUTE) === 0) await rig.cron();
    }
    const [isolate, shop, kind] = [
      Math.floor(next() * isolates),
      shops[Math.floor(next() * shops.length)] ?? "",
      next(),
    ];
    const page = new URL(trace.visits[pages % trace.visits.length]?.[1] ?? "").pathname;
    const send = (/** @type {string} */ path, /** @type {object} */ options = {}) =>
      rig.sendAt(at, isolate, path, options);
    const post = (/** @type {string} */ path, /** @type {object} */ json) =>
      send(path, {
        method: "POST",
        json,
        headers: path.includes("invalidate") ? { authorization: "Bearer admin-token" } : {},
      });
    let answer;
    if (index % Math.floor(requests / purges) === 0) {
      rig.origin.configs.set(shop, { protections: { copy: true }, saved: index });
      answer = await (kind < 0.5
        ? post("/api/invalidate-config", { shop })
        : post("/api/invalidate", { urls: [page] }));
    } else if (kind < 0.5) {
      pages++;
      answer = await send(page);
    } else if (kind < 0.85) answer = await send(`/api/config?shop=${shop}${keys.get(shop) ?? ""}`);
    else answer = await post("/api/heartbeat", { shop, protections: { copy: true }, version: "1" });
    if (answer.status !== 200) failures++;
    show(index + 1);
  }

  const calls = await rig.calls();
  const { shedding } = (await rig.admin(0, "GET", "/cache/stats")).json.stats;
  await rig.stop();
  /** @type {[string, number, number][]} */
  const quotas = [
    ["KV reads", calls["kv.get"], 100_000],
    ["KV writes", calls["kv.put"], 1000],
    ["D1 rows read", calls["d1.rowsRead"], 5_000_000],
    ["D1 rows written", calls["d1.rowsWritten"], 100_000],
    ["Durable Object requests", calls["objects.requests"], 100_000],
    ["Durable Object rows written", calls["objects.rowsWritten"], 100_000],
    ["Durable Object GB-s, at most", Math.ceil((calls["objects.ms"] / 1000) * 0.128), 13_000],
  ];
  const shed = Object.keys(shedding).filter((quota) => shedding[quota]);
  const title = `A mixed day: ${requests} requests on ${isolates} isolates, ${failures} failed, shedding for ${shed.join(" and ") || "nothing"}`;
  printTable(
    title,
    ["Quota", "Used", "Free plan", "Share"],
    quotas.map(([name, used, quota]) => [name, used, quota, percent(used / quota)]),
  );
}
