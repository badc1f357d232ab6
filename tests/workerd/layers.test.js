// Layers, as storefronts and an app's backend see them.
import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { migrate } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { configOf, done, PUSHED, push, putLayer, served, tokenWith } from "../rig/layers.js";
import { CONFIG, MINUTE, SECOND, SHOP, source, startRig } from "../rig/rig.js";

const D1_DOWN = { d1: { mode: "fail" } };
const fetched = (layers, body = "{}", more) => ({
  headers: { "content-type": "application/json", "x-cache-layers": layers, ...more },
  body,
});

test("a read merges the defaults, the named layers, the record and the override, and keeps order and spelling", async (t) => {
  const rig = await startRig(t, PUSHED);
  const own = '{ "own": 9007199254740993, "a": { "y": 2.50 } }\n';
  await push(rig, own, "PRO, addon, pro");
  assert.equal((await served(rig)).text, own, "with no layers, byte for byte");

  await done(putLayer(rig, "defaults", '{"2":1,"1":1e3,"a":{"x":1,"y":1},"list":[1,2],"plan":"free","gone":{"k":1}}'));
  await done(putLayer(rig, "Pro", { plan: "pro", list: [3], gone: null, seats: 5 }));
  await done(putLayer(rig, "addon", { seats: 9 }));
  await done(putLayer(rig, "override", { a: { x: false } }));
  const whole =
    '{"2":1,"1":1e3,"a":{"x":false,"y":2.50},"list":[3],"plan":"pro","gone":null,"seats":9,"own":9007199254740993}';
  const read = await served(rig);
  assert.equal(read.text, whole);

  const [edited, merged] = await inTurn(2, (turn) => rig.admin(1, "GET", `/records/config/${SHOP}?merged=${turn}`));
  assert.deepEqual([edited.text, merged.text], [own, whole]);
  const headers = { "if-match": merged.headers.etag };
  assert.equal((await rig.admin(0, "PUT", `/records/config/${SHOP}`, merged.json, { headers })).status, 412);

  await push(rig, own, "addon, pro");
  assert.equal((await served(rig)).json.seats, 5, "the order of its layers is part of a record");
  await rig.admin(0, "PUT", `/records/config/${SHOP}?keepLabels=true`, {});
  assert.deepEqual((await done(rig.admin(0, "GET", "/records/config"))).records[0].layers, ["addon", "pro"]);
  await push(rig, {});
  assert.equal((await served(rig)).json.plan, "free");
  await rig.admin(0, "POST", `/weir/history/config/${SHOP}`, { revision: 1 });
  assert.equal((await served(rig)).text, whole, "a rollback brings its layers back");
});

test("a change holds everywhere in 5 s with the origin down, for few rows, no fetch and no KV write", async (t) => {
  const rig = await startRig(t);
  rig.origin.on(`/config/${SHOP}`, fetched("pro", '{"own":1}'));
  await putLayer(rig, "pro", { v: 1 });
  const first = await inTurn(6, (turn) => rig.get(turn % 3, CONFIG));
  assert.equal(first[0].headers["x-cache-layers"], undefined);
  await rig.calls();
  const [fetches, kvWrites] = [rig.origin.requests.length, rig.kvWrites.length];
  rig.origin.fault = "fail";

  await done(putLayer(rig, "pro", { v: 2 }));
  assert.ok((await rig.calls())["d1.rowsWritten"] <= 20);
  assert.equal((await rig.get(0, CONFIG)).json.v, 2, "at once where it was made");
  await rig.advance(5 * SECOND);
  for (const isolate of [1, 2]) {
    const read = await rig.get(isolate, CONFIG, { headers: { "if-none-match": first[0].headers.etag } });
    assert.deepEqual([read.text, source(read)], ['{"v":2,"own":1}', "HIT memory"]);
  }
  assert.deepEqual([rig.origin.requests.length, rig.kvWrites.length], [fetches, kvWrites]);

  const { etag } = (await served(rig)).headers;
  await done(putLayer(rig, "pro", { v: 2, own: "hidden by the shop's own" }));
  await rig.advance(5 * SECOND);
  assert.equal((await rig.get(1, CONFIG, { headers: { "if-none-match": etag } })).status, 304);
});

