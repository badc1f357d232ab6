// Shops' states, as an app's backend and its owner see them.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { createAdmin } from "weir/admin";
import { backUp, restoreUpTo } from "../rig/backups.js";
import { addressOf, weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { DAY, HOUR, MINUTE, SECOND, SHOP, startRig, TOKEN } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const PUSHED = { vars: { CONFIG_ORIGIN_URL: undefined } };
const push = (rig, value, shop = SHOP) => rig.admin(0, "PUT", `/records/config/${shop}`, value);
const etagOf = async (rig, shop = SHOP) => (await rig.get(0, `/api/config?shop=${shop}`)).headers.etag;
const beat = (rig, isolate, client, result, fields) =>
  rig.get(isolate, "/api/heartbeat", {
    method: "POST",
    json: { shop: SHOP, weir: result, ...fields },
    headers: { "cf-connecting-ip": `192.0.2.${client}` },
  });
async function status(rig, shop = SHOP) {
  await rig.advance(MINUTE);
  return (await rig.admin(0, "GET", `/weir/shops/${shop}`)).json;
}
/** The same by each of the three routes. */
async function state(rig) {
  await rig.advance(MINUTE);
  const { states } = (await rig.admin(0, "GET", "/weir/fleet")).json;
  const counted = Object.keys(states).find((name) => states[name] === 1);
  const { shops } = (await rig.admin(0, "GET", `/shops?state=${counted}`)).json;
  assert.deepEqual([shops[0].state, (await status(rig)).state], [counted, counted]);
  return counted;
}

test("a shop goes from never to live, pending and failing, and back by a rollback", async (t) => {
  const rig = await startRig(t, PUSHED);
  await push(rig, { v: 1, protections: { copy: true } });
  assert.equal(await state(rig), "never");
  const first = await etagOf(rig);
  await beat(rig, 1, 1, { etag: `W/${first}` }, { protections: { copy: true } });
  assert.equal(await state(rig), "live");

  await push(rig, { v: 2, protections: { copy: false } });
  assert.equal(await state(rig), "pending");
  assert.deepEqual((await status(rig)).drift, [], "it has only not been visited");
  await beat(rig, 1, 2, { etag: first, error: "with the old one" }, { protections: { copy: true } });
  const { state: withOld, error, drift } = await status(rig);
  assert.deepEqual([withOld, error, drift], ["pending", null, []]);

  const thrown = "TypeError: <b>\n at https://fern.test/a.js?email=a@b.test:1:2";
  await beat(rig, 2, 1, { etag: await etagOf(rig), error: thrown }, { protections: { copy: true } });
  assert.equal(await state(rig), "failing");
  const failing = await status(rig);
  assert.deepEqual([failing.error, failing.differs], ["TypeError: <b> at https://fern.test/a.js", true]);
  assert.doesNotMatch(JSON.stringify(failing), /email/);

  await rig.admin(0, "POST", `/weir/history/config/${SHOP}`, { revision: 1 });
  assert.equal(await state(rig), "pending");
  await beat(rig, 1, 3, { etag: first });
  assert.equal(await state(rig), "live");
  await rig.advance(30 * DAY);
  assert.equal(await state(rig), "silent");
});

test("a state goes by what storefronts get: no private field, and every other", async (t) => {
  const rig = await startRig(t, { ...PUSHED, persist: true });
  const rules = (address) => ({ v: 1, ipBlocking: { blockedIps: [address] } });
  await push(rig, { v: 1 });
  await beat(rig, 1, 1, { etag: await etagOf(rig) });
  await push(rig, rules("192.0.2.8"));
  assert.equal(await state(rig), "live");
  await beat(rig, 1, 1, { etag: await etagOf(rig), error: "no" });
  await push(rig, rules("192.0.2.9"));
  assert.equal(await state(rig), "failing");

  await rig.restart({ ...PUSHED.vars, PRIVATE_FIELDS: "default /v" });
  assert.equal(await state(rig), "pending");
  await beat(rig, 1, 1, { etag: await etagOf(rig) });
  assert.equal(await state(rig), "live");
});

test("an isolate that has yet to hear of a push judges heartbeats by the new config", async (t) => {
  const rig = await startRig(t, PUSHED);
  await push(rig, { v: 1 });
  const old = await etagOf(rig);
  for (const isolate of [1, 2]) await rig.get(isolate, `/api/config?shop=${SHOP}`);
  await push(rig, { v: 2 });
  await beat(rig, 1, 1, { etag: await etagOf(rig) });
  await beat(rig, 2, 2, { etag: old, error: "old" });
  assert.equal(await state(rig), "live");
});

test("a fetched config is pending once it is purged, unless the origin has the same", async (t) => {
  const rig = await startRig(t);
  rig.origin.on(`/config/${SHOP}`, { headers: { "x-cache-alias": "www.fern.test" }, body: '{"v":1}' });
  await beat(rig, 1, 1, { etag: await etagOf(rig) }, { shop: "www.fern.test" });
  assert.equal(await state(rig), "live");
  assert.equal((await status(rig, "www.fern.test")).code, "not-found");

  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  assert.equal((await rig.admin(0, "GET", "/weir/fleet")).json.states.pending, 1);
  assert.equal((await status(rig)).state, "live");
  rig.origin.on(`/config/${SHOP}`, { body: '{"v":2}' });
  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  assert.equal((await status(rig)).state, "pending");
  assert.equal(await state(rig), "pending");
});

test("one broken browser does not keep a shop failing, and one client does not hide others' errors", async (t) => {
  const rig = await startRig(t);
  const etag = await etagOf(rig);
  const after = async (...beats) => {
    for (const [index, [client, error]] of beats.entries()) {
      await beat(rig, index % 3, client, { etag, error });
      await rig.advance(SECOND);
    }
    const { state, error, lastError } = await status(rig);
    return [state, error, lastError?.text];
  };
  assert.deepEqual(await after([1, "mine"]), ["failing", "mine", "mine"]);
  assert.deepEqual(await after([2], [1, "mine"], [1, "mine"]), ["live", null, "mine"]);
  assert.deepEqual(await after([3, "all"], [4, "all"], [5], [5], [5], [5]), ["failing", "all", "all"]);
});

test("among 1,000 shops, one is found exactly, at a few rows, and a limited token sees only its own", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const ids = ["shop-2.test", "myshop-2.test", ...Array.from({ length: 998 }, (_, index) => `s${index}.test`)];
  await rig.admin(0, "POST", "/records/config", { records: ids.map((id) => ({ id, value: {} })) });
  for (const shop of ids.slice(0, 2)) await beat(rig, 1, 1, {}, { shop });
  await rig.advance(MINUTE);
  const rowsOf = async (path) => {
    const statements = await rig.statementsOf(() => rig.admin(0, "GET", path));
    return statements.reduce((sum, { read }) => sum + read, 0);
  };
  await rig.admin(0, "GET", "/shops?limit=1");
  const [one, all, page] = await inTurn(3, (index) =>
    rowsOf(["/weir/shops/shop-2.test", "/weir/fleet", "/shops"][index]),
  );
  assert.ok(one <= 20 && all <= 6 * 1000 + 10 && page <= 10 * 100, `${one}, ${all} and ${page} rows`);

  const made = await rig.admin(0, "POST", "/weir/tokens", { name: "app", scopes: ["stats"], shops: ["shop-2.test"] });
  const limited = createAdmin({ url: addressOf(rig, 1), token: made.json.token });
  const { shop, state, lastSeen } = await limited.shop("https://Shop-2.test/");
  assert.deepEqual([shop, state], ["shop-2.test", "live"]);
  assert.ok(rig.now() - Date.parse(lastSeen) < 2 * MINUTE);
  for (const other of ["myshop-2.test", "unknown.test"])
    await assert.rejects(limited.shop(other), { code: "outside-shops" });
  assert.deepEqual((await limited.fleet()).states, { live: 1, pending: 0, failing: 0, silent: 0, never: 0 });
  assert.equal((await limited.shops({ state: "live" })).shops.length, 1);

  const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
  assert.deepEqual((await admin.fleet()).states, { live: 2, pending: 0, failing: 0, silent: 0, never: 998 });
  const live = await admin.shops({ state: "LIVE", limit: 2 });
  assert.deepEqual([live.shops.map(({ shop }) => shop), live.next], [["myshop-2.test", "shop-2.test"], null]);
  assert.equal((await admin.shops({ state: "live", search: "my" })).shops.length, 1);
  await assert.rejects(admin.shops({ state: "dead" }), /state: .*live/);
  await assert.rejects(admin.shop("unknown.test"), { code: "not-found" });
});

