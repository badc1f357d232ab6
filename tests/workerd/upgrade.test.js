// Today's bundle on the state that the released one left on disk. tests/rig/record-release.js says what is in it.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { migrate, root } from "../rig/bundle.js";
import { CONFIG, SHOP, source, startRig } from "../rig/rig.js";

const folder = join(root, "tests/fixtures/release-0.1.0");
const { migrations, endedAt, vars, keys, signedUrl } = JSON.parse(readFileSync(join(folder, "facts.json")));
const PUSHED = '{"é": 1.50, "ipBlocking": {}}\n';

/** The origin is down, so every answer comes from what was stored. */
async function upgraded(t, { migrated = true } = {}) {
  const state = join(folder, "state.tar.gz");
  const rig = await startRig(t, { isolates: 2, state, r2: true, migrated: false, startAt: endedAt, vars });
  if (migrated) await migrate(await rig.database(), { after: migrations });
  rig.origin.fault = "drop";
  return rig;
}

test("D1's records, names, tombstones, shops and keys are all there", async (t) => {
  const rig = await upgraded(t);
  assert.equal((await rig.get(1, "/api/health")).json.ok, true);
  const whole = await rig.admin(1, "GET", "/records/config/pushed.test");
  assert.deepEqual([source(whole), whole.text], ["HIT d1", PUSHED]);
  assert.deepEqual([...(await rig.get(1, "/api/records/files/binary")).bytes], [0, 1, 255]);
  const [listed] = (await rig.admin(1, "GET", "/records/config?values=false&after=g")).json.records;
  assert.deepEqual([listed.aliases, listed.version, listed.pushed], [["custom.example"], 7, true]);
  assert.deepEqual((await rig.admin(1, "GET", "/records/signed")).json.records[0].tags, ["sale"]);

  for (const path of ["files/deleted?version=3", "config/pushed.test?version=6"]) {
    assert.equal((await rig.admin(1, "PUT", `/records/${path}`, 2)).json.code, "version-outdated", path);
  }
  const { shops } = (await rig.admin(1, "GET", "/shops")).json;
  assert.deepEqual(
    shops.map(({ shop, report, allowedOrigins }) => [shop, report?.version, allowedOrigins]),
    [
      [SHOP, "1.2.0", []],
      ["pushed.test", undefined, ["custom.example"]],
    ],
  );
  assert.equal((await rig.get(1, signedUrl.replace("http://shop.test", ""))).text, '"secret"');
  assert.equal((await rig.get(1, `${CONFIG}&key=${keys.revoked}`)).json.code, "key-revoked");
});

test("KV's copies are served, but for the purged one, and so is R2's value", async (t) => {
  const rig = await upgraded(t);
  const byAlias = (origin) => rig.get(1, "/api/config?shop=custom.example", { headers: { origin } });
  const reads = [await rig.get(1, CONFIG), await byAlias("https://custom.example"), await rig.get(1, "/hot")];
  assert.deepEqual(
    reads.map((read) => `${source(read)} ${read.text}`),
    ['HIT kv {"v":1}', 'HIT kv {"é":1.50}', "HIT kv <p>/hot</p>"],
  );
  assert.equal((await byAlias("https://foreign.example")).status, 403);
  assert.equal((await rig.get(1, "/purged")).status, 502);
  assert.ok((await rig.get(1, "/api/records/files/large")).bytes.equals(Buffer.alloc(2 << 20, "weir")));
});

test("the Gate's counts and spending, a key's windows and the usage buffer carry on", async (t) => {
  const rig = await upgraded(t);
  rig.origin.fault = undefined;
  assert.equal((await rig.get(1, "/counted")).headers["x-visit-count"], "2");
  const { kvWrites } = (await rig.admin(1, "GET", "/cache/stats")).json.stats;
  assert.deepEqual([kvWrites.pages, kvWrites.records], [2, 2]);
  assert.equal((await rig.get(1, `${CONFIG}&key=${keys.spent}`)).status, 429);

  const inD1 = async () => (await rig.sql("SELECT requests FROM usage WHERE key = ?", keys.used))[0].requests;
  const [line] = (await rig.admin(1, "GET", `/usage?key=${keys.used}`)).json.usage;
  assert.deepEqual([await inD1(), line.requests], [1, 2]);
  await rig.cron();
  assert.equal(await inD1(), 2);
});

test("deployed before its migration, it goes on serving reads, and names the cause where it cannot write", async (t) => {
  const rig = await upgraded(t, { migrated: false });
  assert.equal((await rig.admin(1, "GET", "/records/config/pushed.test")).text, PUSHED);
  const push = () => rig.admin(1, "PUT", "/records/config/new.test", 1);
  const [refused, health] = [await push(), await rig.get(1, "/api/health")];
  assert.deepEqual([refused.status, health.status], [503, 503]);
  for (const { text } of [refused, health]) assert.match(text, /migrations apply/);
  assert.equal((await rig.admin(1, "POST", "/invalidate", { tags: ["any"] })).status, 200);
  assert.equal((await rig.admin(1, "DELETE", `/keys/${keys.used}`)).status, 200);
  await migrate(await rig.database(), { after: migrations });
  assert.equal((await push()).status, 201);
});

test("health and the self-test miss the last migration as they do any other", async (t) => {
  const rig = await upgraded(t, { migrated: false });
  await migrate(await rig.database(), { after: migrations, until: -1 });
  const verdicts = async () => [
    (await rig.get(1, "/api/health")).status,
    (await rig.admin(1, "POST", "/weir/selftest")).json.checks.find(({ name }) => name === "d1-read").result,
  ];
  assert.deepEqual(await verdicts(), [503, "failed"]);
  await migrate(await rig.database(), { after: -1 });
  assert.deepEqual(await verdicts(), [200, "ok"]);
});

test("a record that the release stored gets its value as a first revision when it is next changed", async (t) => {
  const rig = await upgraded(t);
  await rig.admin(1, "PUT", "/records/config/pushed.test", "bad");
  assert.equal((await rig.admin(1, "POST", "/weir/history/config/pushed.test", { revision: 1 })).status, 200);
  assert.equal((await rig.admin(1, "GET", "/records/config/pushed.test")).text, PUSHED);
});

test("the package keeps its released exports, command and scripts", () => {
  const { exports, bin, scripts } = JSON.parse(readFileSync(join(root, "package.json")));
  const missing = (object, names) => names.filter((name) => !(name in object));
  assert.deepEqual(missing(exports, ["./worker", "./client", "./package.json"]), []);
  assert.deepEqual(missing(bin, ["weir"]), []);
  const tasks = ["start", "build", "test", "lint", "conformance", "simulate", "bench", "deploy"];
  assert.deepEqual(missing(scripts, tasks), []);
});
