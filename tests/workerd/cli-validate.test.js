// `weir validate` and `weir types` against the Worker: they must say what it says.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { createAdmin } from "weir/admin";
import { servedViolations } from "../../scripts/cli/schema/served.js";
import { compileSchema } from "../../scripts/cli/schema/validator.js";
import { addressOf, weir } from "../rig/cli.js";
import { startRig, TOKEN } from "../rig/rig.js";

const vars = { COLLECTIONS: { files: {} }, PRIVATE_FIELDS: "/billing" };
const rig = await startRig({ after }, { isolates: 1, vars });
const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
const pointers = (violations) => [...new Set(violations.map(({ pointer }) => pointer))].sort();
const refusalOf = (call) =>
  call.then(
    () => [],
    ({ errors }) => pointers(errors),
  );

test("offline, a record and a layer break a schema at the Worker's pointers", async () => {
  const shape = { type: "object", required: ["kind"], properties: { kind: { const: "a" } } };
  const text = JSON.stringify({
    $defs: { shape },
    type: "object",
    required: ["a/b", "constructor"],
    additionalProperties: false,
    properties: {
      "a/b": {},
      constructor: {},
      either: { anyOf: [{ $ref: "#/$defs/shape" }, { type: "string" }] },
      one: { oneOf: [shape, { type: "null" }] },
      price: { multipleOf: 0.01 },
      pair: { prefixItems: [{ type: "string" }], items: false },
      list: { contains: shape },
      names: { propertyNames: { pattern: "^[a-z\\_]+$" } },
      mail: { type: "string", format: "email", nullable: true },
      deep: { properties: { on: { type: "boolean" } }, required: ["on", "kept"], unevaluatedProperties: false },
    },
    dependentSchemas: { mail: { properties: { price: { minimum: 5 } } } },
  });
  const defaults = { "a/b": 1, deep: { on: true } };
  const schema = await compileSchema(text, "schema");
  await admin.putLayer("files", "defaults", defaults);
  await admin.putSchema("files", text);
  const values = [
    '{"either":{"kind":"b"},"one":{},"list":[{}],"names":{"A":1},"pair":["a",2]}',
    '{"constructor":1,"price":19.99,"mail":"x","names":{"a_b":1},"deep":{"kept":1}}',
    '{"price":1.001,"mail":null,"deep":null,"either":3}',
    '{"price":1,"mail":"x"}',
    '{"__proto__":{"constructor":1},"deep":{"on":"no","__proto__":{"kept":1}}}',
  ];
  for (const value of [...values, "null"]) {
    const offline = servedViolations(schema, new Map([["defaults", defaults]]), [], JSON.parse(value));
    assert.deepEqual(pointers(offline), await refusalOf(admin.push("files", [{ id: "a", json: value }])), value);
  }
  for (const value of values)
    assert.deepEqual(
      pointers(schema.ofLayer(JSON.parse(value))),
      await refusalOf(admin.putLayer("files", "x", value)),
      value,
    );
});

test("offline, the same schemas are refused", async () => {
  const refused = [
    { $ref: "other.json" },
    { $ref: "#/x", x: { $ref: "#nowhere" } },
    { $schema: "http://json-schema.org/draft-07/schema#" },
    { items: { $id: "inner" } },
    { $dynamicRef: "#x" },
    { properties: { a: { $ref: "#/properties/a" } } },
    { pattern: "^(?=a)" },
    { patternProperties: { "(a)\\1": {} } },
    { allOf: Array(101).fill({ pattern: "a" }) },
    { properties: { a: { type: "bool" } } },
    [],
  ];
  const taken = [true, { pattern: "[(?=]\\\\1\\(?=" }, { items: { $ref: "#" } }, { const: { $ref: "x" }, id: "own" }];
  for (const schema of [...refused, ...taken]) {
    const text = JSON.stringify(schema);
    const outcomes = await Promise.allSettled([compileSchema(text, "schema"), admin.putSchema("files", text)]);
    const expected = taken.includes(schema) ? "fulfilled" : "rejected";
    assert.deepEqual(
      outcomes.map(({ status }) => status),
      [expected, expected],
      text,
    );
  }
});

test("types from the Worker leave out its private fields", async () => {
  await admin.putSchema("config", { properties: { billing: {}, ipBlocking: { type: "object" } } });
  const { text } = await weir(rig, ["types"]);
  assert.deepEqual([text.includes("billing"), text.includes("ipBlocking")], [false, true]);
});
