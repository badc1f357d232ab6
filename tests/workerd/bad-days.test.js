// What gives way as a quota runs short, and what never does.
import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { CONFIG, DAY, HOST, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const PUSHED = { CONFIG_ORIGIN_URL: undefined };
const RESET = "2030-01-16T00:00:00.000Z";
const list = (length, each) => Array.from({ length }, (_, index) => each(index));
const purge = (rig, body, given) => rig.admin(0, "POST", "/invalidate", body, given);
const push = (rig, isolate, shops, value) =>
  rig.admin(isolate, "POST", "/records/config", { records: shops.map((id) => ({ id, value })) });

/** The account has so many of D1's rows, and every isolate has heard of it. */
async function spendRows(rig, rows) {
  await rig.spend({ d1RowsWritten: rows });
  await rig.get(0, "/api/client.js");
  await rig.advance(MINUTE);
}

function assertWaitsForMidnight(rig, { status, json, headers }, expected) {
  assert.deepEqual([status, json.code, json.detail.includes(RESET)], [...expected, true], json.detail);
  assert.ok(Math.abs(headers["retry-after"] - (DAY - (rig.now() % DAY)) / SECOND) < 60, headers["retry-after"]);
}

test("purges of many URLs widen to their prefix before they spend D1's day, and say so", async (t) => {
  const rig = await startRig(t, { vars: { ...PUSHED, MIN_VISITS_TO_CACHE: 1 } });
  await push(rig, 0, [SHOP], { v: 1 });
  const { publicKey } = (await rig.admin(0, "POST", "/keys", { shop: SHOP })).json;
  const urls = (round) => list(1000, (index) => `http://${HOST}/sale/${round}/${index}`);
  const pages = ["/sale/24/7", "/about"];
  for (const page of pages) await rig.get(1, page);

  const answers = await inTurn(25, (round) => rig.admin(round % 3, "POST", "/invalidate", { urls: urls(round) }));
  assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([200]));
  assert.deepEqual(
    [answers[0], answers[24]].map(({ json }) => json.widenedTo),
    [undefined, [`prefix ${HOST}/sale/24`]],
  );
  assert.ok((await rig.calls())["d1.rowsWritten"] < 85_500);

  await rig.advance(6 * SECOND);
  assert.deepEqual(await inTurn(2, async (page) => (await rig.get(1, pages[page])).tier), ["origin", "memory"]);
  assert.equal((await rig.get(2, `${CONFIG}&key=${publicKey}`)).status, 200);
  assert.equal((await push(rig, 0, [SHOP], { v: 2 })).status, 200);
  const command = await weir(rig, ["purge", ...urls(25)]);
  assert.match(command.text + command.errors, /widened to: prefix shop\.test\/sale\/25/);
  const zone = await rig.admin(0, "POST", "/weir/zones/any/purge_cache", { files: urls(26) });
  assert.match(zone.json.messages[0].message, /prefix shop\.test\/sale\/26/);
  assert.equal((await rig.admin(0, "GET", "/weir/audit?kind=purge")).json.entries[0].subjects[0], "(widened)");
});

test("many tags widen to all, a limited token's purge stays within its shops, and the last rows stay unspent", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true });
  const given = { name: "one", scopes: ["purge"], shops: [..."abcdefghi"].map((name) => `${name}.test`) };
  const headers = { authorization: `Bearer ${(await rig.admin(0, "POST", "/weir/tokens", given)).json.token}` };
  await rig.get(1, CONFIG);
  await spendRows(rig, 86_000);
  assert.equal((await purge(rig, { tags: ["one", "two", "three"] })).json.widenedTo, undefined);
  assert.deepEqual((await purge(rig, { tags: list(500, String) })).json.widenedTo, ["all"]);
  await rig.advance(6 * SECOND);
  assert.equal((await rig.get(1, CONFIG)).tier, "origin");

  await spendRows(rig, 9500);
  const urls = given.shops.flatMap((shop) => list(100, (index) => `https://${shop}/${index}`));
  assert.deepEqual(
    (await purge(rig, { urls }, { headers })).json.widenedTo,
    given.shops.map((shop) => `prefix ${shop}/`),
  );
  assert.deepEqual((await purge(rig, { urls })).json.widenedTo, ["prefix /"]);
  const starred = ["/a/foo*", ...list(60, (index) => `/a/foo/${index}`)];
  assert.deepEqual(
    (await purge(rig, { urls: starred.map((path) => `https://a.test${path}`) }, { headers })).json.widenedTo,
    ["prefix a.test/a"],
  );
  assert.doesNotMatch((await rig.get(0, "/api/health")).text, /work-refused/, "nothing has been refused");

  await spendRows(rig, 1500);
  assertWaitsForMidnight(rig, await purge(rig, { all: true }), [503, "quota-reserved"]);
  await rig.restart();
  assertWaitsForMidnight(rig, await purge(rig, { all: true }), [503, "quota-reserved"]);
});

