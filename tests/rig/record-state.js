// Puts a release's own bundle through a morning's work, and keeps the state that it leaves. record-release.js runs this.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import { signUrl } from "../../examples/backend.js";
import { parseConfig } from "../../scripts/lib/project.js";
import { migrate } from "./bundle.js";
import { addressOf } from "./cli.js";
import { inTurn } from "./http.js";
import { startPostgres } from "./postgres.js";
import { CONFIG, DAY, MINUTE, SECOND, SHOP, startRig, TOKEN } from "./rig.js";

const vars = { COLLECTIONS: { files: {}, signed: { readers: "signed" } } };
/** The lists whose answers are kept as the release gave them. */
const LISTS = [
  "/weir/history/config/edited.test",
  "/weir/history/config/adopted.test",
  "/weir/history/files/deleted",
  "/weir/tokens",
  "/weir/audit",
];

/** An admin's call that must succeed, or the fixture would silently lack what it was to store. */
async function call(rig, method, path, json, given) {
  const answer = await rig.admin(0, method, path, json, given);
  assert.ok(answer.status < 300, `${method} ${path}: ${answer.text}`);
  return answer.json;
}

/** What every release can store. With `readWithKey`, it is all that the first fixture holds. */
async function storeBasics(rig) {
  const put = (path, body, headers) => call(rig, "PUT", `/records/${path}`, undefined, { body, headers });
  await put("config/pushed.test?version=7", '{"é": 1.50, "ipBlocking": {}}\n', { "x-cache-alias": "custom.example" });
  await put(`signed/secret?shop=${SHOP}`, '"secret"', { "cache-tag": "sale" });
  await put("files/binary", Buffer.from([0, 1, 255]), { "content-type": "image/png" });
  await put("files/large", Buffer.alloc(2 << 20, "weir"), { "content-type": "application/zip" });
  await put("files/deleted?version=3", "1");
  await call(rig, "DELETE", "/records/files/deleted");
  await call(rig, "PATCH", "/shops/pushed.test", { allowedOrigins: ["custom.example"] });
  const [used, spent, revoked] = await inTurn(3, (index) =>
    call(rig, "POST", "/keys", { shop: SHOP, rateLimitPerDay: [100, 1, 100][index] }),
  );
  await call(rig, "DELETE", `/keys/${revoked.publicKey}`);

  await rig.get(0, `${CONFIG}&key=${spent.publicKey}`);
  await rig.get(0, "/api/config?shop=custom.example", { headers: { origin: "https://custom.example" } });
  await rig.get(0, "/api/heartbeat", { method: "POST", json: { shop: SHOP, version: "1.2.0" } });
  for (const path of ["/hot", "/purged"]) await inTurn(3, () => rig.get(0, path));
  await rig.get(0, "/counted");
  await call(rig, "POST", "/invalidate", { urls: ["/purged"] });
  return {
    keys: { used: used.publicKey, spent: spent.publicKey, revoked: revoked.publicKey },
    signedUrl: signUrl("http://shop.test/api/records/signed/secret", used, new Date(rig.now() + DAY)),
  };
}

/** A keyed read, which is in the usage buffer afterwards. */
async function readWithKey(rig, key) {
  await rig.get(0, `${CONFIG}&key=${key}`);
  await rig.advance(MINUTE);
}

/** The records, shops and tokens that 071718b was the first to store. Gives the tokens. */
async function storeHistoryAndTokens(rig) {
  const token = (name, scopes, shops) => call(rig, "POST", "/weir/tokens", { name, scopes, shops });
  const limited = await token("editor", ["read", "write"], ["edited.test"]);
  const unlimited = await token("cms", ["read", "purge"]);
  const revoked = await token("old", ["read"]);
  await call(rig, "DELETE", `/weir/tokens/${revoked.id}`);

  // Five revisions: two pushes, a deletion, a push by the limited token, and a rollback to the second.
  const edited = "/records/config/edited.test";
  await call(rig, "PUT", edited, { v: 1 }, { headers: { "x-cache-alias": "first.example", "cache-tag": "first" } });
  await call(rig, "PUT", edited, { v: 2 });
  await call(rig, "DELETE", edited);
  await call(rig, "PUT", edited, { v: 4 }, { headers: { authorization: `Bearer ${limited.token}` } });
  await call(rig, "POST", "/weir/history/config/edited.test", { revision: 2 });

  // A fetched value that a push replaces becomes a revision by `origin`.
  rig.origin.configs.set("adopted.test", '"fetched"');
  await rig.get(0, "/api/config?shop=adopted.test");
  await call(rig, "PUT", "/records/config/adopted.test", "pushed");

  // A pushed config that is then fetched, and gets an alias from its origin.
  await call(rig, "PUT", "/records/config/aliased.test", "pushed");
  rig.origin.on("/config/aliased.test", { headers: { "x-cache-alias": "given.example" }, body: '"fetched"' });
  await call(rig, "POST", "/invalidate-config", { shop: "aliased.test", mode: "hard" });
  await rig.get(0, "/api/config?shop=aliased.test");

  for (const allowedOrigins of [["once.example"], []])
    await call(rig, "PATCH", "/shops/edited.test", { allowedOrigins });
  await call(rig, "PUT", "/records/plans/pro", { name: "Pro", seats: 5 }, { headers: { "x-cache-alias": "premium" } });
  return { limited: limited.token, unlimited: unlimited.token, revoked: revoked.token };
}

