// A collection's schema, against pushes, origins and Postgres.
import assert from "node:assert/strict";
import { test } from "node:test";
import { configOf, done, PUSHED, push, putLayer, served } from "../rig/layers.js";
import { PASSWORD, startPostgres } from "../rig/postgres.js";
import { CONFIG, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const SCHEMA = {
  $schema: "https://json-schema.org/draft/2020-12/schema",
  type: "object",
  required: ["enabled"],
  properties: { enabled: { type: "boolean" }, seats: { $ref: "#/$defs/count" } },
  $defs: { count: { type: "integer", minimum: 1 } },
};
const putSchema = (rig, schema = SCHEMA) => rig.admin(0, "PUT", "/weir/schemas/config", schema);
const pointersIn = ({ status, json }) => [
  status,
  json.code,
  ...(json.errors ?? []).map(({ pointer }) => pointer).sort(),
];

test("a bad push is 422 with each pointer, and a batch changes nothing", async (t) => {
  const rig = await startRig(t, PUSHED);
  await done(push(rig, "null", undefined, "before.test"));
  await done(putSchema(rig));
  assert.deepEqual(await done(rig.admin(1, "GET", "/weir/schemas/config")), SCHEMA);
  const bad = await push(rig, { enabled: "false", seats: 0 });
  assert.deepEqual(pointersIn(bad), [422, "schema-violation", "/enabled", "/seats"]);
  assert.match(bad.json.detail, /\/enabled: it is not of type "boolean"/);
  for (const value of ["null", '"hi"'])
    assert.deepEqual(pointersIn(await push(rig, value)), [422, "schema-violation", ""]);
  assert.deepEqual(pointersIn(await push(rig, {})), [422, "schema-violation", "/enabled"]);

  await putLayer(rig, "pro", { enabled: true });
  const records = [
    { id: "a.test", value: {}, layers: ["pro"] },
    { id: "b.test", value: {} },
  ];
  const batch = await rig.admin(1, "POST", "/records/config", { records });
  assert.deepEqual(batch.json.errors, [{ id: "b.test", pointer: "/enabled", detail: "required, and missing" }]);
  assert.equal((await served(rig, "a.test")).status, 404);
  await done(push(rig, {}, "pro"));
  await done(rig.admin(0, "PUT", `/records/config/${SHOP}?keepLabels=true`, { seats: 2 }));

  assert.equal((await served(rig, "before.test")).text, "null", "a hit runs no validator");
  assert.equal((await done(rig.admin(0, "GET", "/cache/explain?shop=before.test"))).violations[0].pointer, "");
  await done(push(rig, { enabled: true }, undefined, "before.test"));
  const { warnings } = await done(rig.admin(0, "POST", "/weir/history/config/before.test", { revision: 1 }));
  assert.match(warnings.join(), /against the schema/, "the way back works all the same");
  await done(rig.admin(0, "DELETE", "/weir/schemas/config"));
  await done(rig.admin(1, "PUT", `/records/config/${SHOP}`, "hi"));
});

test("a layer that is wrong by itself is refused, but never the override", async (t) => {
  const rig = await startRig(t, PUSHED);
  await putLayer(rig, "old", { seats: "many" });
  assert.match((await done(putSchema(rig))).warnings.join(), /\/seats \(from the layer old\)/);
  for (const name of ["defaults", "defaults?percent=5"])
    assert.deepEqual(pointersIn(await putLayer(rig, name, { enabled: "false" })), [
      422,
      "schema-violation",
      "/enabled",
    ]);
  await done(putLayer(rig, "defaults", { seats: 1 }));
  assert.match((await done(putLayer(rig, "override", { enabled: "false" }))).warnings.join(), /\/enabled/);
  await done(push(rig, { enabled: true }));
  assert.equal((await push(rig, { enabled: 1 })).status, 422, "it would be served once the override is lifted");

  await done(putSchema(rig, { properties: { banner: { required: ["show", "text"] } } }));
  await done(putLayer(rig, "override", { banner: { show: false } }));
  await done(push(rig, {}));
  const { violations } = await done(rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`));
  assert.equal(violations[0].pointer, "/banner/text", "what the override breaks is shown, and stops nothing");
});

test("a schema can neither fetch nor run for ever, and the largest that is taken does not overflow the stack", async (t) => {
  const rig = await startRig(t, { isolates: 1, ...PUSHED });
  const chain = (levels, link) => ({
    $ref: "#/$defs/0",
    $defs: Object.fromEntries(
      Array.from({ length: levels + 1 }, (_, level) => [
        level,
        level < levels ? link({ $ref: `#/$defs/${level + 1}` }) : false,
      ]),
    ),
  });
  for (const schema of [
    { $ref: `${rig.origin.url}/schema` },
    { $ref: "#" },
    chain(30, (next) => ({ allOf: [next, next] })),
    { type: "bool" },
    [1],
  ])
    assert.equal((await putSchema(rig, schema)).status, 400);
  assert.deepEqual(rig.origin.requests, []);

  const deep = `${"[".repeat(99)}${"]".repeat(99)}`;
  const items = { items: { $ref: "#" } };
  const taken = [
    [chain(295, (next) => next), /False schema/],
    [chain(145, (next) => ({ anyOf: [next] })), /anyOf/],
    [chain(90, (next) => ({ items: next })), /False schema/],
    [{ minItems: 1, oneOf: [{ allOf: [items] }] }, /oneOf/],
    [{ minItems: 1, anyOf: [items, items] }, /too long/],
  ];
  for (const [schema, detail] of taken) {
    await done(putSchema(rig, schema));
    assert.match((await push(rig, deep)).json.detail, detail);
  }
});

