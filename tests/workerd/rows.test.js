// What D1 bills. Every statement in the source is run on tables of two sizes, and its plan is checked.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { root } from "../rig/bundle.js";
import { inTurn } from "../rig/http.js";
import { PASSWORD, startPostgres } from "../rig/postgres.js";
import { CONFIG, DAY, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const ONE_ROW_TABLES = ["purge_state", "sweep", "history_size"];
const vars = (url) => ({
  UNKNOWN_LOOKUPS_PER_MINUTE: 3,
  COLLECTIONS: {
    files: {},
    warm: { origin: `${url}/warm/{id}`, strategy: "write-through" },
    rows: { query: "SELECT $1, clock_timestamp()", upsert: "SELECT $1, $2" },
  },
});
const postgres = await startPostgres({ after });
await postgres.sql(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}'`);

/** Other shops' rows, recent enough that cron has nothing to do to them. */
async function crowd(rig, size) {
  const [now, today] = [rig.now(), Math.floor(rig.now() / DAY)];
  const record = (collection) => `records (collection, id, shop, tags, aliases, etag, content_type, size, pushed,
      cache_version, stamp, purged, checked_at, encoding, body)
    SELECT '${collection}', name, name, json_array('*', 'tag:' || name), '[]', '"e"', 'application/json', 1, 1,
      'v1', 0, 0, ${now}, 'text', '1'`;
  const inserts = [
    ...["config", "warm"].flatMap((collection) => [
      record(collection),
      `names (collection, name, id) SELECT '${collection}', name, name`,
    ]),
    "alias_claims SELECT 'config', name, 'other'",
    "record_tags SELECT 'tag:' || name, 'warm', name",
    `purges SELECT 'tag:other' || name, n, 0, 0, n, ${now}`,
    `tombstones SELECT 'config', 'gone' || name, 1, ${now}, name`,
    `orphans SELECT name, ${now + 1000 * DAY}`,
    "shops (shop) SELECT name",
    `api_keys SELECT NULL, printf('pk_%032x', n), name, 'v1.', 1, 1, '[]', 0, NULL, NULL, 1`,
    `usage SELECT name, ${today}, printf('pk_%032x', n), 1, 0, 1, ${now}`,
    `usage SELECT name, ${today - 1}, '', 1, 0, 1, ${now}`,
    `revisions SELECT NULL, 'config', name, 1, ${now}, NULL, name, '"e"', 'application/json', 1, 1024, 'text', '[]', '[]', '1', 0, NULL, 0, 1`,
    "tokens SELECT NULL, name, name, name, '[]', json_array(name), 0, NULL, NULL, NULL",
    "token_shops SELECT name, name",
    "restores (backup, done, own_revisions, is_finished) SELECT name, 0, 0, 1",
    `erasures SELECT 'redact', name, 0, ${now}, 0`,
    `ledger SELECT name, ${now}`,
    `webhook_deliveries SELECT name, ${now}`,
  ];
  const numbers = `WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < ${size})`;
  for (const insert of inserts)
    await rig.sql(`${numbers} INSERT INTO ${insert} FROM (SELECT n, printf('s%05d.test', n) AS name FROM numbers)`);
  await rig.sql("UPDATE purge_state SET head = ?", size);
  await rig.sql("UPDATE history_size SET counted = ?1, bytes = 1024 * ?1", size);
}

const adminOf =
  (rig) =>
  async (...args) => {
    const { status, text, json } = await rig.admin(0, ...args);
    assert.ok(status < 300, `${args[0]} ${args[1]} gave ${text}`);
    return json;
  };

async function useHistoryAndTokens(rig, admin) {
  const { id, token } = await admin("POST", "/weir/tokens", {
    name: "a",
    scopes: ["read", "write", "purge", "stats"],
    shops: [SHOP],
  });
  const limited = (method, path, json) => admin(method, path, json, { headers: { authorization: `Bearer ${token}` } });
  await limited("POST", "/weir/history/files/f", { revision: 1 });
  await limited("PUT", "/records/files/f?keepLabels=true", 3);
  await limited("POST", "/invalidate", { records: ["files/f"] });
  for (const path of ["/weir/history/files/f", "/records/files", "/shops"]) await limited("GET", path);
  for (const path of ["/weir/tokens?", "/weir/audit?", "/shops?search=none&"]) await admin("GET", `${path}limit=10`);
  await admin("DELETE", `/weir/tokens/${id}`);
  await rig.sql("UPDATE history_size SET bytes = (100 << 20) + 5000");
  await admin("PUT", `/records/config/${SHOP}`, 1);
}

async function useLayers(rig, admin) {
  await admin("PUT", "/weir/layers/config/defaults", { a: 1 });
  await admin("POST", "/weir/layer-history/config/defaults", { revision: 1 });
  await admin("POST", "/weir/preview/config", { layers: [{ name: "defaults", value: {} }] });
  for (const path of ["/weir/layers/config", "/weir/changes/config?since=0", "/shops?limit=10"])
    await admin("GET", path);
  await rig.fail({ "d1.batch": { mode: "fail", match: "layers_version", message: "no such table: layers", times: 1 } });
  await admin("GET", "/weir/layers/config/defaults");
  await rig.advance(5 * SECOND);
}

/** One config that its origin lacks for good, and one that comes back. */
async function loseConfigs(rig, admin) {
  const shops = ["gone.test", "back.test"];
  async function readAll() {
    await admin("POST", "/invalidate", { shops, mode: "expire" });
    for (const shop of shops) await rig.get(0, `/api/config?shop=${shop}`);
  }
  for (const shop of shops) rig.origin.configs.set(shop, 1);
  await readAll();
  for (const shop of shops) rig.origin.configs.delete(shop);
  await readAll();
  rig.origin.configs.set("back.test", 1);
  await readAll();
  await rig.advance(11 * MINUTE);
  await rig.cron();
}

async function backUpAndRestore(rig) {
  const admin = adminOf(rig);
  const backup = "0".repeat(64);
  await admin("POST", "/weir/restore", { backup, format: 1 }).catch(() => {});
  let { done } = await admin("POST", "/weir/restore", { backup, format: 1, merge: true });
  for (const part of (await admin("POST", "/weir/backup")).parts) {
    const rows = (await admin("GET", `/weir/backup/${part}`)).rows
      .slice(0, 3)
      .map((row) => ({ ...row, ...(row.id && { id: `new-${row.id}` }) }));
    ({ done } = await admin("POST", `/weir/restore/${part}`, { backup, done, rows }));
  }
  await rig.get(0, "/api/records/files/awaited");
  await admin("GET", "/weir/backup/records?after=end/0");

  // A config that has been fetched since, a record that is lacking, and a value that R2 has lost.
  rig.origin.fault = undefined;
  rig.origin.configs.set("adopted.test", 1);
  await rig.get(0, "/api/config?shop=adopted.test");
  await admin("PUT", "/records/files/lost", undefined, { body: Buffer.alloc(2 << 20) });
  const [lost] = await rig.sql("SELECT * FROM records WHERE id = 'lost'");
  await (await rig.miniflare.getR2Bucket("BLOBS", "isolate-0")).delete(lost.body);
  const config = (id) => ({ ...lost, collection: "config", id, encoding: "text", etag: '"other"', pushed_at: 0 });
  const rows = [config("adopted.test"), config("lacking.test"), { ...lost, body: "values/mended" }];
  ({ done } = await admin("POST", "/weir/restore/records", { backup, done, rows }));
  // Only a restore that is no merge compares versions with the records.
  await rig.sql("UPDATE restores SET is_merge = 0 WHERE backup = ?", backup);
  const versions = [{ collection: "files", id: "lost", version: 1, at: 0 }];
  ({ done } = await admin("POST", "/weir/restore/versions", { backup, done, rows: versions }));
  await admin("POST", "/weir/restore/finish", { backup, done });
}

async function useEverything(rig) {
  const admin = adminOf(rig);
  const labels = { "content-type": "application/json", "cache-groups": "sale", "x-cache-alias": "slug" };
  for (const id of ["a", "b"])
    rig.origin.on(`/warm/${id}`, { headers: { ...labels, "x-cache-shop": SHOP }, body: "1" });
  const { publicKey } = await admin("POST", "/keys", { shop: SHOP });
  const reads = [`${CONFIG}&key=${publicKey}`, "/api/records/warm/a", "/api/records/warm/b", "/api/health", "/page"];
  for (const path of reads) await rig.get(0, path);
  await rig.get(0, "/api/heartbeat", { method: "POST", json: { shop: SHOP, notes: "x".repeat(2000) } });
  await rig.admin(0, "GET", `/weir/shops/${SHOP}`);
  await inTurn(5, (index) => rig.get(0, `/api/config?shop=unknown${index}.test`));
  await rig.advance(6 * MINUTE);
  await rig.get(0, CONFIG);
  await rig.fail({ "d1.batch": { mode: "fail", match: "alias_claims", message: "no such table", times: 1 } });
  await rig.get(0, "/api/records/files/none");

  const record = { id: "f", value: 1, shop: SHOP, aliases: ["g"], tags: ["sale"], version: 1 };
  const exported = { id: "idle.test", value: 1, aliases: ["www.idle.test"], pushed: false };
  for (const value of [1, 1, 2])
    await admin("POST", "/records/files", { records: [{ ...record, value, version: value }] });
  await admin("POST", "/records/config", { records: [exported] });
  await inTurn(2, (fill) => admin("PUT", "/records/files/big", undefined, { body: Buffer.alloc(2 << 20, fill) }));
  await admin("PUT", "/records/rows/a?version=1", 1);
  await admin("DELETE", "/records/files/f");
  await admin("PATCH", `/shops/${SHOP}`, { allowedOrigins: ["*"] });
  await admin("PATCH", `/keys/${publicKey}`, { rateLimitPerDay: 5 });
  for (const purge of [{ tags: ["sale"] }, { shops: [SHOP] }, { records: ["warm/slug"] }, { all: true, mode: "soft" }])
    await admin("POST", "/invalidate", purge);
  await rig.advance(MINUTE);
  await rig.cron();
  const lists = ["/records/config?", "/records/config?values=false&", "/shops?", "/keys?", `/keys?shop=${SHOP}&`];
  for (const filter of [
    "",
    `shop=${SHOP}&`,
    `key=${publicKey}&`,
    `shop=${SHOP}&key=${publicKey}&`,
    "after=21929/s00900.test/&",
  ])
    lists.push(`/usage?${filter}`);
  for (const list of lists) await admin("GET", `${list}limit=10`);
  for (const path of ["/cache/stats", `/cache/explain?shop=${SHOP}`]) await admin("GET", path);

  rig.origin.on("/config/elsewhere.test", { status: 404, body: "error code: 1042" });
  rig.origin.on("/config/cached.test", { headers: { "cf-cache-status": "HIT", age: "1" }, body: "1" });
  for (const shop of ["elsewhere.test", "cached.test"]) await admin("GET", `/cache/explain?shop=${shop}`);
  await admin("POST", "/weir/selftest");

  await useHistoryAndTokens(rig, admin);
  await useLayers(rig, admin);
  await loseConfigs(rig, admin);
  await admin("POST", "/weir/pause", { paused: false });

  await rig.advance(2 * HOUR);
  // An isolate that starts from KV has its copy's tags looked up.
  await rig.get(1, CONFIG);
  await admin("DELETE", `/keys/${publicKey}`);
  const payload = { shop_domain: SHOP, myshopify_domain: SHOP };
  await deliver(rig, "app/uninstalled", payload, { "x-shopify-webhook-id": "a" });
  await admin("DELETE", `/shops/${SHOP}`);
  await deliver(rig, "shop/redact", payload, { "x-shopify-webhook-id": "b" });
}

/** What only time, a spent quota or a new secret brings about. */
async function ageEverything(rig) {
  await rig.sql("UPDATE records SET checked_at = 0 WHERE id = 'idle.test'");
  await rig.sql("UPDATE purges SET at = 0 WHERE seq <= 10");
  await rig.sql("UPDATE sweep SET day = 0, after_collection = NULL, after_id = NULL");
  await rig.cron();
  await rig.sql("UPDATE sweep SET after_collection = 'warm', after_id = 'z'");
  await rig.cron();

  await rig.get(0, "/api/records/warm/a");
  rig.origin.fault = "fail";
  await rig.fail({ "meter.Report": { mode: "fail", times: 1 } });
  await rig.advance(8 * DAY, { busy: true });
  await rig.get(0, "/api/records/warm/a");
  const stats = [[Math.floor(rig.now() / DAY), "quota.d1RowsWritten", 90_000]];
  const meters = await rig.miniflare.getDurableObjectNamespace("METER", "isolate-0");
  const body = JSON.stringify({ Report: { reporter: "others", number: 1, tally: { lines: [], stats } } });
  await meters.get(meters.idFromName("usage")).fetch("http://object/", { method: "POST", body });
  await rig.advance(21 * SECOND);
  await rig.cron();
}

async function run(t, size) {
  const rig = await startRig(t, {
    isolates: 2,
    r2: true,
    hyperdrives: { HYPERDRIVE: postgres.url() },
    persist: true,
    vars,
  });
  await rig.admin(0, "POST", "/keys", { shop: "old.test" });
  const rotated = { KEY_ENCRYPTION_SECRET: "new", KEY_ENCRYPTION_SECRET_PREVIOUS: "sealing-secret" };
  await rig.sql("DELETE FROM purges");
  await crowd(rig, size);
  await rig.restart((url) => ({ ...vars(url), ...rotated }));
  const statements = await rig.statementsOf(async () => {
    await rig.admin(0, "POST", "/reencrypt-keys");
    await useEverything(rig);
    await ageEverything(rig);
    await rig.advance(DAY, { busy: true });
    await backUpAndRestore(rig);
  });
  const mostRead = new Map();
  for (const { sql, read } of statements) mostRead.set(sql, Math.max(read, mostRead.get(sql) ?? 0));
  return { rig, statements, mostRead };
}

const squeezed = (sql) => sql.replaceAll(/\s+/g, " ").trim();

/** The SQL in the source, cut where other text is put in. The objects' own and Postgres's are not D1's. */
function fragmentsInSource() {
  const files = readdirSync(join(root, "src"), { recursive: true });
  return files
    .filter((file) => file.endsWith(".rs") && !file.startsWith("cloudflare") && !file.includes("postgres"))
    .flatMap((file) => {
      const code = readFileSync(join(root, "src", file), "utf8")
        .split("#[cfg(test)]")[0]
        .replaceAll(/^\s*\/\/.*/gm, "");
      return code.split('"').filter((text) => /\b(SELECT|INSERT|UPDATE|DELETE FROM) /.test(text));
    })
    .flatMap((literal) => literal.split(/\{\w*\}/).map(squeezed));
}

test("every statement goes by an index, and reads no more rows when the tables are ten times larger", async (t) => {
  const [small, large] = [await run(t, 2100), await run(t, 21_000)];
  const ran = [...large.mostRead.keys()].map(squeezed);
  const fragments = fragmentsInSource();
  assert.ok(fragments.length > 80);
  assert.deepEqual(
    fragments.filter((fragment) => !ran.some((sql) => sql.includes(fragment))),
    [],
    "these never ran",
  );

  const grown = [...large.mostRead]
    .map(([sql, read]) => ({ sql: squeezed(sql), from: small.mostRead.get(sql), to: read }))
    .filter(({ from, to }) => !(to <= from + 10));
  assert.deepEqual(grown, []);

  const tables = Object.keys(await small.rig.tables()).filter((name) => !ONE_ROW_TABLES.includes(name));
  const scans = [];
  for (const { sql, params } of new Map(large.statements.map((each) => [each.sql, each])).values()) {
    const aliases = [...sql.matchAll(/(\w+) AS (\w+)/g)].filter(([, table]) => tables.includes(table));
    const names = [...tables, ...aliases.map(([, , alias]) => alias)];
    for (const { detail } of await large.rig.sql(`EXPLAIN QUERY PLAN ${sql}`, ...params)) {
      const [, way, name] = /^(SCAN|SEARCH) (\w+)/.exec(detail) ?? [];
      if (names.includes(name) && (way === "SCAN" || detail.includes("AUTOMATIC"))) scans.push([detail, squeezed(sql)]);
    }
  }
  assert.deepEqual(scans, []);
});

test("pushing 1,000 unchanged configs reads a few rows and writes one for each", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const records = Array.from({ length: 1000 }, (_, index) => ({ id: `s${index}.test`, value: { index } }));
  await rig.admin(0, "POST", "/records/config", { records });
  await rig.calls();
  const { json } = await rig.admin(0, "POST", "/records/config", { records });
  assert.deepEqual(new Set(json.records.map(({ result }) => result)), new Set(["unchanged"]));
  const calls = await rig.calls();
  assert.ok(calls["d1.rowsRead"] < 10_000, `${calls["d1.rowsRead"]} rows were read`);
  assert.equal(calls["d1.rowsWritten"], 1000);
});
