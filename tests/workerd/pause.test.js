// `weir pause` and `weir resume`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { CONFIG, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const seen = ({ cache, reason, text }) => `${cache} ${reason} ${text}`;

test("a pause makes every page a bypass everywhere in 5 s, purges still count, and configs go on", async (t) => {
  const rig = await startRig(t, { isolates: 4, vars: { MIN_VISITS_TO_CACHE: 1 } });
  const { origin } = rig;
  const edit = (body) => {
    for (const path of ["/kept", "/purged", "/cold"]) origin.on(path, { body });
  };
  edit("old");
  for (const path of ["/kept", "/purged", CONFIG]) for (const isolate of [0, 1]) await rig.get(isolate, path);
  await rig.get(2, "/brings-the-digest");
  await rig.advance(MINUTE - 10 * SECOND);
  edit("new");

  assert.match((await weir(rig, ["pause"])).text, /^Paused.*weir resume/);
  await rig.advance(5 * SECOND);
  const writes = rig.kvWrites.length;
  // Isolate 2 has been idle, and its miss does not wait for D1 before it asks the origin. Isolate 3 is new.
  await rig.distance(50);
  assert.equal(seen(await rig.get(2, "/cold")), "BYPASS paused new");
  await rig.distance(0);
  for (const isolate of [0, 1, 2, 3]) assert.equal(seen(await rig.get(isolate, "/kept")), "BYPASS paused new");
  assert.deepEqual([(await rig.get(1, CONFIG)).cache, rig.kvWrites.length], ["HIT", writes]);
  origin.fault = "fail";
  assert.equal((await rig.get(1, "/kept")).status, 500, "no copy stands in");
  origin.fault = undefined;

  assert.match((await weir(rig, ["stats"])).text, /^Page caching is paused/);
  const { reason, cached, copies } = (await weir(rig, ["explain", "http://shop.test/kept", "--json"])).json;
  assert.deepEqual(
    [reason, cached, copies.length > 0 && copies.every(({ purged }) => !purged)],
    ["paused", false, true],
  );
  assert.match((await weir(rig, ["doctor", "/kept"])).text, /page-pause/);
  const health = (await rig.get(3, "/api/health")).json;
  assert.deepEqual([health.ok, health.notes.at(-1).fix], [true, "weir resume"]);

  await weir(rig, ["purge", "/purged"]);
  assert.match((await weir(rig, ["resume"])).text, /^Resumed/);
  await rig.advance(5 * SECOND);
  assert.equal(seen(await rig.get(1, "/kept")), "HIT fresh old");
  assert.equal(seen(await rig.get(1, "/purged")), "MISS-CACHED purged new");
  assert.equal(seen(await rig.get(2, "/cold")), "MISS-CACHED not-held new");
  assert.match((await weir(rig, ["audit", "--kind", "admin"])).text, /pages.resume.*\n.*pages.pause/);
});

test("a pause needs a plain yes or no from a token that reaches every shop, and is a 503 if it is not recorded", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const pause = (json, given) => rig.admin(0, "POST", "/weir/pause", json, given);
  for (const json of [{}, { paused: "maybe" }, { pause: true }]) assert.equal((await pause(json)).status, 400);
  const { token } = (await rig.admin(0, "POST", "/weir/tokens", { name: "one", scopes: ["purge"], shops: [SHOP] }))
    .json;
  assert.equal(
    (await pause({ paused: true }, { headers: { authorization: `Bearer ${token}` } })).json.code,
    "outside-shops",
  );
  await rig.spend({ d1RowsWritten: 97_500 });
  assert.deepEqual((await pause({ paused: true })).json, { success: true, paused: true });
  await rig.fail({ d1: { mode: "fail" } });
  assert.equal((await pause({ paused: false })).status, 503);
});