test("every other write is refused with the time of the reset, while revocations and deletes go on", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars: { ...PUSHED, COLLECTIONS: { files: {} } }, r2: true });
  await push(rig, 0, [SHOP, "gone.test", "redacted.myshopify.com"], 1);
  const { publicKey } = (await rig.admin(0, "POST", "/keys", { shop: SHOP })).json;
  const token = { name: "one", scopes: ["read"] };
  const { id } = (await rig.admin(0, "POST", "/weir/tokens", token)).json;
  await spendRows(rig, 89_500);
  await rig.calls();
  const keys = await inTurn(80, (index) => rig.admin(index % 2, "POST", "/keys", { shop: `s${index}.test` }));
  assert.equal(keys[0].status, 201);
  assert.ok((await rig.calls())["d1.rowsWritten"] <= 500);

  await spendRows(rig, 100);
  for (const refused of [
    ["POST", "/keys", { shop: SHOP }],
    ["PATCH", `/keys/${publicKey}`, { rateLimitPerDay: 5 }],
    ["POST", "/weir/tokens", token],
    ["PATCH", `/shops/${SHOP}`, { allowedOrigins: ["a.test"] }],
    ["PUT", `/records/config/${SHOP}`, 2],
    ["PUT", "/records/files/large", "x".repeat(2 << 20)],
  ]) {
    assertWaitsForMidnight(rig, await rig.admin(1, ...refused), [429, "quota-reserved"]);
  }
  assert.equal((await rig.get(1, `${CONFIG}&key=${publicKey}`)).status, 200);
  for (const path of [`/keys/${publicKey}`, `/weir/tokens/${id}`, "/records/config/gone.test", `/shops/${SHOP}`])
    assert.equal((await rig.admin(1, "DELETE", path)).status, 200, path);
  assert.equal((await deliver(rig, "shop/redact", { shop_domain: "redacted.myshopify.com" })).status, 200);
});

test("the large values of an erased shop leave R2 while cron's other cleaning waits", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { COLLECTIONS: { files: {} } }, r2: true });
  await rig.admin(0, "PUT", `/records/files/large?shop=${SHOP}`, "x".repeat(2 << 20));
  await spendRows(rig, 85_000);
  assert.equal((await rig.admin(0, "DELETE", `/shops/${SHOP}`)).status, 200);
  await rig.advance(2 * HOUR);
  await rig.cron();
  assert.deepEqual(await rig.sql("SELECT blob FROM orphans"), []);
});

test("a shop with more records than the day has rows for is not deleted with the last of them", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { COLLECTIONS: { items: {} } } });
  const records = list(1000, (index) => ({ id: `${index}`, value: 1, shop: SHOP }));
  await rig.admin(0, "POST", "/records/items", { records });
  await spendRows(rig, 86_000);
  const refused = await rig.admin(0, "DELETE", `/shops/${SHOP}`);
  assertWaitsForMidnight(rig, refused, [429, "quota-reserved"]);
  await rig.advance(DAY);
  await rig.calls();
  assert.equal((await rig.admin(0, "DELETE", `/shops/${SHOP}`)).status, 200);
  assert.ok((await rig.calls())["d1.rowsWritten"] <= Number(/about (\d+)/.exec(refused.json.detail)[1]));
});

test("a push is refused if it could not be undone, and what was taken is rolled back whatever else has been spent", async (t) => {
  const rig = await startRig(t, { vars: { ...PUSHED, HISTORY_REVISIONS: 3 } });
  const batches = list(12, (batch) => list(50, (index) => `s${batch}-${index}.test`));
  for (const value of [1, 2, 3]) await push(rig, 0, batches.flat(), value);
  await rig.advance(MINUTE);
  await rig.advance(DAY);
  await rig.sql(`WITH RECURSIVE numbers (n) AS (SELECT 100 UNION ALL SELECT n + 1 FROM numbers WHERE n < 2100)
    INSERT INTO audit SELECT 'record', n, n, 0, 'admin', NULL, 'record.push', 1, '[]', '[]' FROM numbers`);
  await spendRows(rig, 82_000);
  await rig.calls();

  const answers = await inTurn(12, (batch) => push(rig, batch % 3, batches[batch], "bad"));
  const changed = batches.filter((_, batch) => answers[batch].status === 200).flat();
  assert.ok(changed.length >= 300 && changed.length < 600, `${changed.length} shops took it`);
  assert.match(answers[11].json.detail, /650 more kept for rolling it back/);

  // Purges take all that they may.
  for (let round = 0; (await purge(rig, { tags: list(100, (tag) => `${round}-${tag}`) })).status === 200; round++)
    assert.ok(round < 1500);
  const before = (await rig.calls())["d1.rowsWritten"];
  for (const [index, shop] of changed.entries()) {
    const { status, text } = await rig.admin(index % 3, "POST", `/weir/history/config/${shop}`, { revision: 3 });
    assert.equal(status, 200, `${index} of ${changed.length}: ${text}`);
  }
  assert.deepEqual(await rig.sql("SELECT DISTINCT body FROM records"), [{ body: "3" }]);
  const undone = (await rig.calls())["d1.rowsWritten"];
  assert.ok(undone <= 13 * changed.length && 82_000 + before + undone <= 98_000, `${before} and then ${undone} rows`);
});

