// `weir validate` and `weir types`, which need no Worker, and the reader of JSON files.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { jsonText } from "../../scripts/cli/json/read.js";
import { root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { writeFiles } from "../rig/folders.js";
import { exec, scratchFolder } from "./processes.js";

/** With no token, a command that tried to reach a Worker would stop before it did. */
const run = (cwd, ...args) => weir(undefined, args, { cwd, env: { WEIR_TOKEN: "" } });

test("JSON is read as people save it, and a fault has its line, column and cause", () => {
  const text = '{\r\n  "é": "/* 1 */", "n": 1.0\r\n}';
  const wide = (own) => Buffer.from(own, "utf16le");
  const forms = [text, `\ufeff${text}`, `/*\n * Shopify\n */\n${text}`].flatMap((own) => [
    Buffer.from(own),
    wide(own),
    wide(own).swap16(),
  ]);
  for (const bytes of forms) assert.equal(jsonText(bytes, "a"), text);

  const faults = [
    ['/* one\r\ntwo */\r\n{"a": 1,\r\n}', /line 3, column 8: .*comma before the closing }/],
    ['{\n"a": 1\n"b": 2}', /line 3, column 1: .*expected a comma/],
    ["{“a”: 1}", /line 1, column 2: .*straight double quotes/],
    ['{"a": 1 // why\n}', /column 9: .*no comments/],
    ['{"a":\u00a01}', /column 6: .*U\+00a0/],
    ['{"a": "b\n}', /column 7: .*no closing quote/],
    ['{"a": [1', /column 9: .*closing ]/],
    ["{\n<<<<<<< HEAD\n}", /line 2, column 1: .*merge conflict/],
    [" ", /it is empty/],
    [Buffer.from('{\n"é": 1}', "latin1"), /line 2, column 2: not UTF-8/],
  ];
  for (const [given, cause] of faults) assert.throws(() => jsonText(Buffer.from(given), "a"), cause);
});

test("validate checks what would be served, in a folder or in files", async (t) => {
  const folder = writeFiles(scratchFolder(t), {
    "config/schema.json": {
      required: ["on", "limit"],
      properties: { on: { type: "boolean" }, limit: { type: "number" } },
    },
    "config/layers/defaults.json": { on: true },
    "config/layers/pro.json": { limit: 5 },
    "config/records/a.test.json": {},
    "config/labels.json": { "a.test": { layers: ["pro"] } },
  });
  assert.equal((await run(folder, "validate", ".")).text, "Checked 5 files: no faults.\n");
  const loose = [
    "validate",
    "config/records/a.test.json",
    "--schema",
    "config/schema.json",
    "--layer",
    "config/layers/pro.json",
  ];
  assert.match((await run(folder, ...loose)).text, /a\.test\.json: \/on: required, and missing/);
  assert.equal((await run(folder, ...loose, "--layer", "config/layers/defaults.json")).code, 0);

  writeFiles(folder, {
    "config/layers/pro.json": { limit: "5" },
    "config/layers/override.json": { on: false },
    "config/records/b.test.json": { on: "hidden by the override" },
    "config/records/c.test.json": "{",
  });
  const { code, json } = await run(folder, "validate", ".", "--json");
  assert.deepEqual(
    [code, json.problems.length, json.errors.map(({ file, pointer }) => `${file} ${pointer}`)],
    [1, 1, ["config/layers/pro.json /limit", "config/records/b.test.json /limit", "config/records/b.test.json /on"]],
  );
});

test("types give the storefront's config its public fields, so that only a right use compiles", async (t) => {
  const person = {
    type: "object",
    additionalProperties: false,
    required: ["name", "email"],
    properties: { name: { type: "string" }, email: { type: "string" } },
  };
  const schema = {
    $schema: "https://json-schema.org/draft/2020-12/schema",
    title: "Any title",
    type: "object",
    required: ["on", "plan", "members", "support", "ipBlocking"],
    properties: {
      on: { type: "boolean", default: { $ref: "nowhere.json" } },
      plan: { enum: ["free", "pro"] },
      members: { type: "array", items: { $ref: "#/$defs/person" } },
      support: { $ref: "#/$defs/person" },
      pair: { type: "array", prefixItems: [{ type: "string" }, { type: "number" }], items: false, minItems: 2 },
      nested: { $ref: "#" },
      ipBlocking: { type: "object", properties: { level: { type: "number" } } },
      level: { $ref: "#/properties/ipBlocking/properties/level" },
    },
    $defs: { person },
  };
  const uses = {
    right: `const on: boolean = config.on; const plan: "free" | "pro" = config.plan; const whole: Config = config;
      const texts: (string | undefined)[] = [config.support.email, config.members[0].name, config.pair?.[0]];
      const numbers: (number | undefined)[] = [config.level, config.nested?.pair?.[1]];`,
    type: "const on: string = config.on;",
    choice: 'config.plan === "gold";',
    hidden: "config.ipBlocking.level;",
    inner: "config.members[0].email;",
  };
  const start = 'import type { Config } from "./config.js"; const config = window.weir.config!;';
  const compilerOptions = { strict: true, noEmit: true, module: "preserve", types: [] };
  const folder = writeFiles(scratchFolder(t), {
    "schema.json": schema,
    "union.json": { oneOf: [person, { type: "object", properties: { other: { type: "null" } } }] },
    "tsconfig.json": { compilerOptions, include: ["*.ts", join(root, "web/client-types.d.ts")] },
    ...Object.fromEntries(Object.entries(uses).map(([name, code]) => [`${name}.ts`, `${start}\n${code}`])),
  });
  async function faultyFiles() {
    const { stdout } = await exec(join(root, "node_modules/.bin/tsc"), ["-p", "."], folder).catch((error) => error);
    return [...new Set(stdout.match(/^\S+(?=\.ts\(\d)/gm))].sort();
  }
  assert.equal(
    (await run(folder, "types", "schema.json", "--private", "/ipBlocking,/members/*/email", "--out", "config.d.ts"))
      .errors,
    "",
  );
  assert.deepEqual(await faultyFiles(), ["choice", "hidden", "inner", "type"]);
  await run(folder, "types", "union.json", "--out", "config.d.ts");
  assert.equal((await faultyFiles()).includes("config.d"), false);

  assert.match((await run(folder, "types", "schema.json", "--out", "right.ts")).errors, /--force replaces it/);
  writeFiles(folder, { "outer.json": { $ref: "schema.json" } });
  assert.match((await run(folder, "types", "outer.json")).errors, /Nothing is fetched/);
});
