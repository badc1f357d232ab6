// `weir pull` and `weir apply`.
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { createAdmin } from "weir/admin";
import { addressOf, weir } from "../rig/cli.js";
import { writeFiles } from "../rig/folders.js";
import { DAY, SHOP, startRig, TOKEN } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

async function start(t, options) {
  const rig = await startRig(t, { isolates: 1, vars: { COLLECTIONS: { files: {} } }, ...options });
  const folder = scratchFolder(t);
  const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
  return {
    rig,
    admin,
    folder,
    write: (files) => writeFiles(folder, files),
    read: (name) => readFileSync(join(folder, name), "utf8"),
    run: (command, ...args) => weir(rig, [command, folder, ...args]),
    listed: async (collection) => JSON.parse(await admin.exportPage(collection, { limit: 1000 })).records,
  };
}

const schemaOf = (type) => ({ properties: { on: { type } }, required: ["on"] });

test("what pull writes is no change, and makes the same of an empty deployment", async (t) => {
  const { rig, admin, folder, read, run, write, listed } = await start(t, { r2: true });
  const value = ' {"b":1.0,"1":12345678901234567890,"__proto__":{}}\n';
  await admin.putSchema("config", { type: "object" });
  await admin.putLayer("config", "pro", '{"z":1.50}');
  await admin.putLayer("config", "override", { on: false });
  await admin.startRelease("config", "trial", {}, { percent: 5 });
  await admin.put("config", "a.test", value, { layers: ["pro"], tags: ["été"], aliases: ["www.a.test"] });
  await rig.get(0, `/api/config?shop=${SHOP}`);
  const ids = ["Plan", "plan", "a/b:c?", "con", ".x", "100%", "é"];
  await admin.push(
    "files",
    ids.map((id) => ({ id, value: id, shop: "a.test", contentType: "application/ld+json" })),
  );
  await admin.put("files", "picture", "x", { contentType: "image/png" });
  await admin.put("files", "large", JSON.stringify("x".repeat(2 << 20)), { contentType: "application/json" });

  const { leftOut } = (await run("pull", "--json")).json;
  assert.deepEqual(leftOut.map(({ name }) => name).sort(), [
    "config, layer override",
    "config, layer trial, at 5%",
    `config/${SHOP}`,
    "files/large",
    "files/picture",
  ]);
  assert.equal(read("config/records/a.test.json"), value);
  const names = readdirSync(join(folder, "files/records"));
  assert.equal(new Set(names.map((name) => name.toLowerCase())).size, ids.length);
  for (const name of names) assert.match(name, /^(?!con\.)[\w%][\w%.]*$/);
  assert.equal((await run("apply", "--delete", "--json")).json.changes, 0);

  const other = await start(t);
  assert.equal((await weir(other.rig, ["apply", folder])).code, 0);
  assert.equal((await other.admin.get("config", "www.a.test")).text(), value);
  assert.equal((await other.admin.getLayer("config", "pro")).text(), '{"z":1.50}');
  assert.deepEqual(
    await other.listed("files"),
    (await listed("files")).filter(({ id }) => id !== "picture"),
  );

  write({ "config/layers/pro.json": '/* ours */\r\n{\r\n  "z": 1.50\r\n}', "config/records/new.test.json": {} });
  assert.deepEqual((await run("pull", "--json")).json.written, []);
  assert.equal((await run("apply", "--dry-run", "--json")).json.changes, 1);
  await run("pull", "--delete");
  assert.equal(existsSync(join(folder, "config/records/new.test.json")), false);
});

test("apply names every bad file, and sends nothing", async (t) => {
  const { admin, run, write } = await start(t);
  write({
    "config/layers/defaults.json": {},
    "config/layers/list.json": [],
    "config/records/a.test.json": '{\n  "a": 1,\n}',
    "config/labels.json": { "a.test": { layer: ["pro"] } },
    "config/layer/pro.json": {},
  });
  const { code, errors } = await run("apply");
  for (const fault of [
    /a\.test\.json, line 2, column 9: .*comma/,
    /list\.json: a layer is/,
    /unknown field "layer"/,
    /layer: expected one of/,
  ])
    assert.match(errors, fault);
  assert.deepEqual([code, (await admin.layers("config")).layers], [1, []]);
});