test("a record's rows for undoing are held once, however often it is pushed, and its rollback frees them", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: PUSHED });
  const held = async () => (await rig.admin(0, "GET", "/cache/stats")).json.stats.quotas.d1RowsWritten.heldForUndo;
  const steps = [
    ...[1, 2, 3].map((value) => () => push(rig, 0, [SHOP], value)),
    () => rig.admin(0, "POST", `/weir/history/config/${SHOP}`, { revision: 1 }),
    () => push(rig, 0, [SHOP], 4),
    () => rig.advance(DAY),
    () => push(rig, 0, [SHOP], 5),
    () => rig.admin(0, "PUT", `/records/config/${SHOP}`, 6, { headers: { "x-cache-alias": "a.test, b.test" } }),
  ];
  const amounts = await inTurn(steps.length, (step) => steps[step]().then(held));
  assert.deepEqual(amounts, [0, 13, 13, 0, 13, 0, 13, 21]);
});

test("lists and backups stop before D1's row reads are spent", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await rig.spend({ d1RowsRead: 4_500_000 });
  await rig.get(0, CONFIG);
  await rig.advance(MINUTE);
  for (const path of ["/shops", "/records/config", "/keys", "/usage", "/weir/backup/records"])
    assertWaitsForMidnight(rig, await rig.admin(0, "GET", path), [429, "quota-reserved"]);
  assert.equal((await purge(rig, { shops: [SHOP] })).status, 200);
  assert.ok((await rig.admin(0, "GET", "/cache/stats")).json.stats.quotas.d1RowsRead.used >= 4_500_000);
});

test("a database that is nearly full takes only the way back, and a full one says so", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: PUSHED });
  for (const value of [1, 2]) await push(rig, 0, [SHOP, "other.test"], value);
  await rig.fillDatabase(480_000_000);
  const { status, json, headers } = await push(rig, 0, [SHOP], 3);
  assert.deepEqual([status, json.code, headers["retry-after"]], [503, "d1-full", "3600"]);
  assert.match(json.detail, /480 of its 500 MB/);
  const { database, shedding } = (await rig.admin(0, "GET", "/cache/stats")).json.stats;
  assert.deepEqual([database, shedding.fills], [{ bytes: 480e6, limit: 500e6 }, true]);
  assert.equal((await rig.admin(0, "POST", `/weir/history/config/${SHOP}`, { revision: 1 })).status, 200);
  assert.equal((await rig.admin(0, "DELETE", "/records/config/other.test")).status, 200);

  await rig.fillDatabase(null);
  await rig.fail({ d1: { mode: "fail", match: "INSERT", message: "D1_ERROR: Exceeded maximum DB size" } });
  const full = await push(rig, 0, [SHOP], 3);
  assert.deepEqual([full.status, full.json.code, full.headers["retry-after"]], [503, "d1-full", "3600"]);
});

test("once another Worker has spent a quota, each answer names it and says when to come back", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { ...PUSHED, METER_FAIL_CLOSED: true } });
  await push(rig, 0, [SHOP], 1);
  const keyed = `${CONFIG}&key=${(await rig.admin(0, "POST", "/keys", { shop: SHOP })).json.publicKey}`;
  await rig.fail({ d1: { mode: "fail", message: "Your account has exceeded D1's free tier daily row write limit." } });
  assertWaitsForMidnight(rig, await rig.get(0, CONFIG), [503, "d1-unavailable"]);
  assertWaitsForMidnight(rig, await rig.get(0, keyed), [503, "key-unverifiable"]);
  assertWaitsForMidnight(rig, await purge(rig, { all: true }), [503, "d1-unavailable"]);
  assert.match((await rig.get(0, "/api/health")).json.problems[0].detail, /D1's daily quota is spent/);

  await rig.fail({
    meter: { mode: "fail", message: "Exceeded allowed volume of requests in Durable Objects free tier." },
  });
  assertWaitsForMidnight(rig, await rig.get(0, keyed), [503, "meter-unavailable"]);
});