test("an origin gives a record its layers, also on a 304, and takes them back", async (t) => {
  const rig = await startRig(t, { vars: { CONFIG_MAX_AGE: 60 } });
  await inTurn(2, (turn) => putLayer(rig, ["basic", "pro"][turn], { plan: turn }));
  const planAfter = async (answer) => {
    rig.origin.on(`/config/${SHOP}`, answer);
    await rig.advance(2 * MINUTE);
    await rig.get(0, CONFIG);
    return (await served(rig, SHOP, 0)).json.plan;
  };
  assert.equal(await planAfter(fetched("basic", "{}", { etag: '"a"' })), 0);
  assert.equal(await planAfter({ status: 304 }), 0);
  assert.equal(await planAfter({ status: 304, headers: { "x-cache-layers": "pro" } }), 1);
  await rig.admin(0, "PUT", `/records/config/${SHOP}?keepLabels=true`, { pushed: true });
  assert.deepEqual((await done(rig.admin(0, "GET", "/records/config"))).records[0].originLabels, ["layers"]);
  assert.equal(await planAfter(fetched("")), undefined);
  assert.equal(await planAfter(fetched("pro, lacking")), 1);
  assert.match((await rig.logs()).join(), /lacking.*layer-missing/);
});

test("private fields and IP rules go by the merged value", async (t) => {
  const rig = await startRig(t, { vars: { CONFIG_ORIGIN_URL: undefined, PRIVATE_FIELDS: "default /billing/token" } });
  await push(rig, { billing: { plan: "a" }, ipBlocking: { allowedIps: ["192.0.2.2"] } });
  await putLayer(rig, "defaults", { billing: { token: "s3cret" } });
  const before = await served(rig);
  const { warnings } = await done(putLayer(rig, "override", { ipBlocking: { blockedCidrs: ["192.0.2.0/24", "x"] } }));
  assert.match(warnings.join(), /blockedCidrs/);
  const after = await served(rig);
  assert.deepEqual([after.json, after.headers.etag], [{ billing: { plan: "a" } }, before.headers.etag]);

  const from = (last) => ({ headers: { "cf-connecting-ip": `192.0.2.${last}` } });
  const verdicts = await inTurn(2, (turn) => rig.get(1, `/api/check-ip-access?shop=${SHOP}`, from(turn + 1)));
  assert.deepEqual(
    verdicts.map(({ json }) => json.allowed),
    [false, true],
  );
  const forEditor = await rig.admin(1, "GET", `/config?shop=${SHOP}&check-ip=true`, undefined, from(1));
  assert.match(forEditor.headers["weir-access"], /blocked-cidr/);
  assert.equal((await done(rig.admin(0, "GET", `/weir/shops/${SHOP}`))).skippedIpRules.length, 1);
  assert.equal((await putLayer(rig, "defaults", { billing: '{"token":"s3cret"}' })).status, 400, "encoded twice");

  const explain = async (given) =>
    (await done(rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`, undefined, given))).layers.fields;
  assert.deepEqual(await explain(), [
    { pointer: "/billing/token", layer: "defaults" },
    { pointer: "/billing/plan", layer: null },
    { pointer: "/ipBlocking/allowedIps", layer: null },
    { pointer: "/ipBlocking/blockedCidrs", layer: "override" },
  ]);
  assert.deepEqual(await explain(await tokenWith(rig, { scopes: ["stats"] })), [
    { pointer: "/billing/plan", layer: null },
  ]);
});

test("a shop's state and its drift go by the merged value", async (t) => {
  const rig = await startRig(t, PUSHED);
  await putLayer(rig, "defaults", { protections: { copy: true, drag: true } });
  const beat = async (isolate, etag, protections) => {
    await rig.get(isolate, "/api/heartbeat", { method: "POST", json: { shop: SHOP, weir: { etag }, protections } });
    await rig.advance(MINUTE);
  };
  const status = async () => {
    const { state, drift } = await done(rig.admin(0, "GET", `/weir/shops/${SHOP}`));
    assert.equal((await done(rig.admin(0, "GET", "/weir/fleet"))).states[state], 1);
    return [state, ...drift.map(({ field }) => field)].join(" ");
  };
  await push(rig, { protections: { drag: false } });
  const { etag } = (await served(rig)).headers;
  await beat(1, etag, { copy: true, drag: false });
  assert.equal(await status(), "live");
  await putLayer(rig, "defaults", { protections: { copy: true, drag: "unused" } });
  assert.equal(await status(), "live", "the shop has its own value there");
  await putLayer(rig, "override", { protections: { copy: false } });
  await beat(1, etag, { copy: true });
  assert.equal(await status(), "pending");

  // The heartbeat comes to an isolate that still holds the record from before the push.
  await served(rig, SHOP, 2);
  await push(rig, { more: 1 });
  await beat(2, (await rig.get(0, CONFIG)).headers.etag, { copy: true, drag: "unused" });
  assert.equal(await status(), "live protections.copy");
});

test("a push says when a layer is missing, and when its value is not merged", async (t) => {
  const rig = await startRig(t, { r2: true, vars: { CONFIG_ORIGIN_URL: undefined, PRIVATE_FIELDS: "" } });
  const warningsOf = async (...args) => (await done(push(rig, ...args))).warnings.join();
  assert.equal(await warningsOf("[1]"), "");
  await putLayer(rig, "override", { on: false });
  assert.match(await warningsOf({ a: 1 }, "gold"), /there is no layer "gold"/);
  assert.deepEqual((await served(rig)).json, { a: 1, on: false });
  assert.match((await done(rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`))).layers.warnings[0], /gold/);
  for (const [value, why] of [
    ["[1]", /not a JSON object/],
    ["null", /not a JSON object/],
    [JSON.stringify({ a: "x".repeat(1 << 20) }), /over 1 MiB/],
  ]) {
    assert.match(await warningsOf(value), why);
    assert.equal((await served(rig)).text, value);
  }
});

