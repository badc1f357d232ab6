// The reserve in the objects' real storage, and the route that warms it. tests/native/reserve.rs has its logic.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { DAY, MINUTE, SECOND, source, startRig } from "../rig/rig.js";

const ONLY_THE_RESERVE = { LOCAL_MIN_VISITS: 1, KV_DAILY_WRITES: 0 };
const CHROME = { accept: "text/html", "accept-language": "en-US,en;q=0.9", "sec-fetch-dest": "document" };

const stats = async (rig) => (await rig.admin(0, "GET", "/cache/stats")).json.stats;
const warm = (rig, order, given) => rig.admin(0, "POST", "/weir/warm", order, given);
const reasons = async (rig, urls) => (await warm(rig, { urls })).json.results.map(({ reason }) => reason);

test("pages of any bytes come back whole after a restart, each from one row, and are deleted in time", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true, vars: ONLY_THE_RESERVE });
  const bodies = Array.from({ length: 30 }, (_, index) =>
    Buffer.concat([Buffer.from("\n\0é"), randomBytes(index * 17_000)]),
  );
  for (const [index, body] of bodies.entries()) rig.origin.on(`/${index}`, { body });
  await rig.get(0, "/0");
  await rig.calls();
  await rig.get(0, "/1");
  const calls = await rig.calls();
  assert.deepEqual(
    [calls["gate.Count"], calls["gate.Put"], calls["objects.rowsWritten"] - calls["meter.Report"]],
    [1, 1, 2],
  );
  for (let index = 2; index < bodies.length; index++) await rig.get(0, `/${index}`);

  await rig.restart();
  for (const [index, body] of bodies.entries()) {
    const answer = await rig.get(1, `/${index}`);
    assert.deepEqual([source(answer), answer.bytes.equals(body)], ["HIT reserve", true], `/${index}`);
  }
  assert.equal((await stats(rig)).reserve.pages, 30);
  await rig.advance(7 * DAY);
  await rig.cron();
  assert.deepEqual((await stats(rig)).reserve, { pages: 0, bytes: 0, limit: 750 * 2 ** 20 });
});

test("a purge holds in it within 5 s, and no personal page gets there", async (t) => {
  const rig = await startRig(t, { vars: ONLY_THE_RESERVE });
  rig.origin.on("/page", { body: "old" });
  rig.origin.on("/cookie", { headers: { "set-cookie": "a=1" }, body: "mine" });
  rig.origin.on("/address", { body: "you are 203.0.113.9" });
  for (const path of ["/page", "/cookie", "/address"])
    await rig.get(0, path, { headers: { "cf-connecting-ip": "203.0.113.9" } });
  assert.equal((await stats(rig)).reserve.pages, 1);
  assert.equal((await rig.get(1, "/page", { headers: { cookie: "session=1" } })).cache, "BYPASS");

  rig.origin.on("/page", { body: "new" });
  await rig.admin(0, "POST", "/invalidate", { urls: ["/page"] });
  await rig.advance(5 * SECOND);
  const answers = [await rig.get(1, "/page"), await rig.get(2, "/page")];
  assert.deepEqual(
    answers.map((answer) => `${source(answer)} ${answer.text}`),
    ["MISS-CACHED origin new", "HIT reserve new"],
  );
});

test("while it hangs, pages are served, counted and written to KV", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await rig.get(0, "/first");
  await rig.fail({ "gate.Put": { mode: "hang" } });
  for (const path of ["/a", "/b"]) {
    for (let visit = 0; visit < 3; visit++) await rig.get(0, path);
    await rig.advance(3 * SECOND);
  }
  assert.deepEqual(
    rig.kvWrites.map(({ key }) => key.slice(-2)),
    ["/a", "/b"],
  );
});

test("RESERVE_BYTES=0 turns it off, and cron then empties it", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true, vars: ONLY_THE_RESERVE });
  await rig.get(0, "/page");
  await rig.restart({ ...ONLY_THE_RESERVE, RESERVE_BYTES: 0 });
  assert.equal(source(await rig.get(1, "/page")), "MISS-CACHED origin");
  const refused = await warm(rig, { urls: ["/page"] });
  assert.deepEqual([refused.status, refused.json.code, (await stats(rig)).reserve.pages], [409, "no-reserve", 1]);
  await rig.cron();
  assert.equal((await stats(rig)).reserve.pages, 0);
});

