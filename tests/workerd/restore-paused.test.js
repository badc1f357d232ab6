// A restore that is cut, by a fault or by the day's quota, and what happens until it goes on.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { backUp, RELEASED_ORDER, restoreUpTo } from "../rig/backups.js";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { DAY, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";
import { scratchFolder } from "../tooling/processes.js";

const options = { isolates: 2, vars: { CONFIG_ORIGIN_URL: undefined, COLLECTIONS: { files: {} } } };
const folder = scratchFolder({ after });
const put = (rig, record, value, headers) => rig.admin(0, "PUT", `/records/${record}`, value, { headers });
const config = async (rig, shop) => {
  const { status, text } = await rig.get(1, `/api/config?shop=${shop}`);
  return status === 200 ? text : status;
};
async function valuesOf(rig, record) {
  const path = `/weir/history/${record}`;
  const value = async ({ revision }) => (await rig.admin(0, "GET", `${path}?revision=${revision}`)).json;
  return Promise.all((await rig.admin(0, "GET", path)).json.revisions.map(value));
}

const source = await startRig({ after }, options);
for (const shop of [SHOP, "a.test", "b.test"])
  for (const version of [1, 2, 3]) await put(source, `config/${shop}?version=${version}`, `${shop} ${version}`);
await put(source, "files/adopted", "fern's, before it had a shop");
await put(source, `files/adopted?shop=${SHOP}`, "fern's");
await put(source, "files/of-b?shop=b.test", "b's");
await put(source, "files/gone?shop=b.test&version=5", "deleted");
await source.admin(0, "DELETE", "/records/files/gone");
await source.admin(0, "PATCH", `/shops/${SHOP}`, { allowedOrigins: ["*"] });
const keys = await inTurn(
  2,
  async (index) => (await source.admin(0, "POST", "/keys", { shop: [SHOP, "a.test"][index] })).json,
);
const limitedTo = { name: "app", scopes: ["write"], shops: [SHOP, "a.test"] };
const { token } = (await source.admin(0, "POST", "/weir/tokens", limitedTo)).json;
await source.get(0, `/api/config?shop=${SHOP}&key=${keys[0].publicKey}`);
const old = await backUp(source, { order: RELEASED_ORDER });
const FILE = await old.save(join(folder, "released-order.jsonl"));

/** Each begins a restore, stops it before `part`, and gives the function that finishes it. */
const senders = {
  "today's command": async (rig, part) => {
    const match = { keys: "INTO api_keys", records: "INSERT INTO records", versions: "INTO tombstones" }[part];
    await rig.fail({ "d1.batch": { mode: "fail", match, message: "cannot store" } });
    const stopped = await weir(rig, ["restore", FILE]);
    assert.match(stopped.errors, /not back yet get 503/);
    await rig.fail({});
    return async () => {
      const { code, text, errors } = await weir(rig, ["restore", FILE]);
      assert.equal(code, 0, errors);
      return text;
    };
  },
  "the released command": (rig, part) => restoreUpTo(rig, old.lines, part),
};