test("apply judges a replaced record by its file, and one that stays by the Worker's value", async (t) => {
  const { admin, run, write } = await start(t);
  await admin.putSchema("config", schemaOf("string"));
  await admin.push(
    "config",
    ["a.test", "b.test"].map((id) => ({ id, value: { on: "yes" } })),
  );
  write({ "config/schema.json": schemaOf("boolean"), "config/records/a.test.json": { on: 1 } });
  assert.match((await run("apply", "--force")).errors, /nothing was changed.*\n {2}a\.test: \/on: /);
  write({
    "config/records/a.test.json": {},
    "config/layers/pro.json": { on: true },
    "config/labels.json": { "a.test": { layers: ["pro"] } },
  });
  assert.deepEqual(
    (await run("apply", "--json")).json.error.errors.map(({ id }) => id),
    ["b.test"],
  );

  const dry = await run("apply", "--delete", "--dry-run");
  assert.match(dry.text, /~ schema\n.*\+ layer pro\n.*~ a\.test\n +\/on: "yes" -> \(none\)\n +layers: .*- b\.test/s);
  assert.deepEqual([dry.code, (await admin.getSchema("config")).json()], [0, schemaOf("string")]);
  assert.match((await run("apply", "--delete")).text, /Made 4 changes/);
  assert.equal((await admin.get("config", "a.test", { merged: true })).text(), '{"on":true}');
});

test("apply deletes only if asked, only the kinds that the folder has, and never the kill switch", async (t) => {
  const { admin, folder, run, write, listed } = await start(t);
  for (const name of ["override", "old", "defaults"]) await admin.putLayer("config", name, { [name]: 1 });
  await admin.startRelease("config", "defaults", { defaults: 2 }, { percent: 10 });
  await admin.put("config", "a.test", {});
  await admin.put("files", "a", {});
  const inForce = async () => (await admin.layers("config")).layers.filter(({ etag }) => etag).map(({ name }) => name);
  write({ "config/layers/defaults.json": { defaults: 3 } });
  assert.match((await run("apply")).text, /--delete deletes them:\n {2}layer old\n.*release under way \(10%\)/s);
  assert.deepEqual(await inForce(), ["defaults", "old", "override"]);
  assert.match((await run("apply", "--delete")).text, /kill switch is set, and stays/);
  assert.deepEqual(
    [await inForce(), (await listed("config")).length, (await listed("files")).length],
    [["defaults", "override"], 1, 1],
  );

  write({ "config/layers/override.json": {} });
  assert.match((await run("apply")).text, /~ layer override.*replaces the kill switch/s);
  rmSync(join(folder, "config"), { recursive: true });
  assert.equal((await run("apply", "--delete")).code, 1);
});

test("apply keeps versions and an origin's labels, and moves an alias across batches", async (t) => {
  const { admin, read, run, write, listed } = await start(t);
  await admin.push("config", [
    { id: "a.test", value: {}, version: 7, tags: ["theirs"], originLabels: ["tags"], layers: ["pro"] },
    { id: "z.test", value: {}, aliases: ["www.example"] },
  ]);
  write({ "config/records/a.test.json": { v: 1 } });
  await run("apply");
  assert.deepEqual((await listed("config"))[0].layers, ["pro"]);
  await run("pull");
  assert.doesNotMatch(read("config/labels.json"), /theirs/);

  write(Object.fromEntries(Array.from({ length: 60 }, (_, n) => [`config/records/m${n}.test.json`, {}])));
  write({ "config/labels.json": { "A.test": { aliases: ["WWW.example"] } } });
  assert.equal((await run("apply")).code, 0);
  const [{ version, tags, originLabels, layers, aliases }] = await listed("config");
  assert.deepEqual(
    [version, tags, originLabels, layers, aliases],
    [7, ["theirs"], ["tags"], undefined, ["www.example"]],
  );
  assert.equal((await run("apply", "--json")).json.changes, 0);
});

test("an apply that the day's quota stops says when to go on, and then sends only the rest", async (t) => {
  const { rig, run, write, listed } = await start(t);
  write(Object.fromEntries(Array.from({ length: 400 }, (_, n) => [`files/records/${n}.json`, { n }])));
  await rig.spend({ d1RowsWritten: 89_000 });
  const stopped = await run("apply");
  assert.match(stopped.errors, /stopped after \d+ of 400 changes\. Run it again after [\d: -]+ UTC/);
  const sent = (await listed("files")).length;
  assert.ok(sent > 0 && sent % 50 === 0, `${sent} were sent`);
  await rig.advance(DAY);
  assert.equal((await run("apply", "--json")).json.changes, 400 - sent);
  assert.equal((await listed("files")).length, 400);
});

test("defaults that the new schema forbids are deleted before the records are pushed", async (t) => {
  const { admin, run, write } = await start(t);
  await admin.putLayer("config", "defaults", { old: 1 });
  write({
    "config/schema.json": { properties: { old: false } },
    "config/layers/pro.json": {},
    "config/records/a.test.json": {},
  });
  assert.match((await run("apply", "--delete")).text, /Made 4 changes/);
});

