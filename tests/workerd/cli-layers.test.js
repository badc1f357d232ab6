// `weir layers`, `schema` and `release`, and the admin client's calls behind them.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { createAdmin } from "weir/admin";
import { addressOf, weir } from "../rig/cli.js";
import { startRig, TOKEN } from "../rig/rig.js";

const COLLECTIONS = { checked: {}, released: {}, back: {}, client: {} };
const rig = await startRig({ after }, { isolates: 1, vars: { COLLECTIONS } });
const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
const run = (...args) => weir(rig, args);
/** Runs a command in a collection, with this on its standard input. */
const within = (collection, env) => (line, input) =>
  weir(rig, [...line.split(" "), "--collection", collection], { input, env });
const SCHEMA = '{"properties":{"on":{"type":"boolean"}},"required":["on"]}';
const fill = (collection, count) =>
  admin.push(
    collection,
    Array.from({ length: count }, (_, n) => ({ id: `r${n}`, value: { n } })),
  );

test("put names layers, and get, explain and a refusal show what they do", async () => {
  const config = within("config");
  const put = await config("layers put Pro -", '/* Shopify */\n{"z":1.50,"on":true}');
  assert.match(put.text, /never been fetched is not counted.*Set the layer pro: revision 1/s);
  assert.equal((await config("layers get pro")).text, '{"z":1.50,"on":true}');
  await weir(rig, ["put", "a.test", "--layer", "pro,gone"], { input: '/* x */ {"a":1}' });
  assert.equal((await run("get", "a.test")).text, '{"a":1}');
  assert.equal((await run("get", "a.test", "--merged")).text, '{"z":1.50,"on":true,"a":1}');
  assert.match((await run("explain", "a.test")).text, /\/z +pro\n.*\/a +\(its own value\).*no layer "gone"/s);

  await config("schema put -", SCHEMA);
  const refused = await weir(rig, ["put", "a.test"], { input: '{"on":"false"}' });
  assert.match(refused.errors, /\n {2}a\.test: \/on: .*boolean/);
  const { error } = (await weir(rig, ["put", "a.test", "--layer", "", "--json"], { input: "{}" })).json;
  assert.deepEqual([error.status, error.errors.map(({ pointer }) => pointer)], [422, ["/on"]]);

  rig.origin.configs.set("bad.test", { on: 1 });
  await rig.get(0, "/api/config?shop=bad.test");
  assert.match((await run("explain", "bad.test")).text, /is not served:\n {2}\/on: /);
  assert.match((await run("layers")).text, /pro +1 +20 .*Schema: revision 1.*bad\.test/s);
  await config("layers delete pro --force");
  assert.match((await run("explain", "a.test")).text, /served breaks the schema:\n {2}\/on: required/);
});

test("a change is checked on every page first, and stops if a record would newly break", async () => {
  const checked = within("checked");
  await fill("checked", 120);
  const dry = await checked("layers put defaults - --dry-run", '{"on":true}');
  assert.match(dry.text, /^120 of 120 records would .*\/on: \(none\) -> true.*Nothing was changed/s);
  assert.deepEqual((await admin.layers("checked")).layers, []);

  const { error } = (await checked("schema put - --json", SCHEMA)).json;
  assert.deepEqual(
    [error.code, error.errors.length, (await admin.layers("checked")).schema],
    ["schema-violation", 120, null],
  );
  await checked("layers put defaults -", '{"on":true}');
  assert.equal((await checked("schema put -", SCHEMA)).code, 0);

  assert.equal((await checked("layers delete defaults --dry-run")).code, 1);
  assert.match((await checked("layers delete defaults")).errors, /120 records would newly break/);
  assert.equal((await checked("layers put unused - --dry-run", '{"on":1}')).code, 1);
  assert.equal((await checked("layers delete defaults --force")).code, 0);
  const known = await checked("layers put defaults -", '{"x":1}');
  assert.deepEqual([known.code, /120 records broke the schema already/.test(known.text)], [0, true]);
});