for (const [sender, pauseBefore] of Object.entries(senders)) {
  test(`${sender}: what is not back yet is 503 and never 404 or 401, and health says why`, async (t) => {
    const rig = await startRig(t, options);
    const keyed = `a.test&key=${keys[1].publicKey}`;
    assert.deepEqual([await config(rig, "a.test"), await config(rig, keyed)], [404, 401]);
    const finish = await pauseBefore(rig, "keys");
    await rig.advance(5 * SECOND);
    const byToken = await put(rig, "config/a.test", 1, { authorization: `Bearer ${token}` });
    assert.deepEqual(
      [await config(rig, "a.test"), await config(rig, keyed), byToken.json.code],
      [503, 503, "restoring"],
    );
    assert.match((await rig.get(1, "/api/health")).json.problems[0].detail, /restore is unfinished/);
    await finish();
    await rig.advance(5 * SECOND);
    assert.deepEqual(
      [await config(rig, keyed), await config(rig, "unknown.test"), (await rig.get(1, "/api/health")).json.ok],
      ['"a.test 3"', 404, true],
    );
  });

  test(`${sender}: a shop that is redacted in the pause does not come back, nor is it named`, async (t) => {
    const rig = await startRig(t, options);
    const finish = await pauseBefore(rig, "keys");
    await deliver(rig, "shop/redact", { shop_domain: SHOP });
    assert.equal(await config(rig, SHOP), 404);
    const said = await finish();
    const { purges, revisions, ...tables } = await rig.tables();
    assert.doesNotMatch(JSON.stringify([tables, said]), /fern/);
    // Only today's command tells which shop a revision without one came to belong to.
    assert.doesNotMatch(revisions, said ? /fern/ : /fern\.myshopify/);
    assert.deepEqual([await config(rig, SHOP), await config(rig, "a.test")], [404, '"a.test 3"']);
    if (said) assert.match(said, /Skipped in records: 2 rows: its shop has been redacted/);
  });

  test(`${sender}: a push in the pause stays, above the backup's whole history`, async (t) => {
    const rig = await startRig(t, options);
    const finish = await pauseBefore(rig, "records");
    for (const value of ["first in the pause", "second"]) await put(rig, "config/a.test", value);
    const numbers = async () => (await rig.admin(0, "GET", "/weir/history/config/a.test")).json.revisions.slice(0, 2);
    const before = await numbers();
    await finish();
    assert.deepEqual(await numbers(), before);
    await put(rig, "config/a.test", "third");
    assert.deepEqual(await valuesOf(rig, "config/a.test"), [
      ...["third", "second", "first in the pause"],
      ...[3, 2, 1].map((version) => `a.test ${version}`),
    ]);
    assert.equal((await put(rig, "config/a.test?version=2", "a late retry")).status, 409);
  });

  test(`${sender}: a late retry in the pause does not beat the backup's version, and a condition waits`, async (t) => {
    const rig = await startRig(t, options);
    const finish = await pauseBefore(rig, "records");
    assert.equal((await put(rig, "config/a.test", 1, { "if-none-match": "*" })).json.code, "restoring");
    assert.equal((await rig.admin(0, "DELETE", "/records/config/a.test?version=2")).json.code, "restoring");
    for (const shop of ["a.test", SHOP]) await put(rig, `config/${shop}?version=2`, "a late retry");
    await put(rig, `config/${SHOP}`, "a mend by hand");
    await put(rig, "config/b.test", "b.test 3");
    await put(rig, "files/gone?version=4", "a late retry");
    const said = await finish();
    assert.deepEqual(await valuesOf(rig, "config/a.test"), ["a.test 3", "a late retry", "a.test 2", "a.test 1"]);
    assert.equal((await valuesOf(rig, `config/${SHOP}`))[0], "a mend by hand");
    for (const shop of ["a.test", "b.test", SHOP])
      assert.equal((await put(rig, `config/${shop}?version=3`, 0)).status, 409, shop);
    if (said) assert.match(said, /a.test: a lower version had been pushed.*files\/gone has been pushed here/s);
  });

  test(`${sender}: a deleted id stays out of other shops' reach until its tombstone is back`, async (t) => {
    const rig = await startRig(t, options);
    const finish = await pauseBefore(rig, "versions");
    const taking = async () =>
      (await put(rig, "files/gone?shop=a.test", 1, { authorization: `Bearer ${token}` })).status;
    const inPause = await taking();
    await finish();
    assert.ok([403, 503].includes(inPause));
    assert.equal(await taking(), 403);
  });

  test(`${sender}: deletions and an uninstall in the pause hold, and no token takes a name that is on its way`, async (t) => {
    const rig = await startRig(t, options);
    const finish = await pauseBefore(rig, "keys");
    const created = await rig.admin(0, "POST", "/weir/tokens", { ...limitedTo, name: "new" });
    const taking = () => put(rig, "files/of-b?shop=a.test", "a's", { authorization: `Bearer ${created.json.token}` });
    assert.equal((await taking()).status, 503);
    await rig.admin(0, "DELETE", "/records/config/a.test");
    await rig.admin(0, "DELETE", "/shops/b.test");
    await deliver(rig, "app/uninstalled", { myshopify_domain: SHOP });
    await finish();
    await rig.advance(5 * SECOND);
    assert.deepEqual(
      await inTurn(4, (index) => config(rig, ["a.test", "b.test", `${SHOP}&key=${keys[0].publicKey}`, SHOP][index])),
      [404, 404, 401, `"${SHOP} 3"`],
    );
    assert.deepEqual(
      [(await valuesOf(rig, "config/a.test"))[0], await valuesOf(rig, "config/b.test")],
      ["a.test 3", []],
    );
    assert.equal((await taking()).status, 403);
  });
}

test("a restore that the released command left in its history goes on in today's order", async (t) => {
  const rig = await startRig(t, options);
  const { sha256 } = JSON.parse(readFileSync(FILE, "utf8").trimEnd().split("\n").at(-1));
  await restoreUpTo(rig, old.lines, "records", sha256);
  const { code, json } = await weir(rig, ["restore", FILE, "--json"]);
  assert.deepEqual([code, json.skipped], [0, []]);
  assert.deepEqual(await valuesOf(rig, "config/a.test"), ["a.test 3", "a.test 2", "a.test 1"]);
});