test("apply warns of a new record that may lack its origin's layers", async (t) => {
  const { run, write } = await start(t);
  write({ "config/layers/defaults.json": {}, "config/records/a.test.json": {}, "config/records/b.test.json": {} });
  assert.doesNotMatch((await run("apply", "--dry-run")).text, /without layers/);
  write({ "config/layers/pro.json": {}, "config/labels.json": { "b.test": { layers: [] } } });
  write({ "files/layers/pro.json": {}, "files/records/a.json": {} });
  const warnings = (await run("apply", "--json")).json.warnings.filter((warning) => /without layers/.test(warning));
  assert.match(warnings.join("\n"), /^config: .*: a\.test$/);
});

test("apply deletes a layer that records will still name only with --force", async (t) => {
  const { admin, run, write } = await start(t);
  await admin.putLayer("files", "pro", {});
  for (const id of ["stays", "edited", "moved", "deleted"]) await admin.put("files", id, {}, { layers: ["pro"] });
  write({
    "files/layers/free.json": {},
    "files/records/stays.json": {},
    "files/records/edited.json": { v: 1 },
    "files/records/moved.json": {},
    "files/labels.json": { stays: { layers: ["pro"] }, edited: { layers: ["pro"] }, moved: { layers: ["free"] } },
  });
  assert.match((await run("apply", "--delete")).errors, /nothing was changed.* 2 records still name pro\. --force/);
  assert.match((await run("apply", "--delete", "--force")).text, /2 records still name pro.*Made 5 changes/s);
});

test("apply warns before it replaces a value that came from a release", async (t) => {
  const { rig, admin, run, write } = await start(t);
  for (const name of ["done", "put", "timed"]) {
    write({ [`config/layers/${name}.json`]: { v: 1 } });
    await admin.startRelease(
      "config",
      name,
      { v: 2 },
      name === "timed" ? { at: new Date(rig.now() + 9000) } : { percent: 5 },
    );
    if (name !== "timed") await admin.setRelease("config", name, 100);
  }
  await admin.putLayer("config", "put", { v: 3 });
  await rig.advance(DAY);
  const { text } = await run("apply", "--dry-run");
  assert.deepEqual(text.match(/\w+(?=: the value in force came from a release)/g), ["done", "timed"]);
});

test("a schema and its matching layer are applied without a warning of the state between them", async (t) => {
  const { admin, run, write } = await start(t);
  for (const name of ["pro", "pro2"]) await admin.putLayer("config", name, { on: "yes" });
  write({ "config/schema.json": schemaOf("boolean"), "config/layers/pro.json": { on: true } });
  const { warnings } = (await run("apply", "--json")).json;
  assert.deepEqual([warnings.length, /pro2/.test(warnings[0])], [1, true]);
});

test("pull lists the files that it overwrote", async (t) => {
  const { admin, run, write } = await start(t);
  for (const name of ["edited", "new"]) await admin.putLayer("config", name, { v: 1 });
  write({ "config/layers/edited.json": { v: 2 } });
  assert.match((await run("pull")).text, /Overwrote:\n {2}\S+edited\.json\n$/);
});

test("what only the override breaks stops neither a record nor a layer", async (t) => {
  const { admin, run, write } = await start(t);
  await admin.putSchema("config", {
    anyOf: [{ properties: { plan: { const: "pro" } } }, { properties: { limit: { maximum: 3 } } }],
  });
  await admin.putLayer("config", "override", { plan: "free" });
  write({ "config/records/a.test.json": { plan: "pro", limit: 9 }, "config/records/b.test.json": { plan: "pro" } });
  assert.equal((await run("apply")).code, 0);
  write({ "config/layers/defaults.json": { limit: 5 } });
  assert.equal((await run("apply")).code, 0);
  write({ "config/records/b.test.json": { plan: "free" } });
  assert.equal((await run("apply")).code, 1);
});

test("a fault that only the override gave a record is new once a layer gives it too", async (t) => {
  const { admin } = await start(t);
  await admin.putSchema("config", { not: { properties: { plan: { const: "free" } }, required: ["plan"] } });
  await admin.put("config", "a.test", {});
  await admin.putLayer("config", "override", { plan: "free" });
  const { broken } = await admin.preview("config", { layers: [{ name: "defaults", value: { plan: "free" } }] });
  assert.deepEqual(
    broken.map(({ isNew }) => isNew),
    [true],
  );
});
