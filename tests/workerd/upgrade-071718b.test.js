// Today's bundle on what release 071718b was the first to store. tests/rig/record-state.js says what is in it,
// and upgrade.test.js checks what every release has stored.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { startPostgres } from "../rig/postgres.js";
import { SECOND as release, stagesOf, upgraded } from "../rig/releases.js";
import { CONFIG, MINUTE, SECOND, SHOP, source, startRig } from "../rig/rig.js";

const { tokens, keys, signedUrl } = release;
/** What the release itself answered, by path. */
const answers = release.json("answers.json");
const EDITED = "/weir/history/config/edited.test";
const config = (rig, shop, given) => rig.get(1, `/api/config?shop=${shop}`, given);
const withToken = (rig, token, method, path, json) =>
  rig.admin(1, method, path, json, { headers: { authorization: `Bearer ${token}` } });

/** Each list has the items that the release gave and no others. An item may have gained fields. */
async function assertListsAreKept(rig, paths) {
  for (const path of paths) {
    const { json } = await rig.admin(1, "GET", path);
    assert.partialDeepStrictEqual(json, answers[path]);
    const [name, items] = Object.entries(answers[path]).find(([, value]) => Array.isArray(value));
    assert.equal(json[name].length, items.length, path);
  }
}

async function assertRevisionsOpen(rig) {
  const value = async (path, revision) => (await rig.admin(1, "GET", `${path}?revision=${revision}`)).text;
  assert.deepEqual(
    [await value(EDITED, 1), await value(EDITED, 4), await value("/weir/history/config/adopted.test", 1)],
    ['{"v":1}', '{"v":4}', '"fetched"'],
  );
}

async function assertTokensKeepTheirReach(rig) {
  const read = async (token, shop) => {
    const { status, json } = await withToken(rig, token, "GET", `/records/config/${shop}`);
    return status === 200 ? status : json.code;
  };
  assert.deepEqual(
    [
      await read(tokens.limited, "edited.test"),
      await read(tokens.limited, "adopted.test"),
      await read(tokens.unlimited, "adopted.test"),
      await read(tokens.revoked, "adopted.test"),
      (await withToken(rig, tokens.unlimited, "GET", "/cache/stats")).json.code,
    ],
    [200, "outside-shops", 200, "token-revoked", "outside-scope"],
  );
}

for (const { stage, migrated } of stagesOf(release)) {
  test(`${stage}: history, tokens and the audit log read as they did`, async (t) => {
    const rig = await upgraded(t, release, { migrated });
    // History has newer columns, so until they are there it names the migration, as a rollback would.
    await assertListsAreKept(
      rig,
      Object.keys(answers).filter((path) => migrated || !path.includes("/history/")),
    );
    if (migrated) await assertRevisionsOpen(rig);
    else assert.match((await rig.admin(1, "GET", EDITED)).json.detail, /migrations apply/);
    await assertTokensKeepTheirReach(rig);
    assert.equal((await withToken(rig, tokens.unlimited, "POST", "/invalidate", { tags: ["any"] })).status, 200);
  });

  test(`${stage}: an origin's alias leads to its config, and cleared allowed origins admit any site`, async (t) => {
    const rig = await upgraded(t, release, { migrated });
    assert.equal((await config(rig, "given.example")).text, '"fetched"');
    assert.equal((await config(rig, "edited.test", { headers: { origin: "https://any.example" } })).text, '{"v":2}');
  });

  test(`${stage}: a restore that was never finished leaves unknown names 404`, async (t) => {
    const rig = await upgraded(t, release, { migrated });
    rig.origin.fault = undefined;
    assert.equal((await rig.get(1, "/api/records/files/unknown")).status, 404);
    assert.equal((await config(rig, "unknown.test")).status, 404);
  });
}

