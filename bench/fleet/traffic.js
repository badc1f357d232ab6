// The fleet's traffic: 5,000 shops with a long tail, read from 30 locations, and what comes of it on a platform.
import { createHash } from "node:crypto";
import { Stop } from "../../scripts/lib/commands.js";
import { random } from "../report.js";

/** @typedef {import("./platforms.js").Platform} Platform */
/** @typedef {import("./platforms.js").Counts} Counts */
/**
 * @typedef {object} Run Stretches of traffic, one after the other from midnight, each measured apart.
 * @property {"fetched" | "pushed" | "keyed"} variant Keyed configs are fetched too.
 * @property {number} length Of a stretch: a whole number of cron's periods.
 * @property {number} stretches
 * @property {number} pace How many times the fleet's 100,000 requests a day.
 * @property {string[]} settings As NAME=value.
 */
/** @typedef {{ at: number, isolate: number, client: string, shop: string, isRead: boolean }} Arrival */
/** @typedef {Awaited<ReturnType<typeof play>>[number]} Measured */

export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const MIDNIGHT = Date.UTC(2030, 0, 15);
const CRON_PERIOD = 15 * MINUTE;
const [REQUESTS_A_DAY, SHOPS, LOCATIONS] = [100_000, 5000, 30];
const RECORDS_IN_A_BATCH = 20;
const PROTECTIONS = { copy: true, rightClick: true, devTools: false };
const CONFIG = { protections: PROTECTIONS, notice: "x".repeat(900) };
const ETAG = `"${createHash("sha256").update(JSON.stringify(CONFIG)).digest("hex").slice(0, 32)}"`;
/** After each of cron's periods, the shops of this many heartbeats are looked up. */
const SPOT_CHECKS = 5;

/** Each stretch's requests, in order. A third are heartbeats. @param {Run} run @returns {Arrival[][]} */
function deal({ length, stretches, pace }) {
  const next = random(22);
  const below = (/** @type {number} */ limit) => Math.floor(next() * limit);
  const arrival = (/** @type {number} */ from, /** @type {number} */ index) => ({
    at: from + below(length),
    isolate: 1 + below(LOCATIONS),
    client: `2001:db8:${below(65_536).toString(16)}::1`,
    shop: `shop-${Math.floor((SHOPS + 1) ** next())}.myshopify.com`,
    isRead: index % 3 !== 2,
  });
  const count = Math.round((pace * REQUESTS_A_DAY * length) / DAY);
  return Array.from({ length: stretches }, (_, stretch) =>
    Array.from({ length: count }, (_, index) => arrival(MIDNIGHT + stretch * length, index)).sort(
      (a, b) => a.at - b.at,
    ),
  );
}

/** @param {Platform} platform @param {string} method @param {string} path @param {object} [json] */
async function admin(platform, method, path, json) {
  const { status, text } = await platform.admin(method, path, json);
  if (status >= 300) throw new Stop(`${method} ${path} was answered with ${status}: ${text}`);
  return JSON.parse(text);
}

/** Pushes the configs or makes the keys. Gives each shop's key. @param {Platform} platform @param {Run} run @param {string[]} shops */
async function prepare(platform, { variant, pace }, shops) {
  /** @type {Map<string, string>} */
  const keys = new Map();
  const limits = { rateLimitPerMinute: 60 * pace, rateLimitPerDay: 10_000 * pace };
  for (const shop of variant === "keyed" ? shops : [])
    keys.set(shop, (await admin(platform, "POST", "/keys", { shop, ...limits })).publicKey);
  for (let first = 0; variant === "pushed" && first < shops.length; first += RECORDS_IN_A_BATCH) {
    const records = shops.slice(first, first + RECORDS_IN_A_BATCH).map((id) => ({ id, value: CONFIG }));
    await admin(platform, "POST", "/records/config", { records });
  }
  await platform.moveTo(MIDNIGHT - CRON_PERIOD);
  await platform.cron();
  await platform.moveTo(MIDNIGHT);
  return keys;
}

/** A request as web/client.js sends it. @param {Arrival} arrival @param {string | undefined} key */
function toVisit({ shop, isRead, ...visit }, key) {
  if (isRead) return { ...visit, path: `/api/config?${new URLSearchParams(key ? { shop, key } : { shop })}` };
  const body = JSON.stringify({
    shop,
    version: "1",
    protections: PROTECTIONS,
    weir: { etag: ETAG },
    timestamp: visit.at,
  });
  return { ...visit, path: "/api/heartbeat", body };
}

/** Health's status, and the kinds of its troubles. @param {Platform} platform */
async function health(platform) {
  /** @type {{ status: string, notes: { trouble?: string }[] }} */
  const { status, notes } = JSON.parse((await platform.admin("GET", "/health")).text);
  return [status, ...notes.flatMap(({ trouble }) => trouble ?? [])].join(", ");
}

/** What the usage route gives for the day of a moment. @param {Platform} platform @param {number} at */
async function usageOn(platform, at) {
  const day = new Date(at).toISOString().slice(0, 10);
  const { usage, complete, requestsWithoutBytes, next } = await admin(
    platform,
    "GET",
    `/usage?from=${day}&to=${day}&limit=1000`,
  );
  for (let after = next; after; ) {
    const page = await admin(
      platform,
      "GET",
      `/usage?${new URLSearchParams({ from: day, to: day, limit: "1000", after })}`,
    );
    usage.push(...page.usage);
    after = page.next;
  }
  const sum = (/** @type {string} */ field) =>
    /** @type {Record<string, number>[]} */ (usage).reduce((total, line) => total + (line[field] ?? 0), 0);
  return { requests: sum("requests"), bytes: sum("bytes"), complete, requestsWithoutBytes };
}

