import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { CONFIG, DAY, MINUTE, SECOND, SHOP, startRig, TOKEN } from "../rig/rig.js";

test("stats cover all isolates, today and the last 30 days, as JSON and for Prometheus", async (t) => {
  const rig = await startRig(t);
  await rig.get(1, CONFIG);
  await rig.advance(DAY);
  await rig.cron();
  await inTurn(4, (index) => rig.get(Math.min(index, 2), "/hot"));
  await rig.get(1, "/hot", { headers: { cookie: "session=secret" } });
  rig.origin.fault = "drop";
  await rig.get(2, "/down?token=secret");
  await rig.advance(21 * SECOND);

  const { success, stats } = (await rig.admin(0, "GET", "/cache/stats")).json;
  assert.equal(success, true);
  assert.deepEqual(stats.today.tiers, { memory: 1, origin: 5 });
  assert.deepEqual(stats.today.reasons, { cookie: 1, fresh: 1, "not-held": 1, "not-hot": 2, "origin-error": 1 });
  assert.deepEqual([stats.today.errors, stats.last30Days.tiers.origin, stats.days.length], [{ origin: 1 }, 6, 30]);
  assert.deepEqual(stats.kvWrites, {
    used: 1,
    budget: 900,
    pages: 1,
    records: 0,
    byOwner: [{ owner: "shop.test", writes: 1 }],
    threshold: 3,
  });
  assert.equal(stats.hottestPages[0].url, "shop.test/hot");
  assert.deepEqual([stats.quotas.requests, stats.estimatedCost.usdPerMonth], [{ used: 6, limit: 100_000 }, 0]);

  const { text } = await rig.admin(0, "GET", "/cache/stats?format=prometheus");
  assert.match(text, /^weir_answers_total\{tier="origin"\} 5$/m);
  for (const line of text.trimEnd().split("\n"))
    assert.match(line, /^(# (HELP|TYPE) weir_\w+ .+|weir_\w+(\{\w+="[\w-]+"\})? \d+)$/);
  const logs = await rig.logs();
  assert.deepEqual(
    logs.map((line) => JSON.parse(line).event),
    ["origin-failed"],
  );
  assert.doesNotMatch(logs.join(), /secret/);

  await rig.fail({ gate: { mode: "fail" } });
  assert.deepEqual((await rig.admin(0, "GET", "/cache/stats")).json.stats.unavailable, ["gate"]);
});

test("explain says why a page is or is not cached, and counts and stores nothing", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { EXCLUDE_PATHS: "/cart" } });
  const explain = async (url) => (await rig.admin(0, "GET", `/cache/explain?url=${encodeURIComponent(url)}`)).json;
  rig.origin.on("/page", { headers: { "cache-groups": "sale" }, body: "On sale" });
  rig.origin.on("/mine", { headers: { "set-cookie": "a=1" }, body: "Mine" });
  rig.origin.on("/blank", { body: "" });
  await inTurn(4, () => explain("/page"));
  assert.equal((await rig.get(0, "/page")).headers["x-visit-count"], "1");
  const cold = await explain("/page?utm_source=x");
  assert.deepEqual([cold.reason, cold.visits, cold.cached, cold.copies], ["not-hot", 1, false, []]);
  assert.match(cold.explanation, /MIN_VISITS_TO_CACHE.*has had 1 visits/);

  await inTurn(2, () => rig.get(0, "/page"));
  await rig.advance(MINUTE);
  const asked = rig.origin.requests.length;
  const hot = await explain("http://shop.test/page");
  assert.deepEqual(
    [hot.reason, hot.key, hot.copies.map(({ tier }) => tier)],
    ["fresh", "v1:page:http://shop.test/page", ["memory", "edge", "kv", "reserve"]],
  );
  assert.ok(hot.copies[2].age >= 60 && hot.tags.includes("tag:sale"));
  assert.equal(rig.origin.requests.length, asked);
  await rig.admin(0, "POST", "/invalidate", { tags: ["sale"], mode: "soft" });
  assert.deepEqual(await explain("/page").then(({ reason, copies }) => [reason, copies[0].purged, copies[0].stale]), [
    "purged",
    "soft",
    true,
  ]);
  assert.deepEqual([(await explain("/mine")).reason, (await explain("/cart")).reason], ["set-cookie", "excluded-path"]);
  assert.equal((await explain("/blank")).reason, "empty");
});

test("explain does the same for a shop", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const explain = async (shop) => (await rig.admin(0, "GET", `/cache/explain?shop=${shop}`)).json;
  assert.deepEqual([(await explain(SHOP)).reason, (await explain("none.test")).reason], ["not-held", "known-missing"]);
  assert.equal((await rig.get(0, CONFIG)).cache, "MISS");
  assert.deepEqual(
    (await explain(SHOP)).copies.map(({ tier }) => tier),
    ["memory", "kv", "d1"],
  );
  await rig.advance(6 * MINUTE);
  assert.equal((await explain(SHOP)).reason, "expired");
  rig.origin.fault = "fail";
  assert.match((await explain(SHOP)).explanation, /status 500/);
});