test("a release starts, widens, is taken back and completes", async () => {
  const released = within("released");
  await fill("released", 40);
  await released("layers put defaults -", '{"v":1}');
  assert.match((await released("release start defaults -", '{"v":2}')).errors, /--percent, --at or --guard/);
  const { check } = (await released("release start defaults - --percent 50% --json", '{"v":2}')).json;
  const merged = await Promise.all(
    Array.from({ length: 40 }, (_, n) => admin.get("released", `r${n}`, { merged: true })),
  );
  assert.equal(merged.filter((value) => value.json().v === 2).length, check.changed);
  assert.match((await released("release")).text, /defaults +50% +started +no/);
  assert.equal((await released("layers get defaults --release")).text, '{"v":2}');

  const [wider, narrower] = [
    await released("release set defaults 60 --json"),
    await released("release set defaults 5 --json"),
  ];
  assert.deepEqual([wider.json.check.records, narrower.json.action, narrower.json.check], [40, "narrow", undefined]);
  assert.match((await released("release undo defaults")).text, /^Took back/);
  await released("release start defaults - --percent 1", '{"v":3}');
  assert.equal((await released("release set defaults 100 --json")).json.action, "complete");
  assert.match(
    (await released("release start defaults - --at 2031-01-01T00:00:00Z", "{}")).text,
    /100% from 2031-01-01/,
  );

  await within("config")("release start trial - --guard --percent 10", "{}");
  assert.match((await run("release")).text, /trial +10% +started +yes +0 of 0 +0 of 0/);
});

test("the ways back need no check, and so no token that may read", async () => {
  const { token } = await admin.createToken({ name: "writer", scopes: ["write"] });
  const [back, writer] = [within("back"), within("back", { WEIR_TOKEN: token })];
  await fill("back", 2);
  for (const value of ['{"x":1}', '{"on":true}']) await admin.putLayer("back", "defaults", value);
  await admin.putSchema("back", SCHEMA);

  assert.match((await writer("layers put other -", "{}")).errors, /--no-check skips it/);
  assert.equal((await writer("release start other - --percent 9 --no-check", "{}")).code, 0);
  for (const line of ["release set other 0", "release undo other", "layers put override -", "layers delete override"])
    assert.equal((await writer(line, '{"on":false}')).code, 0, line);
  const odd = await back("layers put override -", '{"on":"no"}');
  assert.deepEqual([odd.code, /r0: \/on \(from the layer override\)/.test(odd.errors)], [0, true]);
  await admin.deleteLayer("back", "override");

  assert.match((await back("layers rollback defaults --dry-run")).text, /2 records would newly break/);
  assert.equal((await back("layers rollback defaults --json")).json.restored, 1);
  assert.match((await back("layers rollback defaults")).errors, /latest change was a rollback/);
  assert.equal((await writer("layers rollback defaults 1")).code, 0);
  await back("schema delete");
  await back("schema rollback");
  assert.equal((await back("schema")).text, SCHEMA);
  assert.match((await back("schema history")).text, /3 .* rollback .*to revision 1\n +2 .* delete/);
});

test("the client keeps JSON's spelling in batches and previews, and repeats no call that ends a release", async () => {
  const json = '\n{"b":1.0,"1":12345678901234567890}\n';
  await admin.push("client", [
    { id: "a", json: Buffer.from(json), layers: ["x"] },
    { id: "b", value: "{}" },
  ]);
  assert.deepEqual([(await admin.get("client", "a")).text(), (await admin.get("client", "b")).text()], [json, '"{}"']);
  const { samples } = await admin.preview("client", { layers: [{ name: "x", value: '{"n":1.50}' }] });
  assert.deepEqual(samples, [{ id: "a", differences: [{ pointer: "/n", before: null, after: "1.50" }] }]);
  await assert.rejects(admin.push("client", [{ id: "a", json: '1,"shop":"x.test"' }]), { code: "invalid-argument" });
  await assert.rejects(admin.startRelease("client", "x", {}, {}), { code: "invalid-argument" });

  let calls = 0;
  const fetch = () => Promise.reject(new Error(`failure ${++calls}`));
  const cutOff = createAdmin({ url: addressOf(rig), token: TOKEN, retries: 1, fetch });
  await assert.rejects(cutOff.setRelease("client", "x", 100));
  assert.equal(calls, 1);
  await assert.rejects(cutOff.setRelease("client", "x", 99));
  assert.equal(calls, 3);
});