test("bad input is refused with its cause, and other encodings are taken", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const cases = [
    [putLayer(rig, "a", "[1]"), 400, /a layer is a JSON object/],
    [putLayer(rig, "a", '{"a":1,}'), 400, /line 1 column 8/],
    [putLayer(rig, "a%20b", {}), 400, /name: expected/],
    [putLayer(rig, "$schema", {}), 400, /name: expected/],
    [putLayer(rig, "a?percnt=5", {}), 400, /unknown parameter/],
    [putLayer(rig, "a", { a: "x".repeat(64 << 10) }), 413, /64 KiB/],
    [putLayer(rig, "a", {}, { headers: { "if-match": '"other"' } }), 412, /If-Match/],
    [rig.admin(0, "PUT", "/weir/layers/nowhere/a", {}), 404, /no collection/],
    [rig.admin(0, "GET", "/weir/layers/config/a"), 404, /no value for the layer a/],
    [push(rig, {}, "a,b,c,d,e,f,g,h,i"), 400, /at most 8 layers/],
    [push(rig, {}, "pro plan"), 400, /X-Cache-Layers: expected/],
  ];
  for (const [call, status, detail] of cases) {
    const answer = await call;
    assert.equal(answer.status, status, answer.text);
    assert.match(answer.json.detail, detail);
  }
  await done(putLayer(rig, "a", {}, { body: Buffer.from('\ufeff{"é": 1.0}\r\n', "utf16le") }));
  assert.equal((await rig.admin(0, "GET", "/weir/layers/CONFIG/A")).text, '{"é": 1.0}\r\n');

  const large = { a: "x".repeat(60_000) };
  const statuses = await inTurn(9, async (turn) => (await putLayer(rig, `l${turn}`, large)).status);
  assert.deepEqual(statuses, [...Array(8).fill(200), 413]);
  await done(putLayer(rig, "override", large));
});