test("health names what is missing or wrong and how to mend it, and reveals no values", async (t) => {
  const healthy = await startRig(t, { isolates: 1 });
  assert.deepEqual((await healthy.get(0, "/api/health")).json.problems, []);

  const vars = {
    ADMIN_TOKEN: undefined,
    MEMORY_TTL: "hunter2",
    CONFIG_ORIGIN_URL: "https://{shop}/c?token=hunter2",
    COLLECTIONS: { x: { reader: "admin" } },
  };
  const rig = await startRig(t, { isolates: 1, migrated: false, without: ["kvNamespaces"], vars });
  const health = await rig.get(0, "/api/health");
  assert.equal(health.status, 503);
  const expected = [
    /KV.*kv_namespaces/,
    /MEMORY_TTL: expected whole seconds/,
    /ORIGIN_HOSTS/,
    /COLLECTIONS.x: unknown field/,
    /secret put ADMIN_TOKEN/,
    /records.*d1 migrations apply/,
  ];
  for (const [index, pattern] of expected.entries())
    assert.match(Object.values(health.json.problems[index]).join(" "), pattern);
  assert.doesNotMatch(health.text, /hunter2/);
  assert.match((await rig.logs()).join(), /bad-setting.*MEMORY_TTL|MEMORY_TTL.*bad-setting/);
  assert.equal((await rig.get(0, "/api/records/x/1")).json.code, "bad-setting", "a misdeclared collection stays shut");
  assert.equal((await rig.get(0, "/page")).status, 200, "the site works without its stores");
});

test("API_PREFIX moves Weir's routes and frees the old ones", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { API_PREFIX: "_weir/" } });
  assert.equal((await rig.get(0, `/_weir/config?shop=${SHOP}`)).text, '{"v":1}');
  assert.equal((await rig.get(0, CONFIG)).text, `<p>${CONFIG}</p>`);
  assert.ok((await rig.get(0, "/_weir/openapi.json")).json.paths["/_weir/config"]);
  const wrong = await rig.get(0, "/_weir/invalidate");
  assert.deepEqual([wrong.status, wrong.headers.allow], [405, "POST, OPTIONS"]);
});

test("admin bodies are understood however they were saved, and a misspelt field is named", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { ADMIN_TOKEN: `${TOKEN}\r\n` } });
  const post = (body, type) =>
    rig.admin(0, "POST", "/invalidate", undefined, { body, headers: type ? { "content-type": type } : {} });
  const text = '{\r\n  "Tags": "café",\r\n  "mode": "SOFT"\r\n}\r\n';
  const forms = [
    [text, "application/x-www-form-urlencoded"],
    [`\ufeff${text}`],
    [Buffer.from(`\ufeff${text}`, "utf16le"), "text/plain"],
    [Buffer.from(text, "utf16le")],
    [Buffer.from(`\ufeff${text}`, "utf16le").swap16()],
    [Buffer.from(text, "latin1"), "application/json; charset=ISO-8859-1"],
  ];
  for (const form of forms) assert.equal((await post(...form)).json.mode, "soft");
  assert.deepEqual(await rig.sql("SELECT tag FROM purges"), [{ tag: "tag:café" }]);

  const refusals = [
    ['{"tag":["a"]}', 400, /unknown field "tag"; the fields are tags/],
    ['{"tags":["a"],"tags":["b"]}', 400, /tags: given twice/],
    ['{"tags":["a",{}]}', 400, /tags\[1\]/],
    ['{"all":true,"mode":"gentle"}', 400, /mode: expected one of hard, expire, soft/],
    ['{"urls":["products"]}', 400, /urls\[0\]: expected a URL/],
    ['{"prefixes":["/bl*"]}', 400, /whole path segments/],
    ['{"all":false}', 400, /nothing to purge/],
    ['{"all":true', 400, /not valid JSON.*line 1/],
    [Buffer.from(text, "latin1"), 400, /not UTF-8/],
    [`{"tags":${"[".repeat(5000)}${"]".repeat(5000)}}`, 400, /nested more than 100/],
    [JSON.stringify({ tags: Array(1001).fill("a") }), 400, /at most 1000/],
  ];
  for (const [body, status, detail] of refusals) {
    const refused = await post(body);
    assert.equal(refused.status, status);
    assert.match(refused.json.detail, detail);
  }
});

test("a body that declares itself too large is refused before it is sent", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  for (const [method, path] of [
    ["POST", "/heartbeat"],
    ["POST", "/invalidate"],
    ["POST", "/records/config"],
    ["PUT", "/records/config/a.test"],
    ["POST", "/webhooks/shopify"],
  ]) {
    const refused = await rig.admin(0, method, path, undefined, {
      body: "{",
      headers: { "content-length": 1e9, connection: "close" },
    });
    assert.deepEqual([refused.status, refused.json.code], [413, "too-large"], path);
  }
});
