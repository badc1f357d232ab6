// Releases of a layer: to a share of the shops, at a set time, and under the guard.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { configOf, done, push, putLayer, served } from "../rig/layers.js";
import { HOUR, MINUTE, SECOND, startRig } from "../rig/rig.js";

const SHOPS = Array.from({ length: 60 }, (_, index) => `s${index}.test`);
const RELEASE = "/weir/releases/config/defaults";

async function start(t, vars) {
  const rig = await startRig(t, {
    vars: (url) => ({ CONFIG_ORIGIN_URL: undefined, ALERT_WEBHOOK_URL: `${url}/hook`, ...vars }),
  });
  await done(rig.admin(0, "POST", "/records/config", { records: SHOPS.map((id) => ({ id, value: {} })) }));
  await done(putLayer(rig, "defaults", { v: "old" }));
  /** The shops that get the new value on an isolate. */
  async function reached(isolate = 1) {
    await rig.advance(5 * SECOND);
    const reads = await inTurn(SHOPS.length, (shop) => rig.send(isolate, configOf(SHOPS[shop])));
    return SHOPS.filter((_, shop) => reads[shop].json.v === "new");
  }
  /** Each shop has a visitor, who reports an error if `fails` says so. */
  async function visit(fails, from = (shop) => `192.0.2.${shop}`) {
    await rig.advance(5 * SECOND);
    for (const [index, shop] of SHOPS.entries()) {
      const { json, headers } = await rig.send(index % 3, configOf(shop));
      const weir = { etag: headers.etag, error: fails(json, index) ? "TypeError" : undefined };
      const beat = { method: "POST", json: { shop, weir }, headers: { "cf-connecting-ip": from(index, json) } };
      assert.equal((await rig.send(index % 3, "/api/heartbeat", beat)).status, 200);
    }
    await rig.advance(MINUTE);
  }
  const release = async () => (await done(rig.admin(0, "GET", "/weir/layers/config"))).layers[0].release;
  return { rig, reached, visit, release };
}

test("a share is the same on every isolate, keeps its shops as it widens, and at 100 becomes the value", async (t) => {
  const { rig, reached, release } = await start(t);
  await done(putLayer(rig, "defaults?percent=20", { v: "new" }));
  const few = await reached(1);
  assert.ok(few.length >= 5 && few.length <= 20, `${few.length}`);
  assert.deepEqual(await reached(2), few);
  assert.deepEqual(await done(rig.admin(0, "GET", "/weir/layers/config/defaults")), { v: "old" });
  assert.deepEqual(await done(rig.admin(0, "GET", RELEASE)), { v: "new" });
  const { layers } = await done(rig.admin(0, "GET", `/cache/explain?shop=${few[0]}`));
  assert.deepEqual(layers.applied, [{ name: "defaults", release: true }]);

  await done(rig.admin(0, "PATCH", RELEASE, { percent: 60 }));
  const more = await reached();
  assert.ok(more.length > few.length && few.every((shop) => more.includes(shop)));
  assert.equal((await done(rig.admin(0, "PATCH", RELEASE, { percent: "100%" }))).action, "complete");
  assert.deepEqual([await reached(), await release()], [SHOPS, null]);
  assert.equal((await rig.admin(0, "PATCH", RELEASE, { percent: 50 })).status, 404);
  assert.match((await done(rig.admin(0, "DELETE", RELEASE))).warnings[0], /has no release/);
});

test("taking a release back is one write, and spares what merchants saved meanwhile", async (t) => {
  const { rig, reached } = await start(t);
  await putLayer(rig, "defaults?percent=50", { v: "new" });
  const [shop] = await reached();
  await push(rig, { colour: "green" }, undefined, shop);
  await rig.calls();
  await done(rig.admin(0, "DELETE", RELEASE));
  assert.ok((await rig.calls())["d1.rowsWritten"] <= 20);
  assert.deepEqual([await reached(), (await served(rig, shop)).json], [[], { v: "old", colour: "green" }]);
});

test("a timed release starts by the clock, with D1 down too, and the next release stands beside it", async (t) => {
  const { rig, reached } = await start(t);
  const at = Math.ceil((rig.now() + HOUR) / SECOND) * SECOND;
  // The plus sign is not encoded, as when it is typed.
  await done(
    putLayer(rig, `defaults?at=${new Date(at + 2 * HOUR).toISOString().replace("Z", "+02:00")}`, { v: "new" }),
  );
  assert.deepEqual(await reached(), []);
  await rig.advance(at - 10 * SECOND - rig.now());
  await rig.get(1, configOf(SHOPS[0]));
  await rig.fail({ d1: { mode: "fail" } });
  const valueAt = async (moment) => (await rig.sendAt(moment, 1, configOf(SHOPS[0]))).json.v;
  assert.deepEqual([await valueAt(at - 500), await valueAt(at)], ["old", "new"]);

  await rig.fail({});
  await rig.advance(MINUTE);
  await putLayer(rig, "defaults?percent=0", { v: "later" });
  assert.deepEqual(await reached(), SHOPS);
});

