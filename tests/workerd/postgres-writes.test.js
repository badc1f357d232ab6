// Pushes, rollbacks and deletes that go to a real Postgres first. `plans` is the example's, with its role.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { parseConfig } from "../../scripts/lib/project.js";
import { root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { inTurn, times } from "../rig/http.js";
import { eventually, startPostgres } from "../rig/postgres.js";
import { SECOND, SHOP, startRig } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

const postgres = await startPostgres({ after });
const { sql, wire } = postgres;
const example = (file) => join(root, "examples/postgres", file);
await postgres.runFile(example("schema.sql"));
await sql(`
  CREATE TABLE docs (id text PRIMARY KEY, doc jsonb, UNIQUE (doc) DEFERRABLE INITIALLY DEFERRED);
  -- A sequence, since a write's transaction sees no later change to a table.
  CREATE SEQUENCE gate_opening;
  CREATE FUNCTION wait_at(gate text) RETURNS float LANGUAGE plpgsql AS
    'BEGIN WHILE gate IS NOT NULL AND NOT (SELECT is_called FROM gate_opening) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN 0; END';
  CREATE TABLE numbers (id int PRIMARY KEY, doc text);
  CREATE PROCEDURE drop_number(given int) LANGUAGE sql AS 'DELETE FROM numbers WHERE id = given';
  CREATE FUNCTION guard_number() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
    IF OLD.id = 21 THEN RAISE check_violation USING MESSAGE = 'number "21" is in use'; END IF;
    RETURN CASE WHEN OLD.id != 22 THEN OLD END; END$$;
  CREATE TRIGGER guard BEFORE DELETE ON numbers FOR EACH ROW EXECUTE FUNCTION guard_number();
  GRANT ALL ON docs, gate_opening, numbers TO weir`);

const COLLECTIONS = {
  ...parseConfig(root, readFileSync(example("wrangler.toml"), "utf8")).vars.COLLECTIONS,
  docs: {
    query: "SELECT doc, doc ->> 'shop' AS weir_shop FROM docs WHERE id = $1 AND doc != '\"hidden\"'",
    upsert: `INSERT INTO docs SELECT $1, $2::jsonb FROM pg_sleep(coalesce(($2::jsonb ->> 'nap')::float, wait_at($2::jsonb ->> 'gate')))
      ON CONFLICT (id) DO UPDATE SET doc = excluded.doc;`,
    delete: "DELETE FROM docs WHERE id = $1",
  },
  timed: {
    query: "SELECT doc, clock_timestamp(), (doc ->> 'n')::int, doc ->> 'alias' AS weir_aliases FROM docs WHERE id = $1",
    upsert: "INSERT INTO docs VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET doc = excluded.doc",
    delete: "DELETE FROM docs WHERE id = $1",
  },
  numbers: {
    query: "SELECT repeat(doc, id), ARRAY['seven'] AS weir_aliases FROM numbers WHERE id = $1",
    upsert: "UPDATE numbers SET doc = $2 WHERE id = $1",
    delete: "CALL drop_number($1)",
  },
};
const rig = await startRig(
  { after },
  { isolates: 3, hyperdrives: { HYPERDRIVE: postgres.url() }, vars: { COLLECTIONS } },
);
const put = (path, value, headers, isolate = 0) => rig.admin(isolate, "PUT", `/records/${path}`, value, { headers });
const remove = (path, headers) => rig.admin(0, "DELETE", `/records/${path}`, undefined, { headers });
const read = (path, isolate = 0) => rig.get(isolate, `/api/records/${path}`);
const rowOf = (id) => sql(`SELECT doc FROM docs WHERE id = '${id}'`);
const inD1 = async (id) => (await rig.sql("SELECT body FROM records WHERE id = ?", id))[0]?.body;
const revisions = async (path) => (await rig.admin(0, "GET", `/weir/history/${path}`)).json.revisions;

/** What each isolate gives once the purge bound has passed. */
async function everywhere(path) {
  await rig.advance(5 * SECOND);
  const answers = await inTurn(3, (isolate) => read(path, isolate));
  return [...new Set(answers.map(({ status, text }) => (status === 200 ? text : status)))];
}

test("a push warns of an integer that JavaScript would round, and Postgres keeps it exact", async () => {
  const body = '{"id":9007199254740993}';
  const { warnings } = (await rig.admin(0, "PUT", "/records/docs/large-id", undefined, { body })).json;
  assert.match(warnings.join(), /would round the integer 9007199254740993 at "\/id"/);
  assert.match((await read("docs/large-id")).text, /9007199254740993/);
});

test("a push, a rollback and a delete change the row, and Weir serves what Postgres then holds", async () => {
  assert.deepEqual((await rig.get(0, "/api/health")).json.problems, []);
  assert.deepEqual(await everywhere("plans/free"), ['{"name":"Free","seats":1,"features":[]}']);
  const pushed = await put("plans/free", { seats: "2", name: "Duo", unknown: true });
  assert.deepEqual([pushed.json.result, pushed.json.warnings], ["updated", []]);
  const held = '{"name":"Duo","seats":2,"features":[]}';
  assert.deepEqual([await inD1("free"), await everywhere("plans/free")], [held, [held]]);
  assert.equal(pushed.headers.etag, (await read("plans/free")).headers.etag);
  assert.equal((await put("plans/free", { name: "Duo", seats: 2 })).json.result, "unchanged");

  const [, first] = await revisions("plans/free");
  const restored = await rig.admin(1, "POST", "/weir/history/plans/free", { revision: first.revision });
  assert.deepEqual(restored.json.warnings, []);
  assert.equal(await sql("SELECT name FROM plans WHERE id = 'free'"), "Free");

  for (const id of ["free", "team"]) {
    assert.deepEqual(await inTurn(2, async () => (await remove(`plans/${id}`)).json.deleted), [true, false]);
    assert.deepEqual(await everywhere(`plans/${id}`), [404]);
  }
  assert.equal(await sql("SELECT count(*) FROM plans"), "0");
  assert.match((await rig.admin(0, "GET", "/weir/audit")).text, /plans\/team/);
});

test("a row that Postgres refuses is a 422 with its message, and changes nothing, nor does its batch", async () => {
  await put("plans/kept", { name: "Kept", seats: 1 });
  await put("docs/first", "taken");
  const state = async () => {
    const { records, purges, revisions, tombstones } = await rig.tables();
    return [records, purges, revisions, tombstones, await sql("TABLE plans"), await sql("TABLE docs")];
  };
  const before = await state();
  const records = [
    { id: "a", value: { name: "A", seats: 1 }, version: 3 },
    { id: "z", value: { seats: 1 } },
  ];
  for (const [answer, words] of [
    [await put("plans/kept", { name: "Kept", seats: 0 }), /"kept".*plans_seats_check/],
    [await put("plans/kept", { name: "Kept", seats: "many" }), /invalid input syntax/],
    [await rig.admin(0, "POST", "/records/plans", { records }), /"z".*null value in column "name"/],
    [await put("docs/second?version=9", "taken"), /duplicate key/],
  ]) {
    assert.deepEqual([answer.status, answer.json.code], [422, "row-refused"]);
    assert.match(answer.json.detail, words);
  }
  const raw = (body) => rig.admin(0, "PUT", "/records/docs/raw", undefined, { body });
  assert.deepEqual([(await raw(Buffer.from([0xff, 0]))).status, (await raw(Buffer.alloc(2 << 20))).status], [400, 413]);
  assert.deepEqual(await state(), before);
  await eventually(async () => (await postgres.busy()) === 0 && wire.open.size === 0);
});

test("a batch is applied in its own order, and an exported copy is left out", async () => {
  const records = Array.from({ length: 200 }, (_, index) => ({ id: `n${199 - index}`, value: { n: 199 - index } }));
  records.push({ id: "copy", value: "old", pushed: false });
  const { json } = await rig.admin(0, "POST", "/records/docs", { records });
  assert.deepEqual(
    json.records.map(({ result }) => result),
    [...Array(200).fill("created"), "skipped"],
  );
  assert.equal(json.records[0].etag, (await read("docs/n199")).headers.etag);
  assert.equal(await sql("SELECT count(*) FROM docs WHERE id ~ '^n[0-9]|copy'"), "200");
});

test("racing pushes and deletes leave D1 and every isolate with what Postgres holds", async () => {
  for (let round = 0; round < 4; round++) {
    // Isolate 0 is slow to reach D1, so that the order there is not Postgres's.
    await rig.fail({ "d1.batch": { mode: "slow", match: "INSERT INTO records", ms: 150 } }, [0]);
    const answers = await times(6, (index) =>
      index === round + 2 ? remove("docs/race") : put("docs/race", { round, index }, {}, index % 3),
    );
    await rig.fail({});
    assert.deepEqual(
      answers.filter(({ status }) => status >= 300),
      [],
    );
    const row = await rowOf("race");
    assert.ok([row, undefined].includes(await inD1("race")));
    assert.deepEqual(await everywhere("docs/race"), [row || 404]);
  }
});

/** Holds `first` between its commit and D1 while `second` runs. Gives the answer to `first`. */
async function overtake(first, match, second) {
  await rig.fail({ "d1.batch": { mode: "held", match, times: 1 } }, [1]);
  await rig.calls();
  const slow = first();
  await eventually(async () => (await rig.calls([1]))["d1.batch.held"] === 1);
  await second();
  await rig.fail({});
  return slow;
}
const labelsOf = async (id) => {
  const [{ shop, tags, aliases, version }] = await rig.sql("SELECT * FROM records WHERE id = ?", id);
  return [shop, JSON.parse(tags).at(-1), aliases, version];
};
const labelled = (word) => ({ "x-cache-shop": `${word}.test`, "cache-groups": word, "x-cache-alias": word });

test("a push that reaches D1 late does not undo a later one, even one that changed nothing there", async () => {
  await put("docs/late", "a");
  await overtake(
    () => put("docs/late", "b", {}, 1),
    "INSERT INTO records",
    () => put("docs/late", "a"),
  );
  assert.deepEqual([await rowOf("late"), await inD1("late")], ['"a"', '"a"']);
});

test("a late push or delete leaves a later push its labels", async () => {
  const late = await overtake(
    () => put("docs/moved?version=1", "old", labelled("old"), 1),
    "INSERT INTO records",
    () => put("docs/moved?version=2", "new", labelled("new")),
  );
  assert.match(late.json.warnings[0], /replaced it already/);
  assert.deepEqual(await labelsOf("moved"), ["new.test", "tag:new", '["new"]', 2]);
  await overtake(
    () => rig.admin(1, "DELETE", "/records/docs/moved?version=3"),
    "DELETE FROM records",
    () => put("docs/moved?version=4", "last", labelled("last")),
  );
  assert.deepEqual(await labelsOf("moved"), ["last.test", "tag:last", '["last"]', 4]);
  assert.deepEqual(await everywhere("docs/last"), ['"last"']);
});

test("the push that Postgres took last keeps its labels, though the row tells the time or the value is the same", async () => {
  for (const [path, values] of [
    ["timed/told", ["t1", "t2"]],
    ["docs/same", ["same", "same"]],
  ]) {
    const id = path.split("/")[1];
    await rig.fail({ "d1.batch": { mode: "held", match: "INSERT INTO records", times: 1 } }, [1, 2]);
    await rig.calls();
    const pushes = [];
    for (const isolate of [1, 2]) {
      pushes.push(put(path, values[isolate - 1], labelled(`${id}${isolate}`), isolate));
      await eventually(async () => (await rig.calls([isolate]))["d1.batch.held"] === 1);
    }
    // They reach D1 in Postgres's order the first time, and in the other the second.
    for (const isolate of id === "told" ? [1, 2] : [2, 1]) {
      await rig.fail({}, [isolate]);
      assert.ok((await pushes[isolate - 1]).status < 300);
    }
    assert.equal((await labelsOf(id))[0], `${id}2.test`);
  }
});

test("a deleted version stays deleted, and a delete outlasts a lower version's push that it could not see", async () => {
  await put("docs/buried?version=7", "seven");
  await remove("docs/buried");
  assert.equal((await put("docs/buried?version=7", "seven")).status, 409);

  const deleting = () => rig.admin(1, "DELETE", "/records/docs/unborn?version=5");
  await overtake(deleting, "INSERT INTO tombstones", () => put("docs/unborn?version=3", "three"));
  assert.deepEqual([await rowOf("unborn"), await everywhere("docs/unborn")], ["", [404]]);
});

test("a delete that is refused or spared changes nothing, and a row that cannot be read can be deleted", async () => {
  await sql(`INSERT INTO numbers VALUES (21, 'x'), (22, 'x'); INSERT INTO docs VALUES ('bad', '{"n": "many"}')`);
  assert.match((await remove("numbers/21")).json.detail, /nothing was changed.*in use/);
  assert.match((await remove("numbers/22")).json.detail, /left "22" as it was/);
  assert.deepEqual([(await remove("timed/bad")).json.deleted, await rowOf("bad")], [true, ""]);
});

test("a batch whose rows come back far larger than it is refused", async () => {
  await sql("INSERT INTO numbers SELECT id, '' FROM generate_series(70001, 70200) AS id");
  const records = Array.from({ length: 200 }, (_, index) => ({ id: `${70001 + index}`, value: 1 }));
  assert.match((await rig.admin(0, "POST", "/records/numbers", { records })).json.detail, /too large for its batch/);
});

test("a push whose row is purged on its way and cannot be read again still keeps its labels", async () => {
  const changing = async () => {
    await sql(`UPDATE docs SET doc = '"by hand"' WHERE id = 'doubted'`);
    await rig.admin(0, "POST", "/invalidate", { tags: ["kept"] });
    Object.assign(wire, { cuts: 2, cutAt: "by hand" });
  };
  const { status } = await overtake(
    () => put("docs/doubted", "mine", labelled("kept"), 1),
    "INSERT INTO records",
    changing,
  );
  assert.deepEqual([status, wire.cuts, await everywhere("docs/kept")], [201, 0, ['"by hand"']]);
  assert.deepEqual(await labelsOf("doubted"), ["kept.test", "tag:kept", '["kept"]', null]);
});

test("a push that leaves no row to serve is refused, and a procedure's delete is known for one", async () => {
  await sql("INSERT INTO numbers VALUES (7, 'x'), (8, 'x'), (9, 'x'), (2000000, '')");
  assert.match((await put("numbers/1", 1)).json.detail, /nothing was changed.*changed no row/);
  assert.match((await put("numbers/2000000", 1)).json.detail, /nothing was changed.*over 1 MiB/);
  assert.equal(await sql("SELECT doc FROM numbers WHERE id = 2000000"), "");
  // Both rows claim one alias.
  assert.deepEqual(await inTurn(2, async (index) => (await put(`numbers/${7 + index}`, 1)).status), [201, 201]);
  assert.deepEqual(await everywhere("numbers/8"), ['"11111111"']);
  const deleted = await inTurn(3, async (index) => (await remove(`numbers/${[9, 9, "abc"][index]}`)).json.deleted);
  assert.deepEqual(deleted, [true, false, false]);
  assert.match((await rig.admin(0, "GET", "/weir/audit")).text, /numbers\/9/);
});

test("conditions are judged by Postgres's row, so of racing conditional pushes one wins", async () => {
  const statuses = async (headers, round) =>
    (await times(4, (index) => put("docs/once", { round, index, nap: 0.2 }, headers, index % 3)))
      .map(({ status }) => status)
      .sort();
  assert.deepEqual(await statuses({ "if-none-match": "*" }, 1), [201, 412, 412, 412]);
  await rig.advance(5 * SECOND);
  assert.deepEqual(await statuses({ "if-match": (await read("docs/once")).headers.etag }, 2), [200, 412, 412, 412]);

  await rig.advance(5 * SECOND);
  const outdated = { "if-match": (await read("docs/once")).headers.etag };
  await sql("UPDATE docs SET doc = '77' WHERE id = 'once'");
  assert.equal((await remove("docs/once", outdated)).status, 412);
  assert.deepEqual(await everywhere("docs/once"), ["77"], "the refusal has retired the copy that misled");
});

test("a lower version never replaces a higher one, though it is checked before that one is applied", async () => {
  const slow = put("docs/versioned?version=1", { gate: "first" });
  await eventually(async () => (await postgres.busy()) === 1);
  assert.equal((await put("docs/versioned?version=2", "newer", {}, 1)).status, 201);
  await sql("SELECT nextval('gate_opening')");
  assert.equal((await slow).json.code, "version-outdated");
  assert.equal((await remove("docs/versioned?version=1")).status, 409);
  assert.equal(await rowOf("versioned"), '"newer"');
  assert.equal((await remove("docs/never?version=7", { "if-match": '"any"' })).status, 200);
  assert.equal((await put("docs/never?version=3", "too late")).status, 409);
});

test("if D1 fails after the commit the answer says so, and a repeat mends it", async () => {
  await put("docs/behind?version=1", "before");
  for (const [write, match, row, expected] of [
    [() => put("docs/behind?version=2", "after"), "INSERT INTO records", '"after"', '"after"'],
    [() => remove("docs/behind?version=3"), "DELETE FROM records", "", 404],
  ]) {
    await everywhere("docs/behind");
    await rig.fail({ "d1.batch": { mode: "fail", match } });
    const { status, json } = await write();
    await rig.fail({});
    assert.equal(status, 503);
    assert.match(json.detail, /Postgres has committed.*safe to repeat/);
    assert.equal(await rowOf("behind"), row);
    assert.equal((await write()).status, 200);
    assert.deepEqual(await everywhere("docs/behind"), [expected]);
  }
  await rig.fail({ "d1.batch": { mode: "fail" } });
  assert.equal((await put("docs/behind", "unseen")).status, 503);
  await rig.fail({});
  assert.equal(await rowOf("behind"), "", "with D1 down beforehand, Postgres is left alone");
});

test("a commit that is cut off still retires the copies, and a slow write changes nothing", async () => {
  await put("docs/cut", "one");
  await everywhere("docs/cut");
  Object.assign(wire, { cuts: 1, cutAt: "COMMIT" });
  const { status, json } = await put("docs/cut", "two");
  assert.deepEqual([status, await everywhere("docs/cut")], [502, ['"two"']]);
  assert.match(json.detail, /not known whether/);

  const slow = put("docs/cut", { nap: 60 });
  await eventually(
    async () => (await sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'")) === "1",
  );
  await rig.advance(11 * SECOND, { busy: true });
  assert.match((await slow).json.detail, /nothing was changed/);
  await eventually(async () => (await postgres.busy()) === 0);
  assert.equal(await rowOf("cut"), '"two"');
});

test("a pushed record goes when its row does, and keeps its history; one that Postgres never had stays", async (t) => {
  await put("docs/dropped", "pushed");
  assert.match((await put("docs/dropped", "hidden")).json.warnings[0], /finds no row/);
  assert.deepEqual(await everywhere("docs/dropped"), [404]);
  assert.deepEqual(
    (await revisions("docs/dropped")).map(({ deleted }) => deleted),
    [true, false],
  );

  const hyperdrives = { HYPERDRIVE: postgres.url() };
  const own = await startRig(t, { isolates: 1, persist: true, hyperdrives, vars: { COLLECTIONS: { docs: {} } } });
  await own.admin(0, "PUT", "/records/docs/earlier", 1);
  await own.restart({ COLLECTIONS });
  await own.admin(0, "POST", "/invalidate", { all: true });
  assert.equal((await own.get(0, "/api/records/docs/earlier")).text, "1");

  // Once the same value has gone to Postgres it follows its row, after a restore too.
  await own.admin(0, "PUT", "/records/docs/earlier", 1);
  const [other, file] = [
    await startRig(t, { isolates: 1, hyperdrives, vars: { COLLECTIONS } }),
    join(scratchFolder(t), "a.gz"),
  ];
  assert.deepEqual([(await weir(own, ["backup", file])).code, (await weir(other, ["restore", file])).code], [0, 0]);
  await sql("DELETE FROM docs WHERE id = 'earlier'");
  for (const each of [own, other]) {
    await each.admin(0, "POST", "/invalidate", { all: true });
    assert.equal((await each.get(0, "/api/records/docs/earlier")).status, 404);
  }
});

test("a token that is limited to a shop cannot reach another's row, nor give one away", async () => {
  const { token } = (await rig.admin(0, "POST", "/weir/tokens", { name: "app", scopes: ["write"], shops: [SHOP] }))
    .json;
  const as = { authorization: `Bearer ${token}` };
  assert.equal((await put(`docs/own?shop=${SHOP}`, { shop: SHOP }, as)).status, 201);
  assert.equal((await put(`docs/own?shop=${SHOP}`, { shop: "other.test" }, as)).status, 403);
  // One row that D1 has never seen, and one that has changed hands behind its back.
  await sql(`INSERT INTO docs VALUES ('theirs', '{"shop": "other.test"}');
    UPDATE docs SET doc = '{"shop": "third.test"}' WHERE id = 'own'`);
  // And one that the query does not show.
  await sql(`DELETE FROM docs WHERE doc = '"hidden"'; INSERT INTO docs VALUES ('unseen', '"hidden"')`);
  const before = await sql("TABLE docs");
  for (const id of ["theirs", "own"]) {
    assert.equal((await put(`docs/${id}?shop=${SHOP}`, { shop: SHOP }, as)).status, 403, id);
    assert.equal((await remove(`docs/${id}`, as)).status, 403, id);
  }
  assert.equal((await put(`timed/mine?shop=${SHOP}`, { alias: "theirs" }, as)).status, 403);
  assert.equal((await remove("docs/unseen", as)).json.deleted, false);
  assert.equal(await sql("TABLE docs"), before);
});
