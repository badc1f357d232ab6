import assert from "node:assert/strict";
import { after, test } from "node:test";
import { inTurn, times } from "../rig/http.js";
import { CONFIG, DAY, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const vars = { COLLECTIONS: { files: {} }, HISTORY_REVISIONS: 4 };
const shared = await startRig({ after }, { isolates: 2, r2: true, vars });

function on(rig, record) {
  const path = `/weir/history/${record}`;
  const list = async () => (await rig.admin(1, "GET", path)).json.revisions;
  return {
    list,
    put: (value, query = "", headers) => rig.admin(0, "PUT", `/records/${record}${query}`, value, { headers }),
    remove: () => rig.admin(0, "DELETE", `/records/${record}`),
    value: (revision) => rig.admin(1, "GET", `${path}?revision=${revision}`),
    restore: (revision, headers) => rig.admin(0, "POST", path, { revision }, { headers }),
    /** Such as "2 admin 7", newest first. */
    summary: async () =>
      Promise.all(
        (await list()).map(async ({ revision, by, deleted }) => {
          const value = deleted ? "deleted" : (await rig.admin(1, "GET", `${path}?revision=${revision}`)).text;
          return `${revision} ${by} ${value}`;
        }),
      ),
  };
}

const countedBytesAreTrue = async (rig) =>
  assert.deepEqual(
    await rig.sql("SELECT bytes FROM history_size"),
    await rig.sql("SELECT coalesce(sum(bytes), 0) AS bytes FROM revisions"),
  );

test("each change keeps a revision with its author, and an unchanged push keeps none", async () => {
  const record = on(shared, "files/a/b");
  const { token } = (await shared.admin(0, "POST", "/weir/tokens", { name: "CI", scopes: ["write"] })).json;
  const { etag } = (await record.put(1)).json;
  await record.put(1);
  await record.put(2, "", { authorization: `Bearer ${token}` });
  await inTurn(2, record.remove);
  assert.deepEqual(await record.summary(), ["3 admin deleted", "2 CI 2", "1 admin 1"]);
  const [deletion, , { at, ...first }] = await record.list();
  assert.deepEqual(first, {
    revision: 1,
    by: "admin",
    etag,
    size: 1,
    deleted: false,
    current: false,
    restorable: true,
  });
  assert.ok(Math.abs(Date.parse(at) - shared.now()) < MINUTE && deletion.at >= at);
  assert.deepEqual([(await record.value(3)).status, (await record.value(9)).status], [404, 404]);
  assert.deepEqual([(await record.restore(3)).json.code, (await record.restore(9)).status], ["not-restorable", 404]);

  await record.restore(1);
  await record.put(5);
  assert.deepEqual(await record.summary(), ["5 admin 5", "4 admin 1", "3 admin deleted", "2 CI 2"]);
  assert.equal((await record.value(1)).status, 404);
  await countedBytesAreTrue(shared);
});

test("a rollback holds everywhere in 5 s with its labels, honours If-Match and never lowers the version", async () => {
  const record = on(shared, "config/back.test");
  const good = '{ "a": 1.50, "ipBlocking": {} }\n';
  const labels = { "x-cache-alias": "www.back.test, lost.test", "cache-groups": '"sale"' };
  await shared.admin(0, "PUT", "/records/config/back.test?version=1", undefined, { body: good, headers: labels });
  const { etag } = (await record.put("bad", "?version=5")).json;
  await on(shared, "config/other.test").put(1, "", { "x-cache-alias": "lost.test" });
  assert.equal((await shared.get(1, "/api/config?shop=back.test")).text, '"bad"');

  assert.equal((await record.restore(1, { "if-match": '"other"' })).status, 412);
  const restored = await record.restore(1, { "if-match": etag });
  assert.deepEqual([restored.status, restored.json.result], [200, "updated"]);
  assert.match(restored.json.warnings.join(), /"lost.test" is another record's now/);
  await shared.advance(5 * SECOND);
  assert.equal((await shared.admin(1, "GET", "/records/config/www.back.test")).text, good);
  assert.doesNotMatch((await shared.get(1, "/api/config?shop=back.test")).text, /ipBlocking|bad/);
  assert.equal((await shared.get(1, "/api/weir/history/config/back.test?revision=1")).status, 401);

  const listed = async () =>
    (await shared.admin(0, "GET", "/records/config")).json.records.find(({ id }) => id === "back.test");
  assert.deepEqual([(await listed()).version, (await listed()).tags], [5, ["sale"]]);
  assert.equal((await record.put("bad", "?version=5")).status, 409);
  await record.remove();
  await record.restore(3);
  assert.equal((await listed()).version, 5);
});

test("a value that no revision holds becomes one when it is replaced, and an origin erases none", async () => {
  const legacy = on(shared, "files/legacy");
  await legacy.put(1);
  await shared.sql("UPDATE records SET revision = NULL, revised_at = NULL, revised_by = NULL WHERE id = 'legacy'");
  await legacy.put(1);
  assert.deepEqual(await legacy.list(), []);
  await legacy.put(2);
  assert.deepEqual(await legacy.summary(), ["2 admin 2", "1 null 1"]);

  const config = on(shared, `config/${SHOP}`);
  await shared.get(0, CONFIG);
  await config.put(2);
  await shared.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  assert.equal((await shared.get(0, CONFIG)).text, '{"v":1}');
  assert.deepEqual(await config.summary(), ["2 admin 2", '1 origin {"v":1}']);
  await config.put(4);
  assert.deepEqual((await config.summary()).slice(0, 2), ["4 admin 4", '3 origin {"v":1}']);
  await countedBytesAreTrue(shared);
});

test("racing pushes each keep their own revision", async () => {
  const record = on(shared, "files/raced");
  await times(4, (value) => shared.admin(value % 2, "PUT", "/records/files/raced", value));
  const summary = await record.summary();
  assert.deepEqual(summary.map((line) => line[0]).join(""), "4321");
  assert.deepEqual(summary.map((line) => line.at(-1)).toSorted(), ["0", "1", "2", "3"]);
});

test("a value in R2 is listed as not restorable, and pushing it again mends a lost object", async () => {
  const record = on(shared, "files/large");
  const body = Buffer.alloc(2 << 20, 7);
  const push = async () => (await shared.admin(0, "PUT", "/records/files/large", undefined, { body })).json.result;
  assert.deepEqual([await push(), await push()], ["created", "unchanged"]);
  const bucket = await shared.miniflare.getR2Bucket("BLOBS", "isolate-0");
  await bucket.delete((await bucket.list()).objects.map(({ key }) => key));
  assert.equal((await shared.get(1, "/api/records/files/large")).status, 503);
  assert.equal(await push(), "updated");
  await shared.advance(5 * SECOND);
  assert.ok((await shared.get(1, "/api/records/files/large")).bytes.equals(body));

  await record.put(1);
  const [, large] = await record.list();
  assert.deepEqual([large.size, large.restorable], [2 << 20, false]);
  assert.match((await record.restore(large.revision)).json.detail, /was in R2/);
});

test("keepLabels keeps the labels that a push does not give", async () => {
  const record = on(shared, "files/labelled");
  const labels = async () => {
    const { shop, tags, aliases } = (await shared.admin(0, "GET", "/records/files?after=la&limit=1")).json.records[0];
    return [shop, ...tags, ...aliases];
  };
  await record.put(1, "?shop=a.test", { "cache-tag": "sale", "x-cache-alias": "slug" });
  await record.put(2, "?keepLabels=true");
  assert.deepEqual(await labels(), ["a.test", "sale", "slug"]);
  await record.put(2, "?keepLabels=true", { "cache-tag": "" });
  assert.deepEqual(await labels(), ["a.test", "slug"]);
});

for (const [name, erase] of Object.entries({
  deleting: (rig) => rig.admin(0, "DELETE", `/shops/${SHOP}`),
  redacting: (rig) => deliver(rig, "shop/redact", { shop_domain: SHOP }),
})) {
  test(`${name} a shop erases its history, and no other's`, async (t) => {
    const rig = await startRig(t, { isolates: 2, vars });
    const [config, gone, adopted, other] = [`config/${SHOP}`, "files/gone", "files/adopted", "files/other"].map(
      (record) => on(rig, record),
    );
    await inTurn(2, (value) => config.put(`secret ${value}`));
    await gone.put("secret with no shop");
    await gone.put("secret", `?shop=${SHOP}`);
    await gone.remove();
    await adopted.put("secret");
    await adopted.put("secret too", `?shop=${SHOP}`);
    await inTurn(2, (value) => other.put(value, "?shop=other.test"));
    await erase(rig);
    assert.doesNotMatch(JSON.stringify(await rig.tables()), /secret/);
    assert.deepEqual([await config.list(), await gone.list(), (await other.list()).length], [[], [], 2]);
    await countedBytesAreTrue(rig);
  });
}

test("history costs the row writes that the docs state, and none when it is off", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true, vars });
  let value = 0;
  const rowsOfBatch = async (length) => {
    await rig.calls();
    const records = Array.from({ length }, (_, id) => ({ id, shop: SHOP, value: value++ }));
    await rig.admin(0, "POST", "/records/files", { records });
    return (await rig.calls())["d1.rowsWritten"];
  };
  const steady = async () => (await inTurn(7, () => rowsOfBatch(10))).at(-1);
  const withHistory = await steady();
  await rig.restart({ ...vars, HISTORY_REVISIONS: 0 });
  const extra = withHistory - (await steady());
  assert.ok(extra > 0 && extra <= 4 * 10 + 2, `${extra} more rows`);
  assert.deepEqual(await on(rig, "files/0").list(), []);
  await rig.advance(DAY);
  await rig.cron();
  assert.deepEqual(await rig.sql("SELECT * FROM revisions"), []);
  await countedBytesAreTrue(rig);
});

test("lowering HISTORY_REVISIONS has cron delete the revisions beyond it, but a bad value does not", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true, vars: { ...vars, HISTORY_REVISIONS: 30 } });
  const [kept, deleted] = [on(rig, "files/kept"), on(rig, "files/deleted")];
  await inTurn(25, (value) => kept.put(value));
  await inTurn(5, (value) => deleted.put(value));
  await deleted.remove();
  const afterCron = async (HISTORY_REVISIONS) => {
    await rig.restart({ ...vars, HISTORY_REVISIONS });
    await rig.cron();
    await countedBytesAreTrue(rig);
    return (await rig.sql("SELECT count(*) AS count FROM revisions"))[0].count;
  };
  assert.deepEqual([await afterCron("3O"), await afterCron(3), await afterCron(30)], [30, 5, 5]);
  assert.deepEqual(await kept.summary(), ["25 admin 24", "24 admin 23", "23 admin 22"]);
  assert.deepEqual(await deleted.summary(), ["6 admin deleted", "5 admin 4", "4 admin 3"]);
});
