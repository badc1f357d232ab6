// `weir apply`, `pull` and `undo` on a collection that writes to Postgres.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { createAdmin } from "weir/admin";
import { addressOf, weir } from "../rig/cli.js";
import { writeFiles } from "../rig/folders.js";
import { PASSWORD, startPostgres } from "../rig/postgres.js";
import { DAY, MINUTE, startRig, TOKEN } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

const postgres = await startPostgres({ after });
const { sql } = postgres;
await sql(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}';
  CREATE TABLE c (id text PRIMARY KEY, v jsonb, plan text DEFAULT 'pro'); GRANT ALL ON c TO weir`);
const c = {
  query: "SELECT v, plan AS weir_layers FROM c WHERE id = $1",
  upsert: "INSERT INTO c (id, v) VALUES ($1, $2::jsonb) ON CONFLICT (id) DO UPDATE SET v = excluded.v",
  delete: "DELETE FROM c WHERE id = $1",
};

async function start(t) {
  await sql("TRUNCATE c");
  const hyperdrives = { HYPERDRIVE: postgres.url() };
  const rig = await startRig(t, { isolates: 1, hyperdrives, vars: { COLLECTIONS: { c } } });
  const folder = scratchFolder(t);
  return {
    rig,
    admin: createAdmin({ url: addressOf(rig), token: TOKEN }),
    write: (files) => writeFiles(join(folder, "c"), files),
    read: (id) => JSON.parse(readFileSync(join(folder, `c/records/${id}.json`), "utf8")),
    run: (command, ...args) => weir(rig, [command, folder, ...args]),
  };
}

test("apply's diff is against the rows, whether D1's copy is old or absent", async (t) => {
  const { rig, admin, write, run } = await start(t);
  for (const id of ["edited", "gone"]) await admin.put("c", id, { n: 0 });
  await sql(`UPDATE c SET v = '{"n":0,"merchant":1}'; DELETE FROM c WHERE id = 'gone';
    INSERT INTO c VALUES ('same', '{"n":0}'), ('unread', '{"n":5}')`);
  await rig.advance(10 * MINUTE);
  write(Object.fromEntries(["edited", "gone", "same", "unread"].map((id) => [`records/${id}.json`, { n: 0 }])));
  const { text } = await run("apply", "--dry-run");
  assert.match(text, /1 to create, 2 to update, 0 to delete, 1 unchanged/);
  assert.match(text, /~ edited\n +\/merchant: 1 -> \(none\)\n\+ gone\n.*~ unread\n +\/n: 5 -> 0/s);
  assert.match(text, /within the max age that no purge announced/);
});

test("pull writes the rows' present values, also over the file of a fetched record", async (t) => {
  const { rig, admin, write, read, run } = await start(t);
  await admin.put("c", "pushed", { n: 0 });
  await sql(`UPDATE c SET v = '{"n":1}'; INSERT INTO c VALUES ('filed', '{"n":2}')`);
  await rig.advance(DAY);
  write({ "records/filed.json": { n: 0 } });
  assert.match((await run("pull", "--delete")).text, /within the max age that no purge announced/);
  assert.deepEqual([read("pushed"), read("filed")], [{ n: 1 }, { n: 2 }]);
});

test("a row that cannot be read stops apply, and is left out by pull", async (t) => {
  const { rig, admin, write, read, run } = await start(t);
  await admin.putSchema("c", { required: ["n"] });
  await admin.put("c", "a", { n: 0 });
  await sql(`UPDATE c SET v = '{"merchant":1}'`);
  await rig.advance(10 * MINUTE);
  write({ "records/a.json": { n: 1 } });
  const [applied, pulled] = await Promise.all([run("apply"), run("pull")]);
  assert.match(applied.errors, /nothing was changed, since Postgres did not give .*c\/a.*--force/);
  assert.match(pulled.text, /Left out \(Postgres did not give its present value\):\n {2}c\/a/);
  assert.deepEqual([read("a"), await sql("SELECT v FROM c")], [{ n: 1 }, '{"merchant": 1}']);
  assert.match((await run("apply", "--force")).text, /diff may be wrong.*Made 1 change/s);
});

test("a label that the query gives is left to it", async (t) => {
  const { write, run } = await start(t);
  write({ "records/a.json": {}, "labels.json": { a: { layers: ["free"] } } });
  await run("apply");
  assert.match((await run("apply")).text, /the query gives .*a \(layers\).*Nothing to change/s);
});

test("a deletion and its undoing say which columns come back", async (t) => {
  const { rig, admin, write, run } = await start(t);
  for (const id of ["a", "b"]) await admin.put("c", id, {});
  await rig.advance(2 * MINUTE);
  const since = new Date(rig.now() - MINUTE).toISOString();
  write({ "records/a.json": {} });
  const columns = /only the columns that `upsert` writes/;
  assert.doesNotMatch((await run("apply")).text, columns);
  assert.match((await run("apply", "--delete")).text, columns);
  assert.match((await weir(rig, ["undo", "--since", since])).text, columns);
});

test("undo says why it deletes no row that a push created", async (t) => {
  const { rig, admin } = await start(t);
  await admin.put("c", "new", {});
  const { text } = await weir(rig, ["undo", "--since", "2030-01-01T00:00:00Z", "--delete"]);
  assert.match(text, /c\/new: .*Postgres may have had this very row/);
  assert.equal(await sql("SELECT id FROM c"), "new");
});