test("layers have a history, a rollback and audit entries, and a token that is limited to shops changes none", async (t) => {
  const rig = await startRig(t, PUSHED);
  await push(rig, {});
  await putLayer(rig, "defaults", { v: 1 });
  await putLayer(rig, "defaults", { v: 2 }, await tokenWith(rig, { scopes: ["write"] }));
  assert.equal((await done(putLayer(rig, "defaults", { v: 2 }))).action, null);
  await done(rig.admin(0, "DELETE", "/weir/layers/config/defaults"));
  assert.deepEqual((await served(rig)).json, {});
  const history = "/weir/layer-history/config/defaults";
  await done(rig.admin(0, "POST", history, { revision: 1 }));
  assert.deepEqual((await served(rig)).json, { v: 1 });
  const { revisions } = await done(rig.admin(0, "GET", history));
  assert.deepEqual(
    revisions.map(({ revision, by, action }) => `${revision} ${by} ${action}`),
    ["4 admin rollback", "3 admin delete", "2 ci put", "1 admin put"],
  );
  assert.deepEqual(await done(rig.admin(0, "GET", `${history}?revision=2`)), { v: 2 });
  const { entries } = await done(rig.admin(0, "GET", "/weir/audit?limit=3"));
  assert.deepEqual(
    entries.map(({ by, action, subjects }) => `${by} ${action} ${subjects}`),
    ["admin layer.rollback config/defaults", "admin layer.delete config/defaults", "ci layer.put config/defaults"],
  );

  const limited = await tokenWith(rig, { name: "shop", scopes: ["read", "write"], shops: [SHOP] });
  const refused = [
    ...["PUT", "DELETE"].flatMap((method) => [
      [method, "/weir/layers/config/defaults"],
      [method, "/weir/schemas/config"],
    ]),
    ...["PATCH", "DELETE"].map((method) => [method, "/weir/releases/config/defaults"]),
    ["POST", history],
    ["POST", "/weir/preview/config"],
    ["GET", "/weir/changes/config?since=0"],
  ];
  for (const [method, path] of refused)
    assert.equal(
      (await rig.admin(0, method, path, method === "GET" ? undefined : {}, limited)).json.code,
      "outside-shops",
      path,
    );
});

test("the override gets through when every other write is refused", async (t) => {
  const rig = await startRig(t, PUSHED);
  await push(rig, { on: true });
  await putLayer(rig, "defaults?percent=50", { v: 1 });
  await rig.spend({ d1RowsWritten: 96_000 });
  await rig.advance(MINUTE);
  assert.deepEqual([(await putLayer(rig, "defaults", {})).status, (await push(rig, {})).status], [429, 429]);
  await done(rig.admin(0, "DELETE", "/weir/releases/config/defaults"));

  await rig.spend({ d1RowsWritten: 2200 });
  await rig.fillDatabase(499_000_000);
  await rig.advance(MINUTE);
  await rig.get(0, "/api/health");
  assert.equal((await rig.admin(0, "POST", "/invalidate", { all: true })).status, 503);
  await done(putLayer(rig, "override", { on: false }));
  await rig.fail({ meter: { mode: "fail" } });
  assert.match((await done(putLayer(rig, "override", { on: 0 }))).warnings.join(), /the change holds/);
  assert.deepEqual((await served(rig)).json, { on: 0 });
});