test("warming says of each page whether it is stored and why not, and spends no KV write or visit", async (t) => {
  const rig = await startRig(t, { vars: { EXCLUDE_PATHS: "/cart", CACHE_CONTENT_TYPES: "*", MIN_VISITS_TO_CACHE: 1 } });
  const answers = {
    "/ok": [{}, "fetched"],
    "/private": [{ headers: { "cache-control": "private" } }, "private"],
    "/brief": [{ headers: { "cache-control": "max-age=30" } }, "short-lived"],
    "/gone": [{ status: 404 }, "status"],
    "/moved": [{ status: 301, headers: { location: "/ok", "cache-control": "max-age=600" } }, "status"],
    "/down": [{ status: 503 }, "origin-error"],
    "/cart": [{}, "excluded-path"],
    "/app.js": [{ headers: { "content-type": "text/javascript" } }, "asset"],
    "/api/health": [{}, "excluded-path"],
    "/address": [{ body: "you are 203.0.113.9" }, "visitor-address"],
  };
  for (const [path, [answer]] of Object.entries(answers)) rig.origin.on(path, { body: "page", ...answer });
  const { results } = (
    await warm(rig, { urls: Object.keys(answers) }, { headers: { "cf-connecting-ip": "203.0.113.9" } })
  ).json;
  assert.deepEqual(
    results.map(({ url, stored, reason }) => [url, stored, reason]),
    Object.entries(answers).map(([path, [, reason]]) => [`http://shop.test${path}`, path === "/ok", reason]),
  );
  const asked = rig.origin.requests.length;
  assert.deepEqual([await reasons(rig, ["/ok"]), rig.origin.requests.length], [["held"], asked]);
  await rig.settle();
  const { hottestPages, reserve } = await stats(rig);
  assert.deepEqual([hottestPages, reserve.pages, rig.kvWrites], [[], 1, []]);
});

test("a page that is warmed straight after a purge on another isolate is the new one everywhere", async (t) => {
  const rig = await startRig(t);
  const varied = (body) => ({ headers: { vary: "Accept-Language" }, body });
  rig.origin.on("/page", varied("old"));
  await warm(rig, { urls: ["/page"] });
  rig.origin.on("/page", varied("new"));
  await rig.admin(1, "POST", "/invalidate", { all: true });
  assert.deepEqual(await reasons(rig, ["/page"]), ["fetched"]);
  assert.deepEqual((await warm(rig, { urls: "/page", language: " de_DE" })).json.results[0].varies, [
    "accept-language",
  ]);
  await rig.advance(2 * MINUTE);
  for (const [isolate, language] of [
    [1, "de-DE"],
    [2, CHROME["accept-language"]],
  ]) {
    const answer = await rig.get(isolate, "/page", { headers: { ...CHROME, "accept-language": language } });
    assert.equal(`${source(answer)} ${answer.text}`, "HIT reserve new", language);
  }
});

test("warming is refused for bad input, a token that may not, a pause and a silent D1", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const bad = [
    [{}, /urls: give at least one/],
    [{ urls: Array(11).fill("/a") }, /at most 10/],
    [{ urls: ["ftp://shop.test/a"] }, /urls\[0\]/],
    [{ urls: ["/a"], language: "de\r\nx: 1" }, /language/],
    [{ urls: ["/a"], country: "Germany" }, /country/],
  ];
  for (const [order, detail] of bad) {
    const { status, json } = await warm(rig, order);
    assert.equal(status, 400);
    assert.match(json.detail, detail);
  }
  const as = async (fields) => ({
    headers: { authorization: `Bearer ${(await rig.admin(0, "POST", "/weir/tokens", fields)).json.token}` },
  });
  const [reader, tenant] = [
    await as({ name: "r", scopes: ["read"] }),
    await as({ name: "t", scopes: ["purge", "stats"], shops: ["own.test"] }),
  ];
  const statuses = [
    await warm(rig, { urls: ["/a"] }, reader),
    await warm(rig, { urls: ["https://own.test/a", "https://other.test/a"] }, tenant),
    await rig.admin(0, "GET", "/weir/hottest", undefined, tenant),
  ];
  assert.deepEqual([statuses.map(({ status }) => status), rig.origin.requests], [[403, 403, 403], []]);
  assert.equal((await warm(rig, { urls: ["https://own.test/a"] }, tenant)).json.results[0].stored, true);

  await rig.admin(0, "POST", "/weir/pause", { paused: true });
  assert.deepEqual(await reasons(rig, ["/b"]), ["paused"]);
  await rig.fail({ d1: { mode: "fail" } });
  assert.equal((await warm(rig, { urls: ["/b"] })).status, 503);
});

test("the hottest pages are those of every shard, by their visits, and outlast a purge", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { ...ONLY_THE_RESERVE, GATE_SHARDS: 3, MEMORY_BYTES: 0 } });
  await rig.fail({ edge: { mode: "inert" } });
  const paths = Array.from({ length: 6 }, (_, index) => `/${"long".repeat(50)}?page=${index}`);
  for (const [index, path] of paths.entries()) for (let visit = 0; visit <= index; visit++) await rig.get(0, path);
  await rig.admin(0, "POST", "/invalidate", { all: true });
  const { urls } = (await rig.admin(0, "GET", "/weir/hottest?limit=4")).json;
  assert.deepEqual(
    urls,
    paths
      .slice(2)
      .map((path) => `http://shop.test${path}`)
      .toReversed(),
  );
});
