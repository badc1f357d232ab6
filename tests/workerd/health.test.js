// Health's status, and the alerts that follow it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { CONFIG, DAY, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const HOOK = "/hook/s3cret";
const EVERYONE = "@everyone <!channel>";

async function start(t, vars = {}) {
  const rig = await startRig(t, { isolates: 2, vars: (url) => ({ ALERT_WEBHOOK_URL: url + HOOK, ...vars }) });
  rig.origin.on(HOOK, { status: 204 });
  const posts = () => rig.origin.seen(HOOK).map(({ body }) => JSON.parse(body));
  /** The status, both HTTP statuses and the troubles, on an isolate that has seen none of them itself. */
  async function health(isolate = 1) {
    const [plain, strict] = await inTurn(2, (turn) => rig.get(isolate, `/api/health${turn ? "?strict=true" : ""}`));
    return [plain.json.status, plain.status, strict.status, ...plain.json.notes.map(({ trouble }) => trouble)].join(
      " ",
    );
  }
  /** Cron keeps running meanwhile. */
  async function pass(time) {
    await rig.advance(time);
    await rig.cron();
  }
  return { rig, posts, health, pass, kinds: () => posts().map(({ text }) => /^(Trouble|Over)/m.exec(text)[1]) };
}

for (const [trouble, path, originPath] of [
  ["record-origin-failing", (index) => `/api/config?shop=s${index}.test`, (index) => `/config/s${index}.test`],
  ["page-origin-failing", (index) => `/p${index}?${encodeURIComponent(EVERYONE)}`, (index) => `/p${index}`],
]) {
  test(`${trouble}: every isolate says so, and one post tells of its start and one of its end`, async (t) => {
    const { rig, posts, health, pass, kinds } = await start(t);
    assert.equal(await health(), "ok 200 200");
    for (let index = 0; index < 12; index++) rig.origin.on(originPath(index), { status: 500, body: EVERYONE });
    await inTurn(4, (index) => rig.get(0, path(index)));
    await rig.advance(21 * SECOND);
    assert.equal(await health(), `degraded 200 503 ${trouble}`);
    await inTurn(8, (index) => rig.get(index % 2, path(4 + index)).then(() => pass(MINUTE)));
    assert.deepEqual(kinds(), ["Trouble"]);

    await inTurn(3, (index) => rig.get(0, path(20 + index)));
    await inTurn(3, () => pass(MINUTE));
    assert.deepEqual([await health(), kinds()], ["ok 200 200", ["Trouble", "Over"]]);
    for (const post of posts()) {
      assert.deepEqual(post, { text: post.text, content: post.text, allowed_mentions: { parse: [] } });
      assert.doesNotMatch(post.text, /everyone|channel|s3cret|localhost|\.test/);
    }
  });
}

test("an origin that gives every page a 429 is failing, though the zone's cache still has its assets", async (t) => {
  const { rig, health } = await start(t);
  rig.origin.on("/app.js", { headers: { "content-type": "text/javascript" }, body: "1" });
  await inTurn(2, () => rig.get(0, "/app.js"));
  rig.origin.on("/page", { status: 429 });
  await inTurn(4, async () => {
    await rig.get(0, "/page");
    await inTurn(3, () => rig.get(0, "/app.js"));
  });
  await rig.advance(21 * SECOND);
  assert.equal(await health(), "degraded 200 503 page-origin-failing");
});

