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

test("all isolates together write one row in 5 minutes, or in 30 s if the report changed", async (t) => {
  const rig = await startRig(t);
  await rig.admin(0, "PUT", `/records/config/${SHOP}`, { v: 1 });
  await rig.fail({ "d1.batch": { mode: "fail", match: "SET checked_at" } });
  const writesOf = async (fields) => {
    await rig.calls();
    await times(30, (index) => beat(rig, index % 3, fields));
    return (await rig.calls())["d1.rowsWritten"];
  };
  assert.equal(await writesOf(), 1);
  assert.equal(await writesOf({ version: "2" }), 0);
  await rig.advance(31 * SECOND);
  assert.equal(await writesOf({ protections: { copy: true, rightClick: true }, other: 1 }), 0);
  assert.equal(await writesOf({ version: "2" }), 1);
  await rig.advance(4 * MINUTE);
  assert.equal(await writesOf({ version: "2" }), 0);
  await rig.advance(MINUTE);
  assert.equal(await writesOf({ version: "2" }), 1);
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