test("history goes on from its last revision, and a rollback brings back the old labels or undoes a delete", async (t) => {
  const rig = await upgraded(t, release);
  // A limited token takes an alias only once the origin has said that it is no other shop's.
  rig.origin.fault = undefined;
  assert.equal((await withToken(rig, tokens.limited, "POST", EDITED, { revision: 1 })).status, 200);
  const { revisions } = (await rig.admin(1, "GET", EDITED)).json;
  assert.deepEqual(
    revisions.map(({ revision, by }) => `${revision} ${by}`),
    ["6 editor", "5 admin", "4 editor", "3 admin", "2 admin", "1 admin"],
  );
  assert.equal((await config(rig, "first.example")).text, '{"v":1}');
  const { records } = (await rig.admin(1, "GET", "/records/config?values=false")).json;
  assert.deepEqual(records.find(({ id }) => id === "edited.test").tags, ["first"]);

  await rig.admin(1, "POST", "/weir/history/files/deleted", { revision: 1 });
  assert.equal((await rig.get(1, "/api/records/files/deleted")).text, "1");
  const { entries } = (await rig.admin(1, "GET", "/weir/audit")).json;
  assert.deepEqual([entries.length, entries[1].by], [answers["/weir/audit"].entries.length + 2, "editor"]);
});

test("the origin may still drop the alias that it gave a pushed config", async (t) => {
  const rig = await upgraded(t, release);
  rig.origin.fault = undefined;
  rig.origin.configs.set("aliased.test", '"without its alias"');
  await rig.admin(1, "POST", "/invalidate-config", { shop: "aliased.test", mode: "hard" });
  assert.equal((await config(rig, "aliased.test")).text, '"without its alias"');
  await rig.advance(5 * SECOND);
  assert.equal((await config(rig, "given.example")).status, 404);
});

test("the Gate's list of stored pages and the usage buffer's cookies carry on", async (t) => {
  const rig = await upgraded(t, release);
  rig.origin.fault = undefined;
  assert.deepEqual((await rig.admin(1, "GET", "/cache/stats")).json.stats.bypassCookies, [
    { name: "member", requests: 1 },
  ]);
  // Only the list knows that /brief has ended by now. One rebuilt from the visit counts would send its miss to KV.
  await rig.advance(15 * MINUTE);
  await rig.get(1, "/fetches-the-digest");
  await rig.calls();
  assert.equal((await rig.get(1, "/brief")).tier, "origin");
  assert.equal((await rig.calls())["kv.get"], 0);
  assert.equal(source(await rig.get(1, "/hot")), "HIT kv");
});

test("a record that was pushed to Postgres keeps its value and alias, and follows its row", async (t) => {
  const postgres = await startPostgres(t);
  await postgres.runFile(join(root, "examples/postgres/schema.sql"));
  await postgres.sql("INSERT INTO plans (id, name, seats) VALUES ('pro', 'Pro', 6)");
  const [hyperdrives, vars] = [{ HYPERDRIVE: postgres.url() }, { COLLECTIONS: release.postgresCollections }];
  const rig = await upgraded(t, release, { hyperdrives, vars });
  const seats = async () => (await rig.get(1, "/api/records/plans/premium")).json.seats;
  assert.equal(await seats(), 5);
  await rig.admin(1, "POST", "/invalidate", { tags: ["plans"] });
  assert.equal(await seats(), 6);
});

test("the release's own backup restores, with its values, history, shops, keys, tokens and usage", async (t) => {
  const rig = await startRig(t, { isolates: 2, r2: true, startAt: release.endedAt, vars: release.vars });
  const { code, errors } = await weir(rig, ["restore", release.file("backup.jsonl.gz")]);
  assert.equal(code, 0, errors);
  rig.origin.fault = "drop";

  // The audit log is in no backup.
  await assertListsAreKept(
    rig,
    Object.keys(answers).filter((path) => path !== "/weir/audit"),
  );
  await assertRevisionsOpen(rig);
  await assertTokensKeepTheirReach(rig);
  assert.equal((await rig.admin(1, "GET", `/usage?shop=${SHOP}&key=${keys.used}`)).json.usage[0].requests, 1);
  const from = (origin) => config(rig, "custom.example", { headers: { origin } });
  assert.equal((await from("https://custom.example")).text, '{"é":1.50}');
  assert.equal((await from("https://foreign.example")).status, 403);
  assert.equal((await config(rig, "given.example")).text, '"fetched"');
  assert.ok((await rig.get(1, "/api/records/files/large")).bytes.equals(Buffer.alloc(2 << 20, "weir")));
  assert.equal((await rig.get(1, signedUrl.replace("http://shop.test", ""))).text, '"secret"');
  assert.equal((await rig.get(1, `${CONFIG}&key=${keys.revoked}`)).json.code, "key-revoked");
  assert.equal((await rig.admin(1, "PUT", "/records/files/deleted?version=3", 2)).json.code, "version-outdated");
});
