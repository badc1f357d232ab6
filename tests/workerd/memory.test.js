// Many large values that reach one isolate at once, by each way that they can come.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { times } from "../rig/http.js";
import { PASSWORD, startPostgres } from "../rig/postgres.js";
import { MINUTE, startRig } from "../rig/rig.js";

const [READERS, BYTES] = [50, 980_000];
/** Half of an isolate's limit, which its JavaScript heap counts against too. */
const MOST_MIB = 64;
const shop = (index) => `shop-${index}.test`;
const config = (index) => JSON.stringify({ shop: shop(index), filler: "x".repeat(BYTES) });

async function start(t, isolates, vars, more) {
  const rig = await startRig(t, { isolates, vars: { UNKNOWN_LOOKUPS_PER_MINUTE: 0, ...vars }, ...more });
  for (let index = 0; index < READERS; index++) rig.origin.configs.set(shop(index), config(index));
  await rig.distance(150);
  return rig;
}

/** Reads every config at once, and gives the tiers that answered. */
async function readAll(t, rig, isolate, way) {
  const answers = await times(READERS, (index) => rig.send(isolate, `/api/config?shop=${shop(index)}`));
  for (const [index, { status, text }] of answers.entries()) assert.ok(text === config(index), `${way}: ${status}`);
  await rig.settle();
  const used = await rig.wasmMiB(isolate);
  t.diagnostic(`${way}: ${used.toFixed(1)} MiB`);
  await t.test(way, () => assert.ok(used > 1 && used < MOST_MIB, `${used} MiB`));
  return new Set(answers.map(({ tier }) => tier));
}

test("large configs from the origin, KV and D1 all arrive, in half of an isolate's memory", async (t) => {
  const rig = await start(t, 3);
  assert.deepEqual(await readAll(t, rig, 0, "from the origin"), new Set(["origin"]));
  assert.equal(rig.origin.requests.length, READERS, "none is fetched twice");
  await rig.advance(MINUTE + 1000);
  assert.ok((await readAll(t, rig, 1, "from KV")).has("kv"));
  await rig.admin(0, "POST", "/invalidate", { all: true, mode: "expire" });
  assert.deepEqual(await readAll(t, rig, 2, "purged in KV and D1"), new Set(["origin"]));
});

test("so do those that declare no length, and those that only D1 has", async (t) => {
  const rig = await start(t, 2, { KV_DAILY_WRITES: 0 });
  const headers = { "content-type": "application/json", "content-encoding": "gzip" };
  for (let index = 0; index < READERS; index++) {
    rig.origin.on(`/config/${shop(index)}`, { headers, body: gzipSync(config(index)) });
  }
  assert.deepEqual(await readAll(t, rig, 0, "compressed"), new Set(["origin"]));
  assert.deepEqual(await readAll(t, rig, 1, "from D1"), new Set(["d1"]));
});

test("so do rows of Postgres", async (t) => {
  const postgres = await startPostgres(t);
  await postgres.sql(`CREATE ROLE weir LOGIN PASSWORD '${PASSWORD}'`);
  const COLLECTIONS = { config: { query: `SELECT $1::text AS shop, repeat('x', ${BYTES}) AS filler` } };
  const rig = await start(t, 1, { COLLECTIONS }, { hyperdrives: { HYPERDRIVE: postgres.url() } });
  assert.deepEqual(await readAll(t, rig, 0, "from Postgres"), new Set(["origin"]));
});