test("a preview counts the shops that change, shows some, lists those that would break, and stores nothing", async (t) => {
  const { rig, reached } = await start(t);
  await push(rig, { v: "own" }, undefined, SHOPS[0]);
  await push(rig, { seats: 9 }, undefined, SHOPS[59]);
  await push(rig, "[]", undefined, SHOPS[1]);
  const schema = { type: "object", properties: { seats: { maximum: 9 } } };
  await done(rig.admin(0, "PUT", "/weir/schemas/config", schema));
  async function preview(proposal) {
    const pages = [];
    for (let after = ""; after !== null; after = pages.at(-1).next)
      pages.push(await done(rig.admin(1, "POST", `/weir/preview/config?after=${after}`, proposal)));
    const sum = (field) => pages.reduce((all, page) => all + page[field], 0);
    const broken = pages.flatMap((page) => page.broken).map(({ id, isNew }) => [id, isNew]);
    return { pages, counts: ["records", "changed", "unmerged"].map(sum), broken };
  }
  await rig.calls();
  const whole = await preview({
    layers: [{ name: "defaults", value: { v: "new" } }],
    schema: { ...schema, properties: { seats: { maximum: 5 } } },
  });
  assert.deepEqual([whole.pages.length, whole.counts], [2, [60, 58, 1]]);
  assert.deepEqual(whole.pages[0].samples[0].differences, [{ pointer: "/v", before: '"old"', after: '"new"' }]);
  assert.deepEqual(whole.broken, [
    [SHOPS[1], false],
    [SHOPS[59], true],
  ]);
  const part = await preview({ layers: [{ name: "defaults", value: { v: "new" }, percent: 30 }] });
  const at = new Date(rig.now() + HOUR).toISOString();
  const timed = await preview({ layers: [{ name: "defaults", value: { v: "new" }, percent: 30, at }] });
  assert.deepEqual(timed.counts, part.counts, "a timed release is judged as of its start");
  assert.equal((await rig.calls())["d1.rowsWritten"], 0);
  await putLayer(rig, "defaults?percent=30", { v: "new" });
  assert.equal((await reached()).length, part.counts[1]);
});

test("the guard takes a bad release back without cron, says why, and leaves the override", async (t) => {
  const { rig, reached, visit, release } = await start(t);
  assert.match((await putLayer(rig, "override?guard=true", {})).json.detail, /never touches the override/);
  await putLayer(rig, "override", { banner: false });
  await done(putLayer(rig, "defaults?percent=40&guard=true", { v: "new" }));
  const count = (await reached()).length;
  await visit((_, shop) => shop % 10 === 0);
  const { votes } = await release();
  assert.deepEqual(
    [votes.release.shops, votes.old.shops, votes.release.failing + votes.old.failing],
    [count, 60 - count, 6],
  );

  await visit(({ v }, shop) => v === "new" || shop % 10 === 0);
  assert.deepEqual([await reached(), (await served(rig, SHOPS[0])).json], [[], { v: "old", banner: false }]);
  const why = /\d+ of \d+ shops reported an error with the release, and \d+ of \d+ with the old value/;
  const [latest] = (await done(rig.admin(0, "GET", "/weir/layer-history/config/defaults"))).revisions;
  const [entry] = (await done(rig.admin(0, "GET", "/weir/audit?limit=1"))).entries;
  assert.deepEqual(
    [latest.by, why.test(latest.note), entry.by, entry.action],
    ["guard", true, "guard", "layer.take-back"],
  );
  assert.equal((await rig.logs()).filter((line) => /release-taken-back/.test(line) && why.test(line)).length, 1);
  const alerts = rig.origin.seen("/hook").flatMap(({ body }) => JSON.parse(body).text.split("\n"));
  assert.equal(alerts.filter((line) => /the layer defaults: a guarded release was taken back/.test(line)).length, 1);
  const { text } = await rig.get(2, "/api/health");
  assert.deepEqual([/release-taken-back/.test(text), /defaults/.test(text)], [true, false], "health is public");
  assert.equal((await rig.admin(0, "PATCH", RELEASE, { percent: 100 })).status, 404);

  await putLayer(rig, "defaults?percent=40&guard=true", { v: "new" });
  await rig.advance(MINUTE);
  assert.deepEqual((await release()).votes.release, { shops: 0, failing: 0 }, "a new release has a clean slate");
});

test("neither one client, nor trouble on both sides, nor a release without the guard is enough", async (t) => {
  const { rig, visit, release } = await start(t, { COLLECTIONS: { plans: {} } });
  const isNew = ({ v }) => v === "new";
  await putLayer(rig, "defaults?percent=50&guard=true", { v: "new" });
  await visit(isNew, (shop, config) => (isNew(config) ? "203.0.113.7" : `192.0.2.${shop}`));
  assert.equal((await release()).votes.release.failing, 4);

  await rig.admin(0, "DELETE", RELEASE);
  await putLayer(rig, "defaults?percent=50&guard=true", { v: "new" });
  await visit(() => true);
  assert.equal((await release()).percent, 50);

  await putLayer(rig, "defaults?percent=50", { v: "new" });
  await visit(isNew);
  assert.equal((await release()).percent, 50);
  assert.equal((await rig.admin(0, "PUT", "/weir/layers/plans/a?guard=true", {})).status, 400);
});
