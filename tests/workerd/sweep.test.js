import assert from "node:assert/strict";
import { test } from "node:test";
import { migrate } from "../rig/bundle.js";
import { inTurn } from "../rig/http.js";
import { DAY, HOUR, MINUTE, startRig } from "../rig/rig.js";

const column = async (rig, sql) => (await rig.sql(sql)).flatMap(Object.values);

test("fetched rows that nobody asks for expire, and a live shop keeps its last known config", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const shops = ["beating.test", "idle.test", "read.test"];
  for (const shop of shops) {
    rig.origin.on(`/config/${shop}`, { headers: { "x-cache-alias": `www.${shop}` }, body: "1" });
    await rig.get(0, `/api/config?shop=${shop}`);
  }
  await rig.admin(0, "PUT", "/records/config/pushed.test", 1);
  rig.origin.fault = "fail";
  const month = async () => {
    await rig.advance(30 * DAY);
    await rig.get(1, "/api/config?shop=www.read.test");
    await rig.get(1, "/api/heartbeat", { method: "POST", json: { shop: "beating.test" } });
    await rig.advance(HOUR);
    await rig.cron();
    return column(rig, "SELECT id FROM records ORDER BY id");
  };
  const kept = ["beating.test", "pushed.test", "read.test"];
  const months = await inTurn(8, month);
  assert.deepEqual([months[1].length, months[3], months[7]], [4, kept, kept]);
  assert.equal((await rig.get(0, "/api/config?shop=read.test")).text, "1");
  const tables = Object.entries(await rig.tables());
  assert.deepEqual(
    tables.filter(([name, text]) => name !== "usage" && text.includes("idle.test")),
    [],
  );
});

test("a table larger than one stretch is swept in several runs, each within its share of the rows", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const records = Array.from({ length: 900 }, (_, index) => ({ id: `s${index}.test`, value: 1, pushed: false }));
  assert.equal((await rig.admin(0, "POST", "/records/config", { records })).status, 200);
  await rig.advance(100 * DAY);
  await rig.cron();
  const left = await inTurn(4, async () => {
    await rig.advance(15 * MINUTE);
    await rig.calls();
    await rig.cron();
    assert.ok((await rig.calls())["d1.rowsWritten"] <= 4000);
    return (await column(rig, "SELECT count(*) FROM records"))[0];
  });
  assert.ok(left[0] > 0 && left[3] === 0, `${left} were left`);
});

test("a collection that turns write-through has its records found by their tags", async (t) => {
  const vars = (strategy) => (url) => ({ COLLECTIONS: { teams: { origin: `${url}/teams/{id}`, strategy } } });
  const rig = await startRig(t, { isolates: 1, persist: true, vars: vars("lazy") });
  rig.origin.on("/teams/a", { headers: { "content-type": "application/json", "cache-groups": "sale" }, body: "1" });
  await rig.get(0, "/api/records/teams/a");
  await rig.cron();
  await rig.restart(vars("write-through"));
  await rig.cron();
  assert.equal((await rig.admin(0, "POST", "/invalidate", { tags: ["sale"] })).json.refetched, 1);
});

test("a typo in COLLECTIONS does not let the sweep take a collection's only copies", async (t) => {
  const vars = { COLLECTIONS: { files: {} } };
  const rig = await startRig(t, { isolates: 1, persist: true, vars });
  await rig.admin(0, "POST", "/records/files", { records: [{ id: "f", value: 1, pushed: false }] });
  await rig.advance(100 * DAY);
  await rig.restart({ COLLECTIONS: '{"files": {' });
  await rig.cron();
  await rig.restart(vars);
  assert.equal((await rig.get(0, "/api/records/files/f")).text, "1");
});

test("a chore whose migration is missing stops no other", async (t) => {
  const rig = await startRig(t, { isolates: 1, migrated: false });
  await migrate(await rig.database(), { until: 8 });
  await rig.cron();
  const [{ pruned_day, day }] = await rig.sql("SELECT pruned_day, day FROM purge_state, sweep");
  assert.deepEqual([pruned_day, day], Array(2).fill(Math.floor(rig.now() / DAY)));
});