test("an isolate that D1 has never answered gets the layers from the Meter, and without that passes off no bare value", async (t) => {
  const rig = await startRig(t, { isolates: 3, locations: ["a", "a", "a"] });
  await putLayer(rig, "override", { on: false });
  await rig.get(0, CONFIG);
  rig.origin.on("/config/named.test", fetched("pro"));
  rig.origin.configs.set("plain.test", { on: true });

  await rig.fail(D1_DOWN);
  assert.deepEqual((await rig.get(1, CONFIG)).json, { v: 1, on: false });
  await rig.fail({ ...D1_DOWN, meter: { mode: "fail" } });
  assert.deepEqual((await rig.get(1, configOf("plain.test"))).json, { on: false }, "it keeps what it has learned");
  for (const path of [CONFIG, configOf("named.test"), `/api/check-ip-access?shop=${SHOP}`])
    assert.equal((await rig.get(2, path)).json.code, "d1-unavailable", path);
  const unknown = await rig.get(2, configOf("plain.test"));
  assert.deepEqual([unknown.json, unknown.headers["weir-layers"]], [{ on: true }, "unknown"]);
  assert.match(unknown.headers["access-control-expose-headers"], /weir-layers/i);
  const again = await rig.get(2, configOf("plain.test"), { headers: { "if-none-match": unknown.headers.etag } });
  assert.deepEqual(
    [again.status, again.headers["cache-control"]],
    [200, "no-store"],
    "a browser would keep the header",
  );

  await rig.fail({});
  const whole = await served(rig, "plain.test", 2);
  assert.deepEqual([whole.json, whole.headers["weir-layers"]], [{ on: false }, undefined]);
});

test("before the last two migrations, reads go on, and only the first query is sent again, once for each", async (t) => {
  const rig = await startRig(t, { isolates: 1, migrated: false });
  await migrate(await rig.database(), { until: 7 });
  assert.deepEqual((await rig.get(0, CONFIG)).json, { v: 1 });
  assert.equal((await rig.get(0, "/api/config?shop=none.test")).status, 404);
  assert.equal((await rig.logs()).filter((line) => line.includes("d1-failed")).length, 2);
  assert.match((await putLayer(rig, "defaults", {})).json.detail, /migrations apply/);

  await migrate(await rig.database(), { after: 7 });
  await done(putLayer(rig, "defaults", { on: true }));
  assert.equal((await done(rig.admin(0, "GET", "/weir/layers/config"))).layers.length, 1);
});

test("explaining a large and deep value does not take its size in memory for each level", async (t) => {
  const rig = await startRig(t, { isolates: 1, ...PUSHED });
  await putLayer(rig, "defaults", { b: 1 });
  await done(push(rig, `${'{"a":'.repeat(98)}"${"x".repeat(1_000_000)}"${"}".repeat(98)}`));
  assert.equal((await done(rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`))).layers.fields.length, 2);
  assert.ok((await rig.wasmMiB(0)) < 32);
});

test("a backup brings layers, releases, the schema and their history back, and a merge undoes no later change", async (t) => {
  const [rig, other] = [await startRig(t, PUSHED), await startRig(t, PUSHED)];
  const folder = mkdtempSync(join(tmpdir(), "weir-layers-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const file = join(folder, "backup");
  await push(rig, { own: 1 }, "pro");
  await inTurn(2, (v) => putLayer(rig, "pro", `{"v":${v}.0}`));
  await putLayer(rig, "defaults?percent=100&guard=true", { next: true });
  await putLayer(rig, "override", { on: false });
  await rig.admin(0, "PUT", "/weir/schemas/config", { required: ["own"] });
  assert.equal((await weir(rig, ["backup", file])).code, 0);

  const restored = await weir(other, ["restore", file]);
  assert.equal(restored.code, 0, restored.errors);
  assert.equal((await served(other)).text, '{"next":true,"v":1.0,"own":1,"on":false}');
  for (const path of ["/weir/layers/config", "/weir/layer-history/config/pro"])
    assert.deepEqual(await done(other.admin(0, "GET", path)), await done(rig.admin(0, "GET", path)));
  assert.equal((await push(other, {})).status, 422);

  await rig.admin(0, "DELETE", "/weir/layers/config/override");
  await rig.admin(0, "DELETE", "/weir/releases/config/defaults");
  const { skipped } = (await weir(rig, ["restore", file, "--merge", "--json"])).json;
  assert.deepEqual(skipped.map(({ name }) => name).sort(), ["config/defaults", "config/override"]);
  assert.equal((await served(rig)).text, '{"v":1.0,"own":1}');
});
