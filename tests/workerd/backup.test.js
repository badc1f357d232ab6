import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { gzipSync } from "node:zlib";
import { signUrl } from "../../examples/backend.js";
import { migrate, root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { CONFIG, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

const options = { isolates: 2, r2: true, vars: { COLLECTIONS: { files: {} } } };
const folder = scratchFolder({ after });
const FILE = join(folder, "backup.jsonl");

const source = await startRig({ after }, options);
const values = {
  "config/a.test": Buffer.from('{ "z": 1.50, "é": 12345678901234567890, "ipBlocking": {} }\n'),
  "files/150 KB": Buffer.from(JSON.stringify("x".repeat(150_000))),
  "files/quotes": Buffer.alloc(1 << 20, '"'),
  "files/binary": randomBytes(1 << 20),
  "files/large": randomBytes(3 << 20),
  "files/empty": Buffer.alloc(0),
};
const put = (rig, record, body, headers) =>
  rig.admin(0, "PUT", `/records/${encodeURI(record)}`, undefined, { body, headers });
for (const [record, body] of Object.entries(values)) {
  await put(source, record, Buffer.concat([body.subarray(0, -1), Buffer.from(" ")]));
  await put(source, record, body, {
    "x-cache-alias": `alias.${record.at(-1)}${body.length}.test`,
    "cache-tag": "sale",
    "x-record-version": 7,
  });
}
await put(source, "files/deleted", "1", { "x-record-version": 3 });
await source.admin(0, "DELETE", "/records/files/deleted");
await source.admin(0, "PATCH", "/shops/limited.test", { allowedOrigins: ["limited.test"] });
const key = (await source.admin(0, "POST", "/keys", { shop: "a.test" })).json;
const { token } = (await source.admin(0, "POST", "/weir/tokens", { name: "cms", scopes: ["read"], shops: ["a.test"] }))
  .json;
await source.get(0, `/api/config?shop=a.test&key=${key.publicKey}`);
await source.get(0, CONFIG);
const made = await weir(source, ["backup", FILE, "--json"]);

async function everything(rig) {
  const records = [...Object.keys(values), "files/deleted"].map(encodeURI);
  const paths = [
    ...records.flatMap((record) => [
      `/records/${record}`,
      `/weir/history/${record}`,
      `/weir/history/${record}?revision=1`,
    ]),
    ...["/records/files?limit=1", "/records/files?after=r", "/shops", "/keys", "/weir/tokens", "/usage"],
  ];
  return inTurn(paths.length, async (index) => {
    const { status, headers, bytes } = await rig.admin(1, "GET", paths[index]);
    return [paths[index], status, headers.etag, headers["content-type"], bytes.toString("latin1")];
  });
}
const original = await everything(source);

test("a restore into an empty deployment gives the same bytes, history, usage, and working keys and tokens", async (t) => {
  assert.deepEqual(
    [made.code, made.json.counts],
    [0, { shops: 3, keys: 1, tokens: 1, records: 6, versions: 1, history: 8, usage: 2 }],
  );
  assert.match(made.errors, /backing up records/);
  assert.equal(statSync(FILE).mode & 0o077, 0);
  for (const secret of [key.secretKey, token]) assert.ok(!readFileSync(FILE, "utf8").includes(secret.slice(3)));

  const rig = await startRig(t, options);
  const restored = await weir(rig, ["restore", FILE]);
  assert.deepEqual([restored.code, restored.text.includes("Warning")], [0, false], restored.errors);
  const found = await everything(rig);
  // Its config was fetched, and so is not in the backup.
  const comparable = (answers) =>
    answers.map((answer) => (answer[0] === "/shops" ? answer[4].replaceAll(/"hasConfig":\w+/g, "") : answer));
  assert.deepEqual(comparable(found), comparable(original));

  const signed = signUrl("http://shop.test/api/config?shop=alias.t60.test", key, new Date(rig.now() + MINUTE));
  assert.equal((await rig.get(1, signed.slice("http://shop.test".length))).status, 200);
  const asCms = (shop) =>
    rig.admin(1, "GET", `/config?shop=${shop}`, undefined, { headers: { authorization: `Bearer ${token}` } });
  assert.deepEqual([(await asCms("a.test")).status, (await asCms(SHOP)).status], [200, 403]);
  assert.equal((await put(rig, "files/deleted", "1", { "x-record-version": 2 })).status, 409);
  await rig.advance(2 * HOUR);
  await rig.cron();
  assert.ok((await rig.get(0, "/api/records/files/large")).bytes.equals(values["files/large"]));
  assert.match((await weir(rig, ["restore", FILE])).text, /restored here already/);
});

test("a restore that was stopped goes on from there, and takes each row once", async (t) => {
  const rig = await startRig(t, options);
  await rig.fail({ "d1.batch": { mode: "fail-after", match: "INTO api_keys", times: 1 }, "r2.put": { mode: "fail" } });
  const stopped = await weir(rig, ["restore", FILE]);
  assert.deepEqual([stopped.code, /run it again/.test(stopped.errors)], [1, true]);
  await rig.fail({});
  const statements = await rig.statementsOf(async () => assert.equal((await weir(rig, ["restore", FILE])).code, 0));
  assert.ok(statements.every(({ sql }) => !sql.includes("INTO api_keys")));
  const others = (answers) => answers.filter(([path]) => path !== "/shops");
  assert.deepEqual(others(await everything(rig)), others(original));
});

test("a file that is cut off or altered is refused before anything changes, and a re-saved one is not", async (t) => {
  const rig = await startRig(t, options);
  const [text, before] = [readFileSync(FILE, "utf8"), await rig.tables()];
  const lines = text.trimEnd().split("\n");
  const attempt = (content) => {
    writeFileSync(join(folder, "changed"), content);
    return weir(rig, ["restore", join(folder, "changed")]);
  };
  for (const [content, cause] of [
    [text.slice(0, text.length / 2), /cut off/],
    [lines.slice(0, -1).join("\n"), /is cut off/],
    [gzipSync(text).subarray(0, -9000), /cut off/],
    [text.replace("1.50", "1.51"), /altered/],
    [lines.toSpliced(2, 1).join("\n"), /altered/],
    [text + text, /altered/],
    [text.replace('"version":1', '"version":2'), /later release/],
    ["CREATE TABLE records", /not a backup/],
    ["", /cut off/],
  ]) {
    const { code, errors } = await attempt(content);
    assert.deepEqual([code, cause.test(errors)], [1, true], errors);
  }
  assert.deepEqual(await rig.tables(), before);
  assert.equal((await attempt(gzipSync(`\ufeff${text.replaceAll("\n", "\r\n")}`))).code, 0);
});

test("a deployment that cannot take the backup says so first, and a merge replaces nothing", async (t) => {
  assert.match((await weir(await startRig(t, { isolates: 1 }), ["restore", FILE])).errors, /bind it as BLOBS/);
  const rig = await startRig(t, { ...options, vars: { KEY_ENCRYPTION_SECRET: "another" } });
  await put(rig, "config/a.test", '"newer"');
  assert.match((await weir(rig, ["restore", FILE])).errors, /already has pushed records/);
  const { json } = await weir(rig, ["restore", FILE, "--merge", "--json"]);
  assert.match(json.warnings.join(), /"files" cannot be read until.*KEY_ENCRYPTION_SECRET_PREVIOUS/);
  await put(rig, "config/a.test", '"newest"');
  const { revisions } = (await rig.admin(0, "GET", "/weir/history/config/a.test")).json;
  assert.deepEqual(
    revisions.map(({ revision, size }) => [revision, size]),
    [
      [2, 8],
      [1, 7],
    ],
  );
});

test("with D1 replaced under a running Worker, a restore retires the copies that the old one stamped", async (t) => {
  const rig = await startRig(t, { vars: { MIN_VISITS_TO_CACHE: 1 } });
  const file = join(scratchFolder(t), "backup.gz");
  await put(rig, "config/a.test", '"backed up"', { "x-cache-alias": "www.test, as-id.test" });
  assert.equal((await weir(rig, ["backup", file])).code, 0);
  await inTurn(30, (value) => put(rig, "config/a.test", String(value)));
  for (const path of ["/api/config?shop=a.test", "/page"]) await rig.get(1, path);
  for (const table of Object.keys(await rig.tables()).filter((name) => name !== "sqlite_sequence"))
    await rig.sql(`DROP TABLE ${table}`);
  await migrate(await rig.database());
  rig.origin.on("/config/b.test", { headers: { "x-cache-alias": "www.test" }, body: '"fetched"' });
  rig.origin.configs.set("as-id.test", '"fetched"');
  for (const shop of ["b.test", "as-id.test"]) await rig.get(0, `/api/config?shop=${shop}`);
  await rig.advance(2 * MINUTE);

  assert.equal((await weir(rig, ["restore", file])).code, 0);
  await rig.advance(5 * SECOND);
  for (const isolate of [0, 1, 2])
    for (const name of ["a.test", "www.test", "as-id.test"])
      assert.equal((await rig.get(isolate, `/api/config?shop=${name}`)).text, '"backed up"');
  assert.equal((await rig.get(1, "/page")).tier, "origin");
});

test("a backup that fails leaves no file, and one that lacks a lost value says so", async (t) => {
  const [rig, own] = [await startRig(t, options), scratchFolder(t)];
  await put(rig, "files/large", values["files/large"]);
  await rig.fail({ r2: { mode: "fail" } });
  assert.equal((await weir(rig, ["backup"], { cwd: own })).code, 1);
  assert.deepEqual(readdirSync(own), []);
  await rig.fail({});
  const bucket = await rig.miniflare.getR2Bucket("BLOBS", "isolate-0");
  await bucket.delete((await bucket.list()).objects.map(({ key }) => key));
  const { code, text } = await weir(rig, ["backup", "b"], { cwd: own });
  assert.deepEqual([code, /files\/large is left out/.test(text), existsSync(join(own, "b"))], [1, true, true]);
  assert.match((await weir(rig, ["backup", "b"], { cwd: own })).errors, /exists/);
});

test("10,000 records go out and back within the free plan's day, in less memory than their file takes", async (t) => {
  const [from, to, file] = [
    await startRig(t, { isolates: 1, vars: { PLAN: "paid" } }),
    await startRig(t, { isolates: 1 }),
    join(scratchFolder(t), "b"),
  ];
  for (let start = 0; start < 10_000; start += 1000) {
    const records = Array.from({ length: 1000 }, (_, index) => ({
      id: `s${start + index}.test`,
      value: randomBytes(2000).toString("hex"),
    }));
    assert.equal((await from.admin(0, "POST", "/records/config", { records })).status, 200);
  }
  // 35 MB in all. Without the second limit, new objects get 192 MB more, and V8 may give up on moving them to the 32.
  const node = ["--max-old-space-size=32", "--max-semi-space-size=1"];
  for (const [rig, command] of [
    [from, "backup"],
    [to, "restore"],
  ]) {
    const { code, errors } = await weir(rig, [command, file], { node });
    assert.equal(code, 0, errors);
  }
  assert.ok(statSync(file).size > 40_000_000);
  const summary = (rig) =>
    rig.sql(
      "SELECT count(*), sum(length(body)), group_concat(id || etag || substr(body, 9, 9) ORDER BY id) AS sum FROM records",
    );
  assert.deepEqual(await summary(to), await summary(from));
  assert.equal(
    (await to.get(0, "/api/config?shop=s9999.test")).text,
    (await from.get(0, "/api/config?shop=s9999.test")).text,
  );
});

test("a backup in format 1 restores", async (t) => {
  const rig = await startRig(t, options);
  assert.equal((await weir(rig, ["restore", join(root, "tests/fixtures/backup-1.jsonl")])).code, 0);
  const counts = ["shops", "api_keys", "tokens", "records", "tombstones", "revisions", "usage"].map(
    (table) => `(SELECT count(*) FROM ${table})`,
  );
  assert.deepEqual(Object.values((await rig.sql(`SELECT ${counts}`))[0]), [1, 1, 1, 2, 1, 3, 1]);
  assert.equal((await rig.get(1, "/api/config?shop=www.fern.example")).text, '{"v":2}');
  assert.equal((await rig.admin(1, "GET", `/weir/history/config/${SHOP}?revision=1`)).text, '{"v":1}');
});
