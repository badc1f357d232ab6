import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { inTurn, times } from "../rig/http.js";
import { CONFIG, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const vars = { ORIGIN_TIMEOUT: 1, MIN_VISITS_TO_CACHE: 2, COLLECTIONS: { files: {} } };
const BLOB = Buffer.alloc((1 << 20) + 1, 7);

/** Each job, what it must answer, and the parts without which it may give an honest error instead. */
function jobs(rig, key, round) {
  const get = (path) => (isolate) => rig.send(isolate, path);
  rig.origin.configs.set(`new${round}.test`, { round });
  return [
    ["known config", get(CONFIG), '{"v":1}', []],
    ["new config", get(`/api/config?shop=new${round}.test`), `{"round":${round}}`, ["origin"]],
    ["hot page", get("/hot"), "<p>/hot</p>", []],
    ["cold page", get(`/cold/${round}`), `<p>/cold/${round}</p>`, ["origin"]],
    ["keyed read", get(`${CONFIG}&key=${key}`), '{"v":1}', ["d1"]],
    ["large value", get("/api/records/files/big"), BLOB.toString(), ["r2"]],
    [
      "heartbeat",
      (isolate) => rig.send(isolate, "/api/heartbeat", { method: "POST", json: { shop: SHOP } }),
      '{"success":true}',
      [],
    ],
    ["purge", (isolate) => rig.admin(isolate, "POST", "/invalidate", { tags: [`t${round}`] }), undefined, ["d1"]],
    ["push", (isolate) => rig.admin(isolate, "PUT", `/records/files/f${round}`, round), undefined, ["d1"]],
  ];
}

async function load(rig, key, round, brokenPart) {
  const runs = jobs(rig, key, round).map(([name, send, expected, needs]) =>
    times(6, async (index) => {
      const { status, text, headers } = await send(index % 3);
      if (status < 300) return expected && assert.ok(text === expected, `${name} gave ${text.slice(0, 80)}`);
      assert.ok(needs.includes(brokenPart) && status >= 500, `${name} gave ${status} ${text}`);
      assert.ok(headers["content-type"] === "application/problem+json" || text === "down");
    }),
  );
  await Promise.all(runs);
}

// The test's own timeout is what bounds each answer: a hang is never released.
describe("under load", { concurrency: 3 }, () => {
  for (const part of ["kv", "d1", "r2", "edge", "gate", "meter", "origin"]) {
    for (const mode of ["fail", "hang"]) {
      test(`with ${part} set to ${mode}, every answer is right or an honest error, and it recovers`, {
        timeout: 90_000,
      }, async (t) => {
        const rig = await startRig(t, { r2: true, vars: { ...vars, ORIGIN_TIMEOUT: part === "origin" ? 2 : 10 } });
        const key = (await rig.admin(0, "POST", "/keys", { shop: SHOP, rateLimitPerMinute: 1000 })).json.publicKey;
        await rig.admin(0, "PUT", "/records/files/big", undefined, { body: BLOB });
        await inTurn(2, (round) => load(rig, key, round));
        await rig.advance(6 * MINUTE);

        if (part === "origin") rig.origin.fault = mode;
        else await rig.fail({ [part]: { mode } });
        await inTurn(2, (round) => load(rig, key, 2 + round, part));

        rig.origin.fault = undefined;
        await rig.fail({});
        // First the calls still hanging time out, and then the pause after them ends.
        await inTurn(2, () => rig.advance(MINUTE));
        const writes = rig.kvWrites.length;
        await load(rig, key, 4);
        await rig.settle();
        assert.ok(rig.kvWrites.length > writes, "it writes to KV again");
      });
    }
  }
});

test("records, purges, revocations, limits and the day's spending survive a restart of workerd", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true, vars: { ...vars, KV_DAILY_WRITES: 2 } });
  const [revoked, spent] = await inTurn(
    2,
    async () => (await rig.admin(0, "POST", "/keys", { shop: SHOP, rateLimitPerDay: 1 })).json.publicKey,
  );
  await rig.admin(0, "DELETE", `/keys/${revoked}`);
  await rig.get(0, `${CONFIG}&key=${spent}`);
  await inTurn(2, () => rig.get(0, "/purged"));
  await rig.admin(0, "POST", "/invalidate", { urls: ["/purged"] });
  await rig.admin(0, "PUT", "/records/files/f", "kept");
  await rig.get(0, "/counted");
  await rig.advance(MINUTE + SECOND);

  await rig.restart();
  assert.equal((await rig.get(1, "/api/records/files/f")).text, '"kept"');
  assert.deepEqual(
    [(await rig.get(1, "/purged")).tier, (await rig.get(1, "/counted")).headers["x-visit-count"]],
    ["origin", "2"],
  );
  assert.deepEqual(
    [(await rig.get(1, `${CONFIG}&key=${revoked}`)).status, (await rig.get(1, `${CONFIG}&key=${spent}`)).status],
    [401, 429],
  );
  assert.equal(rig.kvWrites.length, 2);
  assert.equal((await rig.admin(1, "GET", `/usage?key=${spent}`)).json.usage[0].requests, 1);
});

test("a crashed Wasm instance is replaced, and the objects in it carry on", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await inTurn(3, () => rig.get(0, CONFIG));
  await rig.get(0, "/page");
  await rig.fail({ instance: { times: 1 } });
  assert.equal((await rig.get(0, "/crash")).status, 500);
  assert.deepEqual(await inTurn(3, async () => (await rig.get(0, CONFIG)).tier), ["kv", "memory", "memory"]);
  assert.equal((await rig.get(0, "/page")).headers["x-visit-count"], "2");
  rig.runtimeLog.length = 0;
});
