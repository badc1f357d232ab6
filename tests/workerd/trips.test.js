// What a visitor waits for on workerd, by the calls that are made and by `Server-Timing`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { CONFIG, MINUTE, SECOND, SHOP, source, startRig } from "../rig/rig.js";

const waits = ({ headers }) => (headers["server-timing"] ?? "").match(/\w+(?=;dur=\d+(,|$))/g) ?? [];

test("a miss on a new isolate waits for neither KV nor D1 if its location has the digest", async (t) => {
  const rig = await startRig(t, { locations: ["here", "here", "there"] });
  await inTurn(3, () => rig.get(2, "/hot"));
  await rig.advance(MINUTE);
  assert.deepEqual(waits(await rig.get(0, "/first")).toSorted(), ["d1", "edge", "kv", "origin", "reserve"]);
  await rig.fail({ d1: { mode: "hang" } });
  await rig.calls();
  const miss = await rig.send(1, "/second");
  assert.deepEqual([source(miss), waits(miss)], ["MISS-NOT-HOT origin", ["edge", "origin", "gate"]]);
  assert.equal((await rig.calls())["kv.get"], 0);
  await rig.fail({});
  assert.equal(source(await rig.get(0, "/hot")), "HIT kv");
});

test("after a read, the isolate keeps its tag cache current behind the response, for under 30 s", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const first = await rig.get(0, CONFIG);
  assert.match(first.headers["access-control-expose-headers"], /Server-Timing/);
  assert.ok(waits(first).includes("origin"));
  await inTurn(20, () => rig.advance(SECOND));
  assert.deepEqual(waits(await rig.get(0, CONFIG)), []);

  await rig.admin(1, "PUT", `/records/config/${SHOP}`, 2);
  await inTurn(5, () => rig.advance(SECOND));
  assert.equal((await rig.get(0, CONFIG)).text, "2");
  await inTurn(27, () => rig.advance(SECOND));
  await rig.calls();
  await inTurn(10, () => rig.advance(SECOND));
  assert.equal((await rig.calls())["d1.batch"], 0);
  assert.deepEqual(waits(await rig.get(0, CONFIG)), ["d1"]);
});
