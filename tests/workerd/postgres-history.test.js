// A rollback writes to the user's table, so history must hold what Postgres really had.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { weir } from "../rig/cli.js";
import { times } from "../rig/http.js";
import { PASSWORD, startPostgres } from "../rig/postgres.js";
import { SECOND, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const postgres = await startPostgres({ after });
const { sql } = postgres;
await sql(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}';
  CREATE TABLE seats (id text PRIMARY KEY, seats text, alias text); GRANT ALL ON seats TO weir`);
const writes = {
  upsert: "INSERT INTO seats VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET seats = excluded.seats",
  delete: "DELETE FROM seats WHERE id = $1",
};
const COLLECTIONS = {
  seats: { query: "SELECT seats::int, alias AS weir_aliases FROM seats WHERE id = $1", ...writes },
  shops: { query: "SELECT seats::int, id AS weir_shop, alias AS weir_aliases FROM seats WHERE id = $1", ...writes },
  deletable: { query: "SELECT seats::int FROM seats WHERE id = $1", delete: writes.delete },
  texts: { query: "SELECT seats FROM seats WHERE id = $1", private_fields: "/token", ...writes },
};
const hyperdrives = { HYPERDRIVE: postgres.url() };
const rig = await startRig({ after }, { isolates: 2, hyperdrives, vars: { COLLECTIONS } });

function on(id, collection = "seats") {
  const path = `${collection}/${id}`;
  const history = `/weir/history/${path}`;
  return {
    row: () => sql(`SELECT seats FROM seats WHERE id = '${id}'`),
    set: (seats) =>
      sql(`INSERT INTO seats VALUES ('${id}', '${seats}') ON CONFLICT (id) DO UPDATE SET seats = '${seats}'`),
    read: () => rig.get(1, `/api/records/${path}`),
    push: (seats, query = "") => rig.admin(0, "PUT", `/records/${path}${query}`, seats),
    remove: () => rig.admin(0, "DELETE", `/records/${path}`),
    rollBack: async () => assert.equal((await weir(rig, ["rollback", path])).code, 0),
    /** Newest first. */
    async values() {
      const value = async ({ revision, deleted, by }) =>
        `${deleted ? "deleted" : (await rig.admin(0, "GET", `${history}?revision=${revision}`)).text} by ${by}`;
      return Promise.all((await rig.admin(0, "GET", history)).json.revisions.map(value));
    },
  };
}
const purgeAll = () => rig.admin(0, "POST", "/invalidate", { all: true });

test("a rollback writes back the row that the push replaced, and not D1's older copy", async () => {
  const record = on("stale");
  await record.set(10);
  await record.read();
  await record.set(25);
  await purgeAll();
  await record.push(0);
  assert.deepEqual(await record.values(), ["0 by admin", "25 by origin"]);
  await record.rollBack();
  assert.equal(await record.row(), "25");
});

test("a row that was changed by hand is kept even if the push is what D1 holds already", async () => {
  const record = on("same");
  await record.push(0);
  await record.set(25);
  assert.equal((await record.push(0)).json.result, "updated");
  assert.deepEqual(await record.values(), ["0 by admin", "25 by origin", "0 by admin"]);
});

test("a push or delete of a row that nobody has read can be undone", async () => {
  for (const [record, change] of [
    [on("pushed"), "push"],
    [on("deleted"), "remove"],
  ]) {
    await record.set(25);
    await record[change](0);
    assert.deepEqual(await record.values(), [`${change === "push" ? 0 : "deleted"} by admin`, "25 by origin"]);
    await record.rollBack();
    assert.equal(await record.row(), "25");
  }
});

test("the replaced row is kept though D1 fails after the commit", async () => {
  const record = on("behind");
  await record.push(10);
  await record.set(25);
  await rig.fail({ "d1.batch": { mode: "fail", match: "INSERT INTO records" } });
  assert.match((await record.push(0)).json.detail, /Postgres has committed/);
  await rig.fail({});
  await record.push(0);
  assert.deepEqual(await record.values(), ["0 by admin", "25 by origin", "10 by admin"]);
});

test("a row that the query cannot read can be mended or deleted, with a warning, and its batch keeps the others", async () => {
  const [good, bad] = [on("good"), on("unreadable")];
  await good.set(25);
  await bad.set("many");
  const records = ["good", "unreadable"].map((id) => ({ id, value: 0 }));
  const { json } = await rig.admin(0, "POST", "/records/seats", { records });
  assert.deepEqual(
    json.records.map(({ warnings }) => /cannot be undone/.test(warnings.join())),
    [false, true],
  );
  assert.deepEqual([await good.values(), await bad.row()], [["0 by admin", "25 by origin"], "0"]);
  await bad.set("more");
  assert.match((await bad.remove()).json.warnings[0], /cannot be undone/);
});

test("a version can be repeated until a rollback, or a push without one, has replaced its value", async () => {
  for (const [id, replace, expected] of [
    ["rolled", (record) => record.rollBack(), "1"],
    ["pushed-over", (record) => record.push(7), "7"],
  ]) {
    const record = on(id);
    await record.push(1, "?version=1");
    for (const _ of [1, 2]) assert.equal((await record.push(666, "?version=2")).status, 200);
    await replace(record);
    assert.deepEqual([(await record.push(666, "?version=2")).status, await record.row()], [409, expected]);
    assert.equal((await record.push(3, "?version=3")).status, 200);
  }
});

test("racing pushes to one row are all taken, though each must read it first", async () => {
  const record = on("raced");
  await record.set(100);
  const answers = await times(16, (value) => rig.admin(value % 2, "PUT", "/records/seats/raced", value));
  assert.deepEqual(
    answers.filter(({ status }) => status >= 300).map(({ text }) => text),
    [],
  );
  assert.equal((await record.read()).text, await record.row());
});

test("a row's alias stays the row's through a push that keeps the labels, and a rollback", async () => {
  const [one, other] = [on("one"), on("other")];
  await sql("INSERT INTO seats VALUES ('one', '1', 'slug'), ('other', '2', NULL)");
  await one.read();
  for (const value of [11, 11, 12]) await one.push(value, "?keepLabels=true");
  await one.rollBack();
  await sql("UPDATE seats SET alias = CASE id WHEN 'other' THEN 'slug' END WHERE id IN ('one', 'other')");
  await purgeAll();
  await rig.advance(5 * SECOND);
  assert.deepEqual(
    [(await one.read()).text, (await other.read()).text, (await on("slug").read()).text],
    ["11", "2", "2"],
  );
});

test("a text column that holds private fields is neither served nor written", async () => {
  await on("text").set('{"token": "secret"}');
  const read = await rig.get(1, "/api/records/texts/text");
  assert.deepEqual([read.status, /::json/.test(read.text), read.text.includes("secret")], [502, true, false]);
  const { json } = await rig.admin(0, "PUT", "/records/texts/other-text", { token: "secret" });
  assert.deepEqual([json.code, await on("other-text").row()], ["row-refused", ""]);
});

test("a push that does not go to Postgres can be undone to D1's copy", async () => {
  const record = on("copied", "deletable");
  await record.set(10);
  await record.read();
  await record.push(0);
  assert.deepEqual(await record.values(), ["0 by admin", "10 by origin"]);
});

test("a rollback over a change by hand says where that went", async () => {
  const record = on("mended");
  for (const seats of [1, 666]) await record.push(seats);
  await record.set(30);
  assert.match((await weir(rig, ["rollback", "seats/mended"])).text, /had been changed in Postgres/);
});

test("clearing out a redacted shop's row keeps none of it, unless the shop is back", async () => {
  const [gone, back] = [on("gone.test", "shops"), on("back.test", "shops")];
  for (const [record, shop_domain] of [
    [gone, "gone.test"],
    [back, "back.test"],
  ]) {
    await record.set(77);
    await deliver(rig, "shop/redact", { shop_domain });
    await record.read();
  }
  await rig.admin(0, "POST", "/keys", { shop: "back.test" });
  for (const record of [gone, back]) await record.remove();
  assert.deepEqual([await gone.values(), await back.values()], [[], ["deleted by admin", "77 by origin"]]);
});

test("a limited token may push a row that has been given another shop's former alias", async () => {
  await sql("INSERT INTO seats VALUES ('giver.test', '1', 'domain.example'), ('taker.test', '2', NULL)");
  await on("giver.test", "shops").read();
  await sql("UPDATE seats SET alias = CASE id WHEN 'taker.test' THEN 'domain.example' END WHERE id LIKE '%er.test'");
  const fields = { name: "app", scopes: ["write"], shops: ["taker.test"] };
  const headers = { authorization: `Bearer ${(await rig.admin(0, "POST", "/weir/tokens", fields)).json.token}` };
  assert.equal((await rig.admin(0, "PUT", "/records/shops/taker.test?shop=taker.test", 3, { headers })).status, 201);
});

test("a push holds the rows of its rollback, and is refused before Postgres is changed if there are none", async (t) => {
  const own = await startRig(t, { isolates: 1, hyperdrives, vars: { COLLECTIONS } });
  const { set, row } = on("short");
  const push = (seats) => own.admin(0, "PUT", `/records/seats/short?version=${seats}`, seats);
  const stats = async () => (await own.admin(0, "GET", "/cache/stats")).json.stats;
  await set(10);
  await push(11);
  const { heldForUndo } = (await stats()).quotas.d1RowsWritten;

  await own.spend({ postgresStatements: 90_000 });
  await stats();
  assert.match((await push(12)).json.detail, /Hyperdrive statements are nearly spent/);
  await own.spend({ d1RowsWritten: 96_000 });
  await stats();
  await own.calls();
  assert.equal((await weir(own, ["rollback", "seats/short"])).code, 0);
  assert.ok((await own.calls())["d1.rowsWritten"] <= heldForUndo, `${heldForUndo} rows were held`);
  assert.equal(await row(), "10");
});

test("Postgres that keeps failing reads is posted as trouble", async (t) => {
  const vars = (url) => ({
    ALERT_WEBHOOK_URL: `${url}/hook`,
    COLLECTIONS: { plans: { query: "SELECT x FROM nowhere WHERE id = $1" } },
  });
  const own = await startRig(t, { isolates: 1, hyperdrives, vars });
  await times(3, (id) => own.get(0, `/api/records/plans/${id}`));
  await own.advance(21 * SECOND);
  const texts = own.origin.seen("/hook").map(({ body }) => JSON.parse(body).text);
  assert.equal(texts.length, 1);
  assert.match(texts[0], /Postgres has failed 3 of its last 3 calls/);
});