test("a restore that is given up leaves unknown names 404, and can be taken up again", async (t) => {
  const rig = await startRig(t, options);
  const finish = await senders["today's command"](rig, "records");
  const abandoned = async () => (await weir(rig, ["restore", "--abandon", "--json"])).json.abandoned;
  assert.deepEqual([await abandoned(), await abandoned(), await config(rig, "a.test")], [true, false, 404]);
  await finish();
  await rig.advance(5 * SECOND);
  assert.equal(await config(rig, "a.test"), '"a.test 3"');
});

test("a backup in the pause replaces no file and says that it is incomplete, and reads in it cost D1 little", async (t) => {
  const rig = await startRig(t, options);
  await senders["today's command"](rig, "records");
  const [before, other] = [readFileSync(FILE), join(scratchFolder(t), "other")];
  const [forced, incomplete] = [await weir(rig, ["backup", FILE, "--force"]), await weir(rig, ["backup", other])];
  assert.deepEqual([forced.code, readFileSync(FILE).equals(before), incomplete.code], [1, true, 1]);
  assert.match(incomplete.text, /Incomplete: a restore is unfinished/);

  const statements = await rig.statementsOf(async () =>
    assert.deepEqual(new Set(await inTurn(80, () => config(rig, "a.test"))), new Set([503])),
  );
  assert.equal(statements.filter(({ sql }) => sql.includes("FROM records WHERE")).length, 1);
});

test("a merge after a restore was given up looks at every row again", async (t) => {
  const rig = await startRig(t, options);
  await senders["today's command"](rig, "versions");
  await weir(rig, ["restore", "--abandon"]);
  await rig.admin(0, "DELETE", "/records/files/of-b");
  assert.equal((await weir(rig, ["restore", FILE, "--merge", "--json"])).json.added.records, 1);
  assert.equal((await rig.get(0, "/api/records/files/of-b")).json, "b's");
});

test("2,000 configs with 16 revisions each are served on the first free day, with room left for a rollback", async (t) => {
  const from = await startRig(t, { isolates: 1, vars: { ...options.vars, PLAN: "paid" } });
  for (let push = 0; push < 32; push++) {
    const records = Array.from({ length: 1000 }, (_, index) => ({
      id: `s${(push % 2) * 1000 + index}.test`,
      value: push >> 1,
    }));
    // A new day for each, since the rig holds any plan to the free one's row writes.
    if (push % 4 === 0) await from.advance(DAY);
    assert.equal((await from.admin(0, "POST", "/records/config", { records })).status, 200);
  }
  const file = await (await backUp(from, { order: RELEASED_ORDER })).save(join(folder, "fleet.jsonl"));

  const rig = await startRig(t, options);
  const first = await weir(rig, ["restore", file]);
  assert.deepEqual(
    [first.code, /storefronts are served.*quota is reset at/s.test(first.errors)],
    [1, true],
    first.errors,
  );
  await rig.advance(MINUTE);
  assert.deepEqual(await rig.sql("SELECT count(*) AS back FROM records WHERE body = '15'"), [{ back: 2000 }]);
  assert.deepEqual([await config(rig, "s1999.test"), await config(rig, "unknown.test")], ["15", 404]);
  const health = (await rig.get(1, "/api/health")).json;
  assert.deepEqual([health.ok, /restore is unfinished/.test(JSON.stringify(health.notes))], [true, true]);
  const early = await weir(rig, ["rollback", "s1999.test"]);
  assert.deepEqual([early.code, /restore is unfinished/.test(early.errors)], [1, true], "its revision 15 is not back");
  assert.equal((await put(rig, "config/s0.test", "bad")).status, 200);
  assert.equal((await weir(rig, ["rollback", "s0.test"])).code, 0);
  assert.equal((await rig.admin(0, "GET", "/cache/stats")).json.stats.shedding.d1, false);

  await rig.advance(DAY);
  const second = await weir(rig, ["restore", file, "--json"]);
  assert.deepEqual([second.code, second.json.skipped], [0, []], second.errors);
  const backedUp = Array.from({ length: 16 }, (_, index) => 15 - index);
  assert.deepEqual(await valuesOf(rig, "config/s0.test"), [15, "bad", ...backedUp]);
  assert.deepEqual(await rig.sql("SELECT count(*) AS kept FROM revisions"), [{ kept: 30_002 }]);
});