test("usage that an isolate could not report is not called complete, nor that day one that fits the free plan", async (t) => {
  const rig = await startRig(t, { isolates: 2, persist: true });
  const usage = async (query = "") => (await rig.admin(0, "GET", `/usage${query}`)).json;
  const fits = async () => (await rig.admin(0, "GET", "/cache/stats")).json.stats.estimatedCost.fitsFreePlan;
  const failOnce = async (message) => {
    await rig.fail({ meter: { mode: "fail", message } }, [1]);
    await rig.get(1, CONFIG);
    await rig.advance(MINUTE);
    await rig.fail({});
  };
  await failOnce();
  assert.equal((await usage()).complete, false);
  await rig.get(1, CONFIG);
  await rig.advance(MINUTE);
  assert.deepEqual([(await usage()).complete, (await usage()).usage[0].requests, await fits()], [true, 2, true]);

  await failOnce("Exceeded allowed volume of requests in Durable Objects free tier.");
  await rig.restart();
  await rig.advance(DAY);
  await rig.cron();
  assert.deepEqual(
    [(await usage()).complete, (await usage("?from=2030-01-16")).complete, await fits()],
    [false, true, false],
  );
});

test("with the Meter silent, purges stop at the room last heard of, and a push that was taken is still rolled back", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: PUSHED });
  const shops = list(150, (index) => `s${index}.test`);
  await push(rig, 0, shops, 1);
  await spendRows(rig, 73_000);
  await rig.calls();
  await push(rig, 0, shops, "bad");
  await rig.fail({ meter: { mode: "fail" } });
  await inTurn(8, (round) => purge(rig, { urls: list(1000, (index) => `/${round}/${index}`) }));
  const answers = await inTurn(120, (round) => purge(rig, { tags: list(100, (index) => `${round}-${index}`) }));
  assert.deepEqual(answers.at(-1).json.widenedTo, ["all"]);
  for (const shop of shops)
    assert.equal((await rig.admin(0, "POST", `/weir/history/config/${shop}`, { revision: 1 })).status, 200, shop);
  assert.ok(74_300 + (await rig.calls())["d1.rowsWritten"] < 98_000);
});

test("while keyless counts are held back to spare the objects, usage says so and a failing origin is still seen", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  await rig.spend({ objectRequests: 81_000 });
  await rig.get(0, "/api/health");
  await rig.advance(MINUTE);
  await rig.get(0, CONFIG);
  await rig.advance(MINUTE);
  const { usage, complete } = (await rig.admin(1, "GET", "/usage")).json;
  assert.deepEqual([usage, complete], [[], false]);

  rig.origin.fault = "fail";
  await inTurn(4, (index) => rig.advance(25 * SECOND).then(() => rig.get(0, `/api/config?shop=s${index}.test`)));
  await rig.advance(MINUTE);
  assert.match((await rig.get(1, "/api/health")).text, /record-origin-failing/);
});

test("a report that the silent Meter never confirms does not give an isolate its room again", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: PUSHED });
  await spendRows(rig, 79_000);
  await rig.calls();
  await rig.fail({ meter: { mode: "fail" } });
  for (const round of [0, 1]) {
    const batch = (number) => list(100, (index) => `s${round}-${number}-${index}.test`);
    const answers = await inTurn(40, (number) => push(rig, 0, batch(number), 1));
    assert.match(answers.at(-1).json.code, /^(quota-reserved|meter-unavailable)$/);
    await rig.advance(30 * SECOND);
  }
  await rig.fail({});
  await inTurn(10, (number) =>
    push(
      rig,
      0,
      list(100, (index) => `late-${number}-${index}.test`),
      1,
    ),
  );
  const written = (await rig.calls())["d1.rowsWritten"];
  assert.ok(written > 5000 && 79_000 + written <= 90_000, `${written} rows`);
});

test("D1 is told again that counts are held back, if it missed the first word", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  await rig.get(0, CONFIG);
  await rig.spend({ objectRequests: 81_000 });
  await rig.get(0, "/api/health");
  await rig.advance(MINUTE);
  await rig.fail({ d1: { mode: "fail" } });
  await rig.get(0, CONFIG);
  await rig.advance(SECOND);
  await rig.fail({});
  await rig.advance(10 * SECOND);
  await rig.get(0, CONFIG);
  await rig.advance(MINUTE);
  assert.equal((await rig.admin(1, "GET", "/usage")).json.complete, false);
});

test("an origin that fails now and then does not spend the objects' last requests on reports", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await rig.spend({ objectRequests: 97_000 });
  await rig.get(0, "/api/health");
  await rig.advance(MINUTE);
  await rig.calls();
  await inTurn(48, async (index) => {
    rig.origin.fault = index % 4 === 0 ? "fail" : undefined;
    await rig.get(0, `/api/config?shop=s${index}.test`);
    if (index % 4 === 3) await rig.advance(25 * SECOND);
  });
  const calls = Object.entries(await rig.calls()).filter(([name]) => name.startsWith("meter"));
  assert.deepEqual(calls, []);
});