test("a refused push and a short quota are trouble until midnight, for doctor too", async (t) => {
  const { rig, posts, health, pass } = await start(t);
  await rig.get(0, CONFIG);
  await rig.spend({ d1RowsWritten: 90_000 });
  await rig.advance(MINUTE);
  assert.equal((await rig.admin(0, "PUT", `/records/config/${SHOP}`, 2)).status, 429);
  assert.equal(await health(0), "degraded 200 503 quota-low work-refused");
  const doctor = await weir(rig, ["doctor"]);
  assert.equal(doctor.code, 1);
  assert.match(doctor.text, /PROBLEM +health: 90% of today's D1 row writes are spent/);

  await pass(MINUTE);
  await pass(DAY);
  assert.equal(await health(), "ok 200 200");
  const lines = posts().flatMap(({ text }) => text.split("\n").slice(1));
  assert.deepEqual(
    [...new Set(lines)].map((line) => line.split(",")[0]),
    ["Trouble", "Trouble", "Over", "Over"],
  );
});

test("a quota on course to run out, and a database that is filling, are trouble before anything is refused", async (t) => {
  const { rig, health } = await start(t);
  await rig.spend({ objectRequests: 45_000 });
  await rig.fillDatabase(410_000_000);
  assert.equal(await health(), "degraded 200 503 quota-low database-filling");
  const details = (await rig.get(0, "/api/health")).json.notes.map(({ detail }) => detail);
  assert.match(details.join("\n"), /45% of today's Durable Object requests .* 108%\nD1 holds 410 of its 500 MB/);
  assert.equal((await rig.admin(0, "GET", "/cache/stats")).json.stats.estimatedCost.fitsFreePlan, false);
});

test("an import that is over is not taken for the day's pace", async (t) => {
  const { rig } = await start(t);
  await rig.spend({ d1RowsWritten: 60_000 });
  const state = async () => [
    (await rig.admin(0, "GET", "/cache/stats")).json.stats.estimatedCost.fitsFreePlan,
    (await rig.get(0, "/api/health")).text.includes("quota-low"),
  ];
  assert.deepEqual(await state(), [false, true]);
  await rig.advance(70 * MINUTE);
  assert.deepEqual(await state(), [true, false]);
});

test("cron that has stopped, or keeps failing, is trouble", async (t) => {
  const { rig, health, pass, kinds } = await start(t);
  await rig.cron();
  await inTurn(5, () => rig.advance(20 * MINUTE).then(() => rig.get(0, CONFIG)));
  assert.equal(await health(), "degraded 200 503 cron-behind");
  await pass(MINUTE);
  assert.equal(await health(), "ok 200 200");
  await rig.fail({ d1: { mode: "fail", match: "INTO usage" } });
  await inTurn(3, () => pass(15 * MINUTE));
  assert.deepEqual([await health(), kinds()], ["degraded 200 503 cron-behind", ["Trouble", "Over", "Trouble"]]);
});

test("a post that fails is sent again until it arrives, and the log has nothing of its URL", async (t) => {
  const { rig, posts, pass } = await start(t);
  rig.origin.on(HOOK, { status: 500 });
  await rig.fillDatabase(450_000_000);
  await inTurn(3, () => pass(15 * MINUTE));
  assert.equal(posts().length, 3);
  rig.origin.on(HOOK, { status: 200 });
  await inTurn(4, () => pass(15 * MINUTE));
  assert.deepEqual([posts().length, new Set(posts().map(({ text }) => text)).size], [4, 1]);
  assert.match((await rig.logs()).join(), /alert-failed/);
  assert.doesNotMatch((await rig.logs()).join(), /s3cret/);
});

test("a silent Meter is degraded, a problem is down, and strict is read as people write it", async (t) => {
  const { rig, health } = await start(t);
  await rig.fail({ meter: { mode: "fail" } });
  assert.equal(await health(), "degraded 200 503 meter-unavailable");
  const statuses = ["strict=TRUE", "strict=1", "strict", "strict=false", "_=123", "strict=maybe"];
  assert.deepEqual(
    await inTurn(6, async (index) => (await rig.get(0, `/api/health?${statuses[index]}`)).status),
    [503, 503, 503, 200, 200, 400],
  );
  await rig.fail({ d1: { mode: "fail" } });
  await rig.advance(HOUR);
  assert.match(await health(), /^down 503 503/);
});

test("weir doctor --alert sends a test, and says why one did not arrive", async (t) => {
  const { rig, posts } = await start(t);
  const check = async (own, ...more) =>
    (await weir(own, ["doctor", "--json", ...more])).json.checks.find(({ name }) => name === "alert");
  assert.deepEqual([await check(rig), posts()], [undefined, []]);
  assert.equal((await check(rig, "--alert")).result, "ok");
  assert.match(posts()[0].content, /test/);
  rig.origin.on(HOOK, { status: 404 });
  assert.match((await check(rig, "--alert")).detail, /status 404/);

  const bad = await startRig(t, { isolates: 1, vars: { ALERT_WEBHOOK_URL: "hooks.example/s3cret" } });
  assert.match((await check(bad, "--alert")).fix, /secret put ALERT_WEBHOOK_URL/);
  const { text, status } = await bad.get(0, "/api/health");
  assert.deepEqual(
    [status, /ALERT_WEBHOOK_URL: expected a URL/.test(text), text.includes("s3cret")],
    [503, true, false],
  );
});