/** @typedef {{ shop: string, state: string, lastSeen: string | null }} Status */
/** The heartbeats that are at least a minute old, oldest first. @param {Arrival[]} arrivals @param {number} now */
const heartbeatsDue = (arrivals, now) => arrivals.filter(({ at, isRead }) => !isRead && at + MINUTE <= now);
/** Whether a shop's status lacks the heartbeat at `at`. @param {Status | undefined} status @param {number} at */
const lacks = (status, at) =>
  !["live", "silent"].includes(status?.state ?? "") || Date.parse(status?.lastSeen ?? "") < at;

/** How many of the heartbeats that have just become a minute old are missing. @param {Platform} platform @param {Arrival[]} due */
async function spotCheck(platform, due) {
  let late = 0;
  for (const { shop, at } of due.slice(-SPOT_CHECKS)) {
    const { text } = await platform.admin("GET", `/weir/shops/${shop}`);
    if (lacks(JSON.parse(text), at)) late++;
  }
  return late;
}

/** How many shops have sent heartbeats, how many lack their last, and how many are taken for silent. @param {Platform} platform @param {Arrival[]} due */
async function checkAllShops(platform, due) {
  /** @type {Map<string, Status>} */
  const listed = new Map();
  for (let after = ""; after !== null; ) {
    const page = await admin(platform, "GET", `/shops?${new URLSearchParams({ limit: "500", after })}`);
    for (const status of page.shops) listed.set(status.shop, status);
    after = page.next;
  }
  const last = [...new Map(due.map(({ shop, at }) => [shop, at]))];
  return {
    silent: [...listed.values()].filter(({ state }) => state === "silent").length,
    beating: last.length,
    behind: last.filter(([shop, at]) => lacks(listed.get(shop), at)).length,
  };
}

/** @param {Platform} platform @param {Arrival[]} arrivals @param {Map<string, string>} keys @param {number} from @param {number} length */
async function playStretch(platform, arrivals, keys, from, length) {
  const before = await platform.counts();
  /** @type {Record<string, number>} */
  const answers = {};
  const served = { requests: 0, bytes: 0 };
  let [longestWait, healthHalfWay, late] = [0, "", 0];
  for (let start = from; start < from + length; start += CRON_PERIOD) {
    const end = start + CRON_PERIOD;
    await platform.cron();
    if (start === from + length / 2) healthHalfWay = await health(platform);
    const due = arrivals.filter(({ at }) => at >= start && at < end);
    const answered = await platform.visit(due.map((arrival) => toVisit(arrival, keys.get(arrival.shop))));
    for (const [index, { status, cache, bytes }] of answered.entries()) {
      const isRead = due[index]?.isRead;
      const kind = isRead ? `Reads: ${status} ${cache ?? ""}`.trim() : `Heartbeats: ${status}`;
      answers[kind] = (answers[kind] ?? 0) + 1;
      if (isRead && status === 200)
        Object.assign(served, { requests: served.requests + 1, bytes: served.bytes + bytes });
    }
    await platform.moveTo(end === from + length ? end - 1 : end);
    late += await spotCheck(platform, heartbeatsDue(due, end - 1));
    // Usage goes to D1 oldest first, so all that is later than D1's newest is waiting.
    const newest = (await platform.number("SELECT max(last_at) AS newest FROM usage")) ?? MIDNIGHT;
    longestWait = Math.max(longestWait, end - newest);
  }
  const healthAtEnd = await health(platform);
  const after = await platform.counts();
  const names = /** @type {(keyof Counts)[]} */ (Object.keys(after));
  const used = /** @type {Counts} */ (
    Object.fromEntries(names.map((name) => [name, (after[name] ?? 0) - (before[name] ?? 0)]))
  );
  const { stats } = await admin(platform, "GET", "/cache/stats");
  const shops = await checkAllShops(platform, heartbeatsDue(arrivals, from + length - 1));
  await platform.moveTo(from + length);
  return {
    requests: arrivals.length,
    used,
    answers,
    served,
    longestWait,
    healthHalfWay,
    healthAtEnd,
    shops: { ...shops, late },
    /** Of this stretch and those before it. */
    avoidable: /** @type {number} */ (stats.rechecks[0]?.avoidable ?? 0),
    /** @type {Record<string, number>} */
    errors: stats.today.errors,
  };
}

/** @param {(setup: import("./platforms.js").Setup) => Promise<Platform>} start @param {Run} run */
export async function play(start, run) {
  const dealt = deal(run);
  const shops = [...new Set(dealt.flat().map(({ shop }) => shop))];
  // With an origin, even a pushed config would be checked against it.
  const settings = run.variant === "pushed" ? [...run.settings, "CONFIG_ORIGIN_URL="] : run.settings;
  const setup = { isolates: 1 + LOCATIONS, startAt: MIDNIGHT - 12 * HOUR, shops, settings };
  const platform = await start({ ...setup, config: JSON.stringify(CONFIG) });
  try {
    const keys = await prepare(platform, run, shops);
    const stretches = [];
    for (const [index, arrivals] of dealt.entries()) {
      const from = MIDNIGHT + index * run.length;
      stretches.push({ from, ...(await playStretch(platform, arrivals, keys, from, run.length)) });
    }
    await platform.moveTo(MIDNIGHT + run.stretches * run.length + MINUTE);
    const measured = [];
    for (const stretch of stretches) measured.push({ ...stretch, usage: await usageOn(platform, stretch.from) });
    return measured;
  } finally {
    await platform.stop();
  }
}