/** What 071718b added to the objects: the Gate's list of pages and share of sites' purges, and the buffer's cookies. */
async function storeObjectRows(rig) {
  rig.origin.on("/brief", { headers: { "cache-control": "max-age=600, stale-if-error=0" }, body: "brief" });
  await inTurn(3, () => rig.get(0, "/brief"));
  rig.origin.on("/edit", { headers: { "cache-group-invalidation": '"news"' }, body: "saved" });
  await rig.get(0, "/edit", { method: "POST" });
  await rig.get(0, "/account", { headers: { cookie: "member=1" } });
}

async function backUp(rig, checkout, file) {
  const env = { ...process.env, WEIR_URL: addressOf(rig), WEIR_TOKEN: TOKEN };
  await promisify(execFile)(process.execPath, [join(checkout, "scripts/weir.js"), "backup", file], { env });
}

/** The release's own Postgres example, running. */
async function startExample(checkout, after) {
  const example = (file) => join(checkout, "examples/postgres", file);
  const postgres = await startPostgres({ after });
  await postgres.runFile(example("schema.sql"));
  const collections = parseConfig(checkout, readFileSync(example("wrangler.toml"), "utf8")).vars.COLLECTIONS;
  return { collections, hyperdrives: { HYPERDRIVE: postgres.url() } };
}

/** The rig expires KV's values by its own clock. Miniflare would do so by the real one. */
async function dropKvExpiry(rig) {
  const kv = await rig.miniflare.getKVNamespace("KV", "isolate-0");
  for (const { name, metadata } of (await kv.list()).keys) {
    await kv.put(name, await kv.get(name, "arrayBuffer"), { metadata });
  }
}

/** Writes the state and the backup into `folder`, and gives the other files to `keep`. */
export async function recordState(checkout, folder, keep) {
  const migrations = readdirSync(join(checkout, "migrations")).length;
  const isFirstRelease = migrations === 1;
  const cleanups = [];
  const after = (cleanup) => cleanups.push(cleanup);
  try {
    const postgres = isFirstRelease ? undefined : await startExample(checkout, after);
    const rig = await startRig(undefined, {
      isolates: 1,
      builds: [join(checkout, "build")],
      persist: true,
      r2: true,
      migrated: false,
      hyperdrives: postgres?.hyperdrives,
      vars: { COLLECTIONS: { ...vars.COLLECTIONS, ...postgres?.collections } },
    });
    after(() => rig.miniflare && rig.stop());
    await migrate(await rig.database(), { until: migrations });

    const facts = { migrations, vars, postgresCollections: postgres?.collections };
    if (!isFirstRelease) {
      // It is never finished. It comes first, since its start retires every cached copy.
      await call(rig, "POST", "/weir/restore", { backup: "0".repeat(64), format: 1 });
      facts.tokens = await storeHistoryAndTokens(rig);
      await storeObjectRows(rig);
    }
    Object.assign(facts, await storeBasics(rig));

    // One keyed read reaches D1, and the second stays in the usage buffer. A backup would flush it.
    await readWithKey(rig, facts.keys.used);
    await rig.cron();
    if (!isFirstRelease) await backUp(rig, checkout, join(folder, "backup.jsonl.gz"));
    await readWithKey(rig, facts.keys.used);

    if (!isFirstRelease) {
      const answers = await inTurn(LISTS.length, async (index) => [LISTS[index], await call(rig, "GET", LISTS[index])]);
      keep("answers.json", Object.fromEntries(answers));
    }
    await dropKvExpiry(rig);
    keep("facts.json", { ...facts, endedAt: rig.now() + SECOND });
    keep("openapi.json.gz", gzipSync((await rig.get(0, "/api/openapi.json")).bytes));
    await rig.stopAndSave(join(folder, "state.tar.gz"));
  } finally {
    for (const cleanup of cleanups.reverse()) await cleanup();
  }
}
