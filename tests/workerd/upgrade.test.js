// Today's bundle on what every release has left on disk. tests/rig/record-state.js says what is in it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { migrate } from "../rig/bundle.js";
import { FIRST, RELEASES, stagesOf, upgraded } from "../rig/releases.js";
import { CONFIG, SHOP, source } from "../rig/rig.js";

const PUSHED = '{"é": 1.50, "ipBlocking": {}}\n';
/** The KV writes that each release had made that day, for pages and for records. */
const KV_WRITES = { de600b7: [2, 2], "071718b": [3, 4] };

for (const release of RELEASES) {
  const { commit, migrations, keys, signedUrl } = release;

  for (const { stage, migrated } of stagesOf(release)) {
    test(`${stage}: D1's records, names and keys are read as before`, async (t) => {
      const rig = await upgraded(t, release, { migrated });
      const whole = await rig.admin(1, "GET", "/records/config/pushed.test");
      assert.deepEqual([source(whole), whole.text], ["HIT d1", PUSHED]);
      assert.deepEqual([...(await rig.get(1, "/api/records/files/binary")).bytes], [0, 1, 255]);
      for (const id of ["deleted", "unknown"]) assert.equal((await rig.get(1, `/api/records/files/${id}`)).status, 404);
      assert.equal((await rig.get(1, signedUrl.replace("http://shop.test", ""))).text, '"secret"');
      assert.equal((await rig.get(1, `${CONFIG}&key=${keys.revoked}`)).json.code, "key-revoked");
    });

    test(`${stage}: KV's copies are served, but for the purged one, and so is R2's value`, async (t) => {
      const rig = await upgraded(t, release, { migrated });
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
  }

  test(`${commit}: D1's labels, versions, tombstones and shops are all there`, async (t) => {
    const rig = await upgraded(t, release);
    assert.equal((await rig.get(1, "/api/health")).json.ok, true);
    const [listed] = (await rig.admin(1, "GET", "/records/config?values=false&after=g")).json.records;
    assert.deepEqual([listed.aliases, listed.version, listed.pushed], [["custom.example"], 7, true]);
    assert.deepEqual((await rig.admin(1, "GET", "/records/signed")).json.records[0].tags, ["sale"]);

    for (const path of ["files/deleted?version=3", "config/pushed.test?version=6"]) {
      assert.equal((await rig.admin(1, "PUT", `/records/${path}`, 2)).json.code, "version-outdated", path);
    }
    const { shops } = (await rig.admin(1, "GET", "/shops")).json;
    const ofLaterReleases = release === FIRST ? [] : ["adopted.test", "aliased.test", "edited.test"];
    assert.deepEqual(
      shops.map(({ shop, report, allowedOrigins }) => [shop, report?.version, allowedOrigins]),
      [
        ...ofLaterReleases.map((shop) => [shop, undefined, []]),
        [SHOP, "1.2.0", []],
        ["pushed.test", undefined, ["custom.example"]],
      ],
    );
  });

  test(`${commit}: the Gate's counts and spending, a key's windows and the usage buffer carry on`, async (t) => {
    const rig = await upgraded(t, release);
    rig.origin.fault = undefined;
    assert.equal((await rig.get(1, "/counted")).headers["x-visit-count"], "2");
    const { kvWrites } = (await rig.admin(1, "GET", "/cache/stats")).json.stats;
    assert.deepEqual([kvWrites.pages, kvWrites.records], KV_WRITES[commit]);
    assert.equal((await rig.get(1, `${CONFIG}&key=${keys.spent}`)).status, 429);

    const requests = async () => (await rig.admin(1, "GET", `/usage?key=${keys.used}`)).json.usage[0].requests;
    /** While the usage buffer does not answer, only what D1 has is counted. */
    async function inD1() {
      await rig.fail({ meter: { mode: "fail" } });
      return requests().finally(() => rig.fail({}));
    }
    assert.deepEqual([await requests(), await inD1()], [2, 1]);
    await rig.cron();
    assert.deepEqual([await requests(), await inD1()], [2, 2]);
  });

  test(`${commit}: the last heartbeat gives a state, until the config changes or a newer one comes`, async (t) => {
    const rig = await upgraded(t, release);
    const status = async () => {
      const { state, report } = (await rig.admin(1, "GET", `/weir/shops/${SHOP}`)).json;
      return [state, report.version];
    };
    assert.deepEqual(await status(), ["live", "1.2.0"]);
    const weir = {
      etag: (await rig.get(1, "/api/config?shop=pushed.test", { headers: { origin: "https://custom.example" } }))
        .headers.etag,
      error: "no",
    };
    await rig.get(1, "/api/heartbeat", { method: "POST", json: { shop: "pushed.test", weir } });
    assert.equal(
      (await rig.admin(1, "GET", "/weir/shops/pushed.test")).json.state,
      "failing",
      "a row with private fields",
    );
    await rig.admin(1, "PUT", `/records/config/${SHOP}`, { v: 2 });
    assert.deepEqual(await status(), ["pending", "1.2.0"]);
    await rig.get(1, "/api/heartbeat", { method: "POST", json: { shop: SHOP, version: "2" } });
    assert.deepEqual(await status(), ["live", "2"]);
  });

  const ifMigrationsFollow = { skip: !release.hasLaterMigrations && "it has every migration" };

  test(
    `${commit}: before the migration, purges and revocations go on, and a push names the command`,
    ifMigrationsFollow,
    async (t) => {
      const rig = await upgraded(t, release, { migrated: false });
      const push = () => rig.admin(1, "PUT", "/records/config/new.test", 1);
      const [refused, health] = [await push(), await rig.get(1, "/api/health")];
      assert.deepEqual([refused.status, health.status], [503, 503]);
      for (const { text } of [refused, health]) assert.match(text, /migrations apply/);

      assert.equal((await rig.admin(1, "POST", "/invalidate", { urls: ["/hot"] })).status, 200);
      assert.equal((await rig.get(1, "/hot")).status, 502);
      assert.equal((await rig.admin(1, "DELETE", `/keys/${keys.used}`)).status, 200);
      assert.equal((await rig.get(1, `${CONFIG}&key=${keys.used}`)).json.code, "key-revoked");
      await migrate(await rig.database(), { after: migrations });
      assert.equal((await push()).status, 201);
    },
  );

  test(
    `${commit}: health and the self-test miss the last migration as they do any other`,
    ifMigrationsFollow,
    async (t) => {
      const rig = await upgraded(t, release, { migrated: false });
      await migrate(await rig.database(), { after: migrations, until: -1 });
      const verdicts = async () => [
        (await rig.get(1, "/api/health")).status,
        (await rig.admin(1, "POST", "/weir/selftest")).json.checks.find(({ name }) => name === "d1-read").result,
      ];
      assert.deepEqual(await verdicts(), [503, "failed"]);
      await migrate(await rig.database(), { after: -1 });
      assert.deepEqual(await verdicts(), [200, "ok"]);
    },
  );

  test(`${commit}: a record's stored value is its first revision when it is next changed`, async (t) => {
    const rig = await upgraded(t, release);
    await rig.admin(1, "PUT", "/records/config/pushed.test", "bad");
    assert.equal((await rig.admin(1, "POST", "/weir/history/config/pushed.test", { revision: 1 })).status, 200);
    assert.equal((await rig.admin(1, "GET", "/records/config/pushed.test")).text, PUSHED);
  });
}
