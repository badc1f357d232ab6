// The evidence for raising a max age: re-checks, and the changes that they find unannounced.
import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { CONFIG, DAY, MINUTE, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

async function start(t, vars) {
  const rig = await startRig(t, { isolates: 2, vars, persist: true });
  return {
    rig,
    /** Reads once the max age has passed, and lets the isolate report. */
    async recheck(path = CONFIG, isolate = 0) {
      await rig.advance(6 * MINUTE);
      await rig.get(isolate, path);
      await rig.advance(MINUTE);
    },
    counts: async () => (await rig.admin(1, "GET", "/cache/stats")).json.stats.rechecks,
    advice: async () => (await weir(rig, ["doctor", "--json"])).json.checks.filter(({ name }) => name === "max-age"),
  };
}

test("while every change is purged, doctor says what a day's max age would save", async (t) => {
  const { rig, recheck, counts, advice } = await start(t);
  await rig.get(0, CONFIG);
  assert.deepEqual([await counts(), await advice()], [[], []]);
  await inTurn(3, () => recheck());
  assert.match((await advice())[0].detail, /save 3 of those fetches. No purge of one has been seen/);

  rig.origin.configs.set(SHOP, { v: 2 });
  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  await recheck();
  await rig.advance(DAY);
  await recheck();
  await rig.cron();
  assert.deepEqual(await counts(), [
    { collection: "config", maxAge: 300, count: 4, avoidable: 3, foundChanges: 0, latestChanges: [], afterPurges: 1 },
  ]);
  const [{ detail, fix }] = await advice();
  assert.match(`${detail}|${fix}`, /0 of 4 re-checks .* save 3 of those fetches\|set CONFIG_MAX_AGE = "1d"/);
  assert.match((await weir(rig, ["stats"])).text, /config +4 +0/);

  await rig.restart({ CONFIG_MAX_AGE: "1d" });
  assert.deepEqual(await advice(), []);
});

test("a change that no purge announced is counted once, named for a week, and forgotten with its shop", async (t) => {
  const { rig, recheck, counts, advice } = await start(t);
  const other = "/api/config?shop=other.test";
  rig.origin.configs.set("other.test", 1);
  await inTurn(4, (turn) => rig.get(turn % 2, turn < 2 ? CONFIG : other));
  rig.origin.configs.set(SHOP, { v: 2 });
  rig.origin.on("/config/other.test", { status: 410 });
  await inTurn(4, (turn) => recheck(turn < 2 ? CONFIG : other, turn % 2));
  assert.equal((await counts())[0].foundChanges, 2);
  assert.match((await advice())[0].detail, /forgot to purge these: config\/other.test, config\/fern.myshopify.com$/);

  await deliver(rig, "shop/redact", { shop_domain: SHOP });
  assert.match((await advice())[0].detail, /these: config\/other.test$/);
  await rig.cron();
  await rig.advance(7 * DAY);
  assert.deepEqual([await counts(), await advice()], [[], []]);
});

test("a pushed value that the origin lays out differently is no change, and each collection has its own advice", async (t) => {
  const { rig, recheck, advice } = await start(t, (url) => ({
    COLLECTIONS: { plans: { origin: `${url}/plans/{id}` } },
  }));
  rig.origin.on("/plans/pro", { headers: { "content-type": "application/json" }, body: '{ "b": 2, "a": 1 }' });
  await rig.admin(0, "PUT", "/records/plans/pro", { a: 1, b: 2 });
  await recheck("/api/records/plans/pro");
  const [{ detail, fix }] = await advice();
  assert.match(`${detail}|${fix}`, /^plans: .* 0 of 1 re-checks .*\|set max_age = "1d"/);
});

test("a 404, which may be a router's, is no forgotten purge", async (t) => {
  const { rig, recheck, advice } = await start(t);
  await rig.get(0, CONFIG);
  rig.origin.configs.delete(SHOP);
  await recheck(CONFIG, 0);
  assert.equal((await rig.get(0, CONFIG)).status, 404);
  await rig.advance(DAY / 24);
  assert.deepEqual(await advice(), []);
});
