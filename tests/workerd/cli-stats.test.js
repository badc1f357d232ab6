import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { startOrigin } from "../rig/origin.js";
import { CONFIG, MINUTE, startRig } from "../rig/rig.js";

/** `weir stats`, with the Worker's own answer changed on its way. */
async function statsWith(t, rig, change) {
  const answer = (await rig.admin(0, "GET", "/cache/stats")).json;
  change(answer.stats);
  const server = await startOrigin();
  t.after(server.close);
  server.on("/api/cache/stats", { headers: { "x-content-type-options": "nosniff" }, body: JSON.stringify(answer) });
  return weir(rig, ["stats", "--url", server.url]);
}

test("stats name the most-missed pages, the origin's time and what the reserve holds", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  assert.doesNotMatch((await weir(rig, ["stats"])).text, /Misses|Origin's time|saved|NaN/);
  rig.origin.on("/account", { headers: { "cache-control": "private" }, body: "x" });
  await inTurn(3, () => rig.get(0, "/account"));
  await rig.get(0, "/rare");
  await rig.get(0, CONFIG);
  await weir(rig, ["warm", "/warmed"]);
  await rig.advance(MINUTE);
  const { code, text } = await weir(rig, ["stats"]);
  assert.match(
    text,
    /Misses, at least +Page +Why.*\n +3 +shop\.test\/account +The origin marks it private\.\n +1 .*\/rare /,
  );
  assert.match(text, /Origin's time +Answers +Mean .*\nPages +5 .*\nRecords +1 /);
  assert.match(text, /The reserve holds 1 page in 0 of its 750 MiB/);
  assert.equal(code, 0);

  const fixed = await statsWith(t, rig, ({ today: { originTime } }) => {
    Object.assign(originTime.pages, { count: 15, totalMs: 22_500 });
    for (const [index, band] of originTime.pages.bands.entries()) band.count = index + 1;
    originTime.savedMs = 90 * MINUTE;
  });
  assert.match(fixed.text, /To 100 ms +To 300 ms +To 1 s +To 3 s +Slower\nPages +15 +1\.5 s +1 +2 +3 +4 +5\n/);
  assert.match(fixed.text, /saved 90 min of the origin's time/);
});

test("a reserve that waits for the day's pace is not said to have stopped until midnight", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await rig.spend({ objectRequests: 55_000 });
  const { text } = await weir(rig, ["stats"]);
  assert.match(text, /The reserve takes no pages just now/);
  assert.doesNotMatch(text, /00:00 UTC/);
  await rig.spend({ objectRequests: 30_000 });
  assert.match((await weir(rig, ["stats"])).text, /until 00:00 UTC/);
});

test("stats work without the fields that an earlier release lacks, or a silent Gate leaves empty", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const earlier = await statsWith(t, rig, (stats) => {
    for (const part of [stats, stats.today, stats.shedding])
      for (const name of ["reserve", "mostMissedPages", "originTime"]) delete part[name];
  });
  assert.deepEqual([earlier.code, /KV writes/.test(earlier.text), /reserve/.test(earlier.text)], [0, true, false]);
  await rig.fail({ gate: { mode: "fail" } });
  const { text } = await weir(rig, ["stats"]);
  assert.deepEqual([/no answer from gate/.test(text), /reserve holds/.test(text)], [true, false]);
});
