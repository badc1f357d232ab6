// An origin that sends part of a body, and then nothing.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { until } from "../rig/http.js";
import { CONFIG, SECOND, SHOP, startRig } from "../rig/rig.js";

const options = { timeout: 20_000 };
const HTML = { "content-type": "text/html" };

/** The next request for the path gets `start` and is left open. Later ones get `later`. */
function stall(rig, path, headers, start = "half", later = { body: "whole" }) {
  const { promise, resolve } = Promise.withResolvers();
  rig.origin.on(path, (_, response) => {
    rig.origin.on(path, later);
    response.writeHead(200, headers).write(start, () => resolve(response));
  });
  return promise;
}

/** Reads an answer whose first bytes have come. `ending` is its text, or "error". */
async function watch(opening) {
  const incoming = await opening;
  const seen = { text: "", headers: incoming.headers };
  incoming.on("data", (chunk) => Object.assign(seen, { text: seen.text + chunk }));
  seen.ending = once(incoming, "end").then(
    () => seen.text,
    () => "error",
  );
  await until(() => seen.text);
  return seen;
}

test("a cacheable page that goes silent ends in an error, and nothing of it is stored", options, async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { ALWAYS_HOT_PATHS: "/hot/*" } });
  for (const path of ["/hot/chunked", "/hot/declared", "/cold/chunked", "/cold/declared"]) {
    const stalled = stall(rig, path, { ...HTML, ...(path.endsWith("declared") && { "content-length": 100 }) });
    const visitor = await watch(rig.open(0, path));
    assert.equal(visitor.headers["x-cache"], path.startsWith("/hot") ? "MISS-CACHED" : "MISS-NOT-HOT");
    const hungUp = once(await stalled, "close");
    // Only a page that is being stored has visitors who wait for it.
    const follower = path.startsWith("/hot") ? rig.send(0, path) : undefined;
    await rig.advance(10.5 * SECOND, { busy: true });
    assert.equal(await visitor.ending, "error", path);
    await hungUp;
    if (follower) assert.equal((await follower).text, "whole");
    assert.equal((await rig.get(0, path)).text, "whole");
  }
});

test(
  "after one visitor's page has gone silent, the others get the held copy, also while a probe waits",
  options,
  async (t) => {
    const rig = await startRig(t, { isolates: 1, vars: { MIN_VISITS_TO_CACHE: 1 } });
    rig.origin.on("/page", { headers: { "cache-control": "max-age=60" }, body: "old" });
    await rig.get(0, "/page");
    await rig.advance(61 * SECOND);
    stall(rig, "/page", HTML);
    const first = await watch(rig.open(0, "/page"));
    await rig.advance(10.5 * SECOND, { busy: true });
    assert.equal(await first.ending, "error");
    assert.equal((await rig.get(0, "/page")).text, "old");

    const stalled = stall(rig, "/page", HTML);
    await rig.advance(2 * SECOND);
    assert.equal((await rig.send(0, "/page")).text, "old");
    const probe = await stalled;
    await sleep(200);
    assert.equal((await rig.send(0, "/page")).text, "old");
    assert.equal(rig.origin.seen("/page").length, 3);
    probe.end(" and half");
    await rig.settle();
    assert.equal((await rig.get(0, "/page")).text, "half and half");
  },
);

test("a slow page goes on while it keeps coming, and what is not cacheable however silent", options, async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const cases = [
    ["/slow", HTML, 6 * SECOND],
    ["/events", { "content-type": "text/event-stream" }, 45 * SECOND],
    ["/private", { ...HTML, "cache-control": "private" }, 45 * SECOND],
  ];
  for (const [path, headers, silence] of cases) {
    const stalled = stall(rig, path, headers, "0");
    const visitor = await watch(rig.open(0, path));
    for (const part of "123") {
      await rig.advance(silence, { busy: true });
      // Long timers look at the clock every 5 ms.
      await sleep(20);
      (await stalled).write(part);
      await until(() => visitor.text.endsWith(part));
    }
    (await stalled).end();
    assert.equal(await visitor.ending, "0123");
  }
});

test("a record that goes silent is a 504, or an error if it is so large that it has begun", options, async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const [path, json] = [`/config/${SHOP}`, { "content-type": "application/json" }];
  const stalled = stall(rig, path, json, "{");
  const small = rig.send(0, CONFIG);
  await stalled;
  await rig.advance(10.5 * SECOND, { busy: true });
  assert.equal((await small).status, 504);

  stall(rig, path, { ...json, "content-length": 2_000_000 }, "{");
  const large = await watch(rig.open(0, CONFIG, { headers: { authorization: "Bearer admin-token" } }));
  await rig.advance(10.5 * SECOND, { busy: true });
  assert.equal(await large.ending, "error");
});
