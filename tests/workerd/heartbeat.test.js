import assert from "node:assert/strict";
import { test } from "node:test";
import { times } from "../rig/http.js";
import { CONFIG, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const REPORT = {
  shop: SHOP,
  protections: { rightClick: true, copy: true },
  botDetection: { enabled: true },
  version: "1.2.0",
};
const beat = (rig, isolate, fields, headers) =>
  rig.get(isolate, "/api/heartbeat", { method: "POST", json: { ...REPORT, timestamp: rig.now(), ...fields }, headers });
const listed = async (rig) => (await rig.admin(0, "GET", "/shops")).json.shops;

test("a heartbeat is taken in any content type and from any origin, and never changes the config", async (t) => {
  const rig = await startRig(t);
  for (const type of ["text/plain;charset=UTF-8", "application/json", "application/x-www-form-urlencoded"]) {
    const answer = await beat(rig, 0, {}, { "content-type": type, origin: "null" });
    assert.deepEqual([answer.json, answer.headers["access-control-allow-origin"]], [{ success: true }, "*"]);
  }
  assert.equal(rig.kvWrites.length, 0);
  const [shop] = await listed(rig);
  assert.deepEqual([shop.shop, shop.report.botDetection], [SHOP, { enabled: true }]);
  assert.ok(Math.abs(Date.parse(shop.lastSeen) - rig.now()) < MINUTE);
  assert.equal((await rig.get(1, CONFIG)).text, '{"v":1}');
});

test("an unknown shop is 404 and adds no row; a bad body is named", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  assert.equal((await beat(rig, 0, { shop: "made-up.test" })).status, 404);
  assert.match((await beat(rig, 0, { shop: 7 })).json.detail, /^shop: /);
  assert.equal((await beat(rig, 0, { padding: "x".repeat(17_000) })).status, 413);
  assert.equal((await rig.calls())["d1.rowsWritten"], 0);
});

test("heartbeats write no row of D1's, and the last of any isolate's is listed within a minute", async (t) => {
  const rig = await startRig(t);
  await rig.admin(0, "PUT", `/records/config/${SHOP}`, { v: 1 });
  await rig.calls();
  await times(30, (index) => beat(rig, index % 3));
  await rig.advance(SECOND);
  await beat(rig, 2, { version: "2" });
  await rig.advance(MINUTE);
  assert.equal((await rig.calls())["d1.rowsWritten"], 0);
  assert.equal((await listed(rig))[0].report.version, "2");
});

test("a long report is kept whole, at one row in 5 minutes, and its known fields are never behind", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars: { CONFIG_ORIGIN_URL: undefined } });
  await rig.admin(0, "PUT", `/records/config/${SHOP}`, { protections: REPORT.protections });
  const after = async (version) => {
    await rig.calls();
    await times(6, (index) => beat(rig, index % 2, { version, notes: version.repeat(15_000) }));
    const rows = (await rig.calls())["d1.rowsWritten"];
    await rig.advance(MINUTE);
    const [{ report, state }] = await listed(rig);
    return [rows, state, report.version, report.notes];
  };
  assert.deepEqual(await after("1"), [1, "live", "1", "1".repeat(15_000)]);
  assert.deepEqual(await after("2"), [0, "live", "2", "1".repeat(15_000)]);
  await rig.advance(4 * MINUTE);
  assert.deepEqual(await after("3"), [1, "live", "3", "3".repeat(15_000)]);
});

test("a heartbeat refreshes a stale config, and is recorded while the origin is down", async (t) => {
  const rig = await startRig(t);
  await beat(rig, 0);
  rig.origin.configs.set(SHOP, { v: 2 });
  await rig.advance(6 * MINUTE);
  await beat(rig, 0);
  assert.equal((await rig.get(1, CONFIG)).text, '{"v":2}');

  await rig.admin(0, "POST", "/invalidate", { all: true });
  rig.origin.fault = "fail";
  await rig.advance(6 * MINUTE);
  assert.equal((await beat(rig, 2, { version: "3" })).status, 200);
  await rig.advance(MINUTE);
  assert.equal((await listed(rig))[0].report.version, "3");
});

test("shops are listed in pages, with where their report differs from the config", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const value = { protections: { rightClick: true, copy: false, print: false, image: { drag: true } } };
  await rig.admin(0, "POST", "/records/config", {
    records: ["a.test", "b.test", "c.test"].map((id) => ({ id, value })),
  });
  await beat(rig, 0, { shop: "a.test" });
  await beat(rig, 0, { shop: "b.test", protections: { rightClick: true, image: { drag: true } } });

  const first = (await rig.admin(0, "GET", "/shops?limit=2")).json;
  assert.deepEqual(first.shops[0].drift, [
    { field: "protections.copy", reported: true, configured: false },
    { field: "protections.image.drag", reported: null, configured: true },
  ]);
  assert.deepEqual(
    first.shops.map((shop) => shop.differs),
    [true, false],
  );
  const second = (await rig.admin(0, "GET", `/shops?limit=2&after=${first.next}`)).json;
  assert.deepEqual([second.shops.map((shop) => shop.shop), second.next], [["c.test"], null]);
});