test("`weir shops` lists, filters, counts and shows, and an error cannot steer the terminal", async (t) => {
  const rig = await startRig(t, { isolates: 1, ...PUSHED });
  for (const shop of [SHOP, "moss.test"]) await push(rig, {}, shop);
  await beat(rig, 0, 1, { etag: await etagOf(rig), error: "bad\u001b[2J" }, { version: "1\u001b[2J" });
  const run = async (...args) => (await weir(rig, ["shops", ...args])).text;
  assert.match(
    await run(),
    /fern.myshopify.com +failing +2030-01-15 .* 1\\u001b\[2J +bad \[2J\nmoss.test +never.*\n1 failing, 1 never\.\n$/,
  );
  assert.doesNotMatch(await run("--state", "failing"), /moss/);
  assert.match(await run("--count"), /failing +1 .*\nsilent +0 .*\nnever +1 /);
  assert.match(
    await run(SHOP),
    /^fern.myshopify.com: failing\. .*\nLast seen: .*\nSilent from: .*\nLast error: .* bad \[2J\n$/,
  );
  assert.equal(JSON.parse(await run("moss.test", "--json")).state, "never");
  for (const args of [["none.test"], ["--state", "dead"], [SHOP, "--count"]])
    assert.equal((await weir(rig, ["shops", ...args])).code, 1, String(args));
});

test("an alert says when failing shops rise, not on one client's word, and when that is over", async (t) => {
  const rig = await startRig(t, { vars: (origin) => ({ ...PUSHED.vars, ALERT_WEBHOOK_URL: `${origin}/hook` }) });
  const posts = [];
  rig.origin.on("/hook", ({ body }) => {
    posts.push(JSON.parse(body).text);
    return { body: "ok" };
  });
  const shops = ["a.test", "b.test", "c.test", "d.test"];
  const fail = async (shop, client) =>
    beat(rig, 1, client, { etag: await etagOf(rig, shop), error: "secret" }, { shop });
  const troubles = async () => {
    await rig.advance(MINUTE);
    return (await rig.get(2, "/api/health")).json.notes.flatMap(({ trouble }) => trouble ?? []);
  };
  const pushAll = (value) => inTurn(4, (index) => push(rig, value, shops[index]));
  const failAll = () => inTurn(4, (index) => fail(shops[index], 3 + index));
  await pushAll({ v: 1 });
  for (const [index, shop] of shops.entries()) await fail(shop, index === 0 ? 2 : 1);
  assert.deepEqual([await troubles(), posts], [[], []]);
  await pushAll({ v: 2 });
  await failAll();
  assert.deepEqual(await troubles(), ["shops-failing"], "though they failed with the config before it too");
  assert.match(posts.join(), /Trouble.* at least 4 shops.*weir shops --state failing/);
  assert.doesNotMatch(posts.join(), /secret|a\.test/);

  await rig.advance(HOUR);
  await rig.cron();
  await failAll();
  assert.deepEqual(await troubles(), [], "shops that go on failing are no rise");
  assert.match(posts[1], /Over.*no longer rising/);

  await pushAll({ v: 3 });
  const broken = await etagOf(rig, "a.test");
  await failAll();
  assert.deepEqual(await troubles(), ["shops-failing"]);
  await pushAll({ v: 0 });
  await rig.cron();
  assert.deepEqual([await troubles(), posts.length], [[], 4], "a mend ends it, with no visitor");
  await inTurn(4, (index) => beat(rig, 1, 3 + index, { etag: broken, error: "still" }, { shop: shops[index] }));
  assert.deepEqual(await troubles(), [], "browsers that still hold the old config do not bring it back");
});

test("through Shopify's app proxy, the votes are the shoppers'", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const etag = await etagOf(rig);
  const query = [`shop=${SHOP}`, `timestamp=${Math.floor(rig.now() / SECOND)}`];
  const signature = createHmac("sha256", "hush").update(query.join("")).digest("hex");
  const send = (path, shopper, error) =>
    rig.get(0, path, {
      method: "POST",
      json: { shop: SHOP, weir: { etag, error } },
      headers: { "cf-connecting-ip": "198.51.100.1", "x-forwarded-for": `192.0.2.${shopper}, 198.51.100.1` },
    });
  for (const [shopper, error] of [[1], [2], [3, "no"]])
    assert.equal((await send(`/api/heartbeat?${query.join("&")}&signature=${signature}`, shopper, error)).status, 200);
  assert.equal((await status(rig)).state, "live");
  for (const shopper of [7, 8, 9]) await send("/api/heartbeat", shopper);
  await send("/api/heartbeat", 10, "no");
  assert.equal((await status(rig)).state, "failing", "without a signature, the header is not believed");
});

test("a backup has the last heartbeats, and a restore brings back each shop's state", async (t) => {
  const [rig, fresh] = [await startRig(t, PUSHED), await startRig(t, PUSHED)];
  const shops = ["failing.test", "live.test", "never.test", "pending.test", "silent.test"];
  for (const shop of shops) await push(rig, { v: 1, ipBlocking: {} }, shop);
  const etag = await etagOf(rig, "live.test");
  for (let visit = 0; visit < 20; visit++) {
    await beat(rig, 1, 1, { etag }, { shop: "silent.test" });
    await rig.advance(2 * MINUTE);
  }
  await rig.advance(DAY);
  await fresh.advance(DAY + HOUR);
  for (const client of [1, 2]) await beat(rig, 1, client, { etag }, { shop: "live.test" });
  for (const shop of ["failing.test", "live.test", "pending.test"])
    await beat(rig, 1, 3, { etag, error: "no" }, { shop, version: "7" });
  await push(rig, { v: 2 }, "pending.test");
  await rig.advance(MINUTE);
  const listed = async (at) =>
    (await at.admin(0, "GET", "/shops")).json.shops.map((shop) => [
      shop.state,
      shop.error,
      shop.lastSeen,
      shop.report?.version,
    ]);
  const before = await listed(rig);
  assert.deepEqual(
    before.map(([state]) => `${state}.test`),
    shops,
  );
  await (await restoreUpTo(fresh, (await backUp(rig)).lines, "records"))();
  assert.deepEqual(await listed(fresh), before);

  await rig.fail({ "meter.Census": { mode: "fail" } });
  assert.equal((await rig.admin(0, "GET", "/weir/backup/shops")).json.complete, false);
});

test("a purge that mends nothing does not end the alert for good", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const shops = ["a.test", "b.test", "c.test"];
  for (const shop of shops) rig.origin.configs.set(shop, {});
  const isOn = async () => {
    await rig.advance(MINUTE);
    return (await rig.get(0, "/api/health")).json.notes.some(({ trouble }) => trouble === "shops-failing");
  };
  const failAll = () => inTurn(3, (index) => beat(rig, 0, index, { error: "no" }, { shop: shops[index] }));
  await failAll();
  assert.equal(await isOn(), true);
  await rig.admin(0, "POST", "/invalidate", { all: true });
  await rig.cron();
  assert.equal(await isOn(), false);
  await failAll();
  assert.equal(await isOn(), true);
});

test("a long report is one vote like any other, and a late redaction erases it", async (t) => {
  const rig = await startRig(t, PUSHED);
  const triggeredAt = new Date(rig.now() - HOUR).toISOString();
  await push(rig, {});
  for (const client of [1, 2]) await beat(rig, 1, client, {});
  await rig.advance(10 * MINUTE);
  await beat(rig, 1, 3, { error: "no" }, { notes: "secret".repeat(500) });
  assert.equal((await rig.admin(0, "GET", `/weir/shops/${SHOP}`)).json.state, "live");
  await deliver(rig, "shop/redact", { shop_domain: SHOP }, { "x-shopify-triggered-at": triggeredAt });
  const { state, report, hasConfig } = await status(rig);
  assert.deepEqual([state, report, hasConfig], ["never", null, true]);
});
