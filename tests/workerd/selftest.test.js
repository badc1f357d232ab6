import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { SECOND, SHOP, startRig } from "../rig/rig.js";

async function selftest(rig, body) {
  const { json } = await rig.admin(0, "POST", "/weir/selftest", body);
  const notOk = json.checks.filter(({ result }) => result !== "ok").map(({ name, result }) => [name, result]);
  return { ...json, notOk: Object.fromEntries(notOk), of: (name) => json.checks.find((check) => check.name === name) };
}

function serveTagged(rig, field) {
  const headers = { ...field, etag: '"1"' };
  for (const path of ["/", `/config/${SHOP}`])
    rig.origin.on(path, (request) => ({ status: request.headers["if-none-match"] ? 304 : 200, headers, body: "1" }));
}

test("on a deployment where everything works, it says so, with each store's own time", async (t) => {
  const rig = await startRig(t, { isolates: 1, r2: true });
  serveTagged(rig, { "cache-groups": '"a", "b"' });
  await rig.cron();
  await rig.fail({ "kv.get": { mode: "slow", ms: 300 } });
  const { ok, notOk, checks, of } = await selftest(rig, { shop: SHOP });
  assert.deepEqual([ok, notOk, checks.length], [true, {}, 16]);
  assert.ok(of("kv-read").ms >= 300);
  for (const name of [
    "cache-api",
    "kv-write",
    "d1-read",
    "d1-write",
    "gate",
    "meter",
    "r2",
    "page-origin",
    "record-origin",
  ])
    assert.equal(typeof of(name).ms, "number", name);
  assert.equal(of("page-tags").detail, "2 arrived, in Cache-Groups");
  assert.deepEqual([await rig.sql("SELECT id FROM records"), rig.kvWrites.length], [[], 1]);
  assert.equal((await rig.send(0, "/api/weir/selftest", { method: "POST" })).status, 401);
  assert.match((await rig.admin(0, "POST", "/weir/selftest", { shops: [] })).json.detail, /unknown field "shops"/);
});

test("it finds an inert Cache API, tags that Cloudflare removes, and a zone that caches the origin", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  serveTagged(rig, { "cache-tag": "a" });
  await rig.zones({ other: true });
  await rig.get(0, `/api/config?shop=${SHOP}`);
  await rig.fail({ edge: { mode: "inert" } });
  const { ok, notOk, of } = await selftest(rig);
  const warned = [
    "cache-api",
    "cron",
    "page-tags",
    "page-revalidation",
    "page-origin-cache",
    "record-tags",
    "record-origin-cache",
  ];
  assert.deepEqual(
    [ok, notOk],
    [true, { r2: "skipped", ...Object.fromEntries(warned.map((name) => [name, "warning"])) }],
  );
  assert.match(of("page-tags").fix, /Cache-Groups.*Cloudflare removes Cache-Tag/);
});

test("it warns of a shop that was asked for and is missing, or whose host is not listed", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  rig.origin.on("/config/gone.myshopify.com", () => ({ status: 404 }));
  const missing = (await selftest(rig, { shop: "gone.myshopify.com" })).of("record-origin");
  assert.deepEqual(
    [missing.result, missing.detail],
    ["warning", "it answered that it has no config/gone.myshopify.com"],
  );

  const vars = { CONFIG_ORIGIN_URL: "https://{shop}/config", ORIGIN_HOSTS: "*.shops.example" };
  const byHost = await startRig(t, { isolates: 1, vars });
  const unlisted = (await selftest(byHost, { shop: SHOP })).of("record-origin");
  assert.deepEqual([unlisted.result, unlisted.fix], ["warning", "add its host to ORIGIN_HOSTS"]);
  assert.equal((await selftest(byHost)).of("record-origin").result, "skipped");
});

test("it warns of a list that replaces the preset's guards, and not of one that keeps them", async (t) => {
  const warning = async (lists) => {
    const rig = await startRig(t, { isolates: 1, vars: { SITE_PRESET: "django", ...lists } });
    return (await selftest(rig)).of("page-preset")?.detail;
  };
  const replaced = await warning({ EXCLUDE_PATHS: "/live", BYPASS_COOKIES: ["sessionid"], EXCLUDE_PARAMS: "draft" });
  assert.match(replaced, /replaced in EXCLUDE_PATHS and BYPASS_COOKIES,/);
  assert.equal(await warning({ EXCLUDE_PATHS: "/live, Default", BYPASS_COOKIES: "messages a SessionId" }), undefined);
});

test("each part that fails is named, and the others are still tried", async (t) => {
  const origin = "https://app.example.workers.dev";
  const vars = { PAGE_ORIGIN_URL: origin, CONFIG_ORIGIN_URL: `${origin}/{shop}` };
  const rig = await startRig(t, { isolates: 1, r2: true, vars });
  const failed = async (part) => {
    await rig.advance(5 * SECOND);
    await rig.fail({ [part]: { mode: "fail" } });
    const { ok, notOk, of } = await selftest(rig);
    assert.equal(ok, false);
    for (const name of ["page-origin", "record-origin"])
      assert.match(`${of(name).detail} ${of(name).fix}`, /1042.*Custom Domain/);
    return Object.keys(notOk).filter((name) => notOk[name] === "failed" && !name.endsWith("origin"));
  };
  const parts = ["edge", "kv", "d1", "gate", "meter", "r2"];
  assert.deepEqual(await inTurn(6, (index) => failed(parts[index])), [
    ["cache-api"],
    ["kv-write", "kv-read"],
    ["d1-read", "d1-write"],
    ["gate"],
    ["meter"],
    ["r2"],
  ]);
});

test("its KV writes come out of the budget, and stop at 12 a day", async (t) => {
  for (const [vars, writes] of [
    [{ KV_DAILY_WRITES: 2 }, 2],
    [{}, 12],
  ]) {
    const rig = await startRig(t, { isolates: 1, vars });
    const runs = await inTurn(14, () => rig.advance(5 * SECOND).then(() => selftest(rig)));
    const { used } = (await rig.admin(0, "GET", "/cache/stats")).json.stats.kvWrites;
    assert.deepEqual(
      [rig.kvWrites.length, used, runs.at(-1).notOk["kv-write"], runs.at(-1).ok],
      [writes, writes, "skipped", true],
    );
  }
});

test("a URL that is no public page is a warning, and nothing is said of its tags", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  rig.origin.on("/", { status: 301, headers: { location: "/en/" } });
  const { of } = await selftest(rig);
  assert.deepEqual([of("page-origin").result, of("page-tags")], ["warning", undefined]);
});