test("an origin's bad answer leaves the last good value, and shows in health, explain, the list and an alert", async (t) => {
  const rig = await startRig(t, { vars: (url) => ({ ALERT_WEBHOOK_URL: `${url}/hook` }) });
  const posts = () => rig.origin.seen("/hook").map(({ body }) => JSON.parse(body).text);
  const troubles = async () => (await rig.get(2, "/api/health")).json.notes.map(({ trouble }) => trouble);
  const change = async (value) => {
    rig.origin.configs.set(SHOP, value);
    await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
    const read = await served(rig);
    await rig.advance(MINUTE);
    return read;
  };
  await putSchema(rig);
  await change({ enabled: true });
  const stale = await change({ enabled: "s3cret" });
  assert.deepEqual([stale.json, stale.cache, stale.reason], [{ enabled: true }, "STALE", "origin-error"]);
  assert.deepEqual((await rig.get(2, CONFIG)).json, { enabled: true });
  assert.deepEqual(await troubles(), ["schema-violation"]);
  assert.deepEqual(
    posts().map((text) => /Trouble.*break the schema for one record/.test(text)),
    [true],
  );
  const explained = await done(rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`));
  assert.deepEqual([explained.reason, explained.refused[0].pointer], ["origin-error", "/enabled"]);
  assert.equal((await done(rig.admin(0, "GET", "/weir/layers/config"))).refusedAnswers[0].id, SHOP);
  assert.doesNotMatch(JSON.stringify([explained, posts(), await rig.logs()]), /s3cret/);

  assert.deepEqual((await change({ enabled: false })).json, { enabled: false });
  assert.deepEqual([await troubles(), /Over/.test(posts()[1])], [[], true]);

  rig.origin.configs.set("new.test", "null");
  assert.equal((await rig.get(1, configOf("new.test"))).status, 502, "it has no good value");
  await rig.advance(MINUTE);
  await rig.admin(0, "DELETE", "/shops/new.test");
  assert.deepEqual((await done(rig.admin(0, "GET", "/weir/layers/config"))).refusedAnswers, []);
});

test("Postgres names a row's layers, and a row that breaks the schema is neither served nor committed", async (t) => {
  const postgres = await startPostgres(t);
  await postgres.sql(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}';
    CREATE TABLE docs (id text PRIMARY KEY, doc json, plans text[]); GRANT ALL ON docs TO weir;
    INSERT INTO docs VALUES ('${SHOP}', '{"seats": 2}', '{Pro}')`);
  const config = {
    query: "SELECT doc, plans AS weir_layers FROM docs WHERE id = $1",
    upsert: "INSERT INTO docs VALUES ($1, $2::text::json) ON CONFLICT (id) DO UPDATE SET doc = excluded.doc",
  };
  const rig = await startRig(t, { hyperdrives: { HYPERDRIVE: postgres.url() }, vars: { COLLECTIONS: { config } } });
  await putLayer(rig, "pro", { enabled: true });
  await putSchema(rig);
  assert.equal((await served(rig)).text, '{"enabled":true,"seats":2}');

  assert.deepEqual(pointersIn(await push(rig, { seats: 0 })), [422, "schema-violation", "/seats"]);
  assert.equal(await postgres.sql("SELECT doc FROM docs"), '{"seats": 2}');
  await done(push(rig, { seats: 3 }));
  assert.equal((await push(rig, {}, undefined, "b.test")).status, 422);
  await done(push(rig, {}, "pro", "b.test"));

  await postgres.sql(`UPDATE docs SET doc = '{"seats": "x"}'`);
  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  assert.deepEqual((await served(rig)).json, { enabled: true, seats: 3 });
  await rig.advance(30 * SECOND);
  assert.equal((await rig.get(0, "/api/health")).json.notes.at(-1).trouble, "schema-violation");
});
