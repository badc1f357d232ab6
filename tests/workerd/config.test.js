import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { inTurn, times, until } from "../rig/http.js";
import { CONFIG, DAY, HOUR, MINUTE, SECOND, SHOP, source, startRig } from "../rig/rig.js";

const PATH = `/config/${SHOP}`;

test("a config comes through each tier in turn, byte for byte", async (t) => {
  const rig = await startRig(t, { vars: { ORIGIN_TOKEN: "origin-token\n" } });
  const body = '{ "z": 1.50,\r\n  "a": 12345678901234567890, "é": "☃" }\n';
  rig.origin.configs.set(SHOP, body);
  const reads = [
    await rig.get(0, CONFIG),
    await rig.get(0, CONFIG),
    await rig.get(1, CONFIG),
    await rig.get(1, CONFIG),
  ];
  await rig.advance(61 * SECOND);
  reads.push(await rig.get(2, CONFIG), await rig.get(0, `/api/protection-config?shop=${SHOP}`));

  assert.deepEqual(reads.map(source), ["MISS origin", "HIT memory", "HIT d1", "HIT memory", "HIT kv", "HIT memory"]);
  assert.deepEqual(new Set(reads.map((read) => read.text)), new Set([body]));
  assert.equal(rig.origin.requests.length, 1);
  assert.equal(rig.origin.requests[0].headers.authorization, "Bearer origin-token");
  assert.equal(rig.kvWrites.length, 1, "KV's lag must not cause a second write");
  assert.ok(Number(reads[4].headers.age) >= 61);
});

test("browsers revalidate, and any site may read", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const { headers } = await rig.get(0, CONFIG);
  assert.equal(headers["cache-control"], "no-cache");
  assert.equal(headers["access-control-allow-origin"], "*");
  const again = await rig.get(0, CONFIG, { headers: { "if-none-match": `"other", W/${headers.etag}` } });
  assert.deepEqual([again.status, again.text, again.headers.etag], [304, "", headers.etag]);
  const head = await rig.get(0, CONFIG, { method: "HEAD" });
  assert.deepEqual([head.status, head.text], [200, ""]);

  const preflight = await rig.get(0, CONFIG, { method: "OPTIONS", headers: { origin: "https://a.test" } });
  assert.equal(preflight.status, 204);
  assert.match(preflight.headers["access-control-allow-headers"], /X-API-Key/);
  const admin = await rig.get(0, "/api/invalidate", { method: "OPTIONS", headers: { origin: "https://a.test" } });
  assert.equal(admin.headers["access-control-allow-origin"], undefined);
});

test("a shop's spelling is forgiven, and a bad one is named", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  for (const shop of ["FERN.myshopify.com", " https://fern.myshopify.com/ ", "fern.myshopify.com."]) {
    assert.equal((await rig.get(0, `/api/config?shop=${encodeURIComponent(shop)}`)).text, '{"v":1}');
  }
  for (const query of [
    "",
    "?shop=",
    "?shop=..",
    "?shop=a.com/../b",
    "?shop=a.com%0d%0aX:1",
    "?shop=a.com&shop=b.com",
  ]) {
    const refused = await rig.get(0, `/api/config${query}`);
    assert.deepEqual([refused.status, refused.json.code], [400, "invalid-request"], query);
    assert.match(refused.json.detail, /^shop: /);
    assert.equal(refused.headers["content-type"], "application/problem+json");
  }
  assert.equal(rig.origin.requests.length, 1);
});

test("past its max age a config is served stale and checked with the origin's validator", async (t) => {
  const rig = await startRig(t);
  let version = 1;
  rig.origin.on(PATH, ({ headers }) =>
    headers["if-none-match"] === `"${version}"`
      ? { status: 304 }
      : { headers: { etag: `"${version}"` }, body: `{"v":${version}}` },
  );
  await rig.get(0, CONFIG);
  await rig.advance(301 * SECOND);
  assert.equal(source(await rig.get(0, CONFIG)), "STALE memory");
  assert.equal(rig.origin.requests[1].headers["if-none-match"], '"1"');
  assert.equal(source(await rig.get(0, CONFIG)), "HIT memory");
  await rig.get(1, CONFIG);
  assert.equal(rig.origin.requests.length, 2, "the second isolate learns of the check from D1");
  assert.equal(rig.kvWrites.length, 1);

  version = 2;
  await rig.advance(301 * SECOND);
  assert.equal((await rig.get(0, CONFIG)).text, '{"v":1}');
  assert.equal((await rig.get(0, CONFIG)).text, '{"v":2}');
  assert.equal(rig.kvWrites.length, 2);
  await rig.advance(5 * SECOND);
  assert.equal((await rig.get(1, CONFIG)).text, '{"v":2}');
});

test("an unchanged config costs about one KV write a day, even if every read starts from KV", async (t) => {
  const rig = await startRig(t, { vars: { MEMORY_BYTES: 0 } });
  await inTurn(72, async (hour) => {
    assert.equal((await rig.get(hour % 3, CONFIG)).status, 200);
    await rig.advance(HOUR);
  });
  assert.equal(rig.kvWrites.length, 3);
  assert.ok(rig.kvWrites.every(({ key, expirationTtl }) => key.startsWith("v1:") && expirationTtl >= 60));
});

for (const [name, breakOrigin] of [
  ["answers 500", (origin) => (origin.fault = "fail")],
  ["drops the connection", (origin) => (origin.fault = "drop")],
  ["hangs", (origin) => (origin.fault = "hang")],
  ["answers 200 with HTML", (origin) => origin.on(PATH, { body: "<h1>Maintenance</h1>" })],
]) {
  test(`when the origin ${name}, the last known config is served however old, with back-off`, async (t) => {
    const rig = await startRig(t, { vars: { ORIGIN_TIMEOUT: 1 } });
    await rig.get(0, CONFIG);
    breakOrigin(rig.origin);
    await rig.advance(40 * DAY);
    await rig.cron();
    const reads = await inTurn(10, () => rig.send(1, CONFIG));
    assert.deepEqual(new Set(reads.map((read) => `${read.cache} ${read.text}`)), new Set(['STALE {"v":1}']));
    assert.ok(rig.origin.requests.length <= 3, `${rig.origin.requests.length} origin calls`);

    rig.origin.on("/config/new.test", { body: "<h1>Maintenance</h1>" });
    assert.equal((await rig.send(1, "/api/config?shop=new.test")).status, name === "hangs" ? 504 : 502);
  });
}

test("with the origin down, the last known config is read from memory, and other pushes do not end the back-off", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  await rig.get(0, CONFIG);
  rig.origin.fault = "fail";
  // Each try doubles the pause, which then outlasts the reads below.
  await rig.advance(40 * DAY);
  await inTurn(6, () => rig.advance(2 * MINUTE).then(() => rig.get(1, CONFIG)));
  const tries = rig.origin.requests.length;
  await rig.calls();
  const reads = await inTurn(50, () => rig.send(1, CONFIG));
  assert.deepEqual(new Set(reads.map((read) => `${source(read)} ${read.text}`)), new Set(['STALE memory {"v":1}']));
  const calls = await rig.calls();
  assert.deepEqual([calls["kv.get"], Math.max(1, calls["d1.batch"])], [0, 1], "at most the tag cache is renewed");

  await rig.admin(1, "PUT", "/records/config/other.test", {});
  await rig.get(1, CONFIG);
  assert.equal(rig.origin.requests.length, tries);
  rig.origin.fault = undefined;
  rig.origin.configs.set(SHOP, { v: 2 });
  await rig.admin(1, "POST", "/invalidate-config", { shop: SHOP });
  assert.equal((await rig.get(1, CONFIG)).text, '{"v":2}', "its own purge does end it");
});

test("a reader whose fetch fails gets the config that another isolate has stored meanwhile", async (t) => {
  const rig = await startRig(t);
  rig.origin.fault = "fail";
  const hold = rig.origin.hold(PATH);
  const unlucky = rig.send(0, CONFIG);
  await hold.arrived;
  rig.origin.fault = undefined;
  await rig.get(1, CONFIG);
  hold.release();
  assert.equal((await unlucky).text, '{"v":1}');
});

test("an origin's 404 is remembered, stores nothing, and ends with an invalidation", async (t) => {
  const rig = await startRig(t);
  const path = "/api/config?shop=new.test";
  assert.deepEqual(await inTurn(3, async () => (await rig.get(0, path)).status), [404, 404, 404]);
  assert.equal(rig.origin.requests.length, 1);
  assert.equal((await rig.calls())["d1.rowsWritten"], 0);
  assert.equal(rig.kvWrites.length, 0);
  await rig.advance(10 * SECOND);
  await rig.get(0, path);
  assert.equal(rig.origin.requests.length, 2);

  rig.origin.configs.set("new.test", { v: 1 });
  await rig.admin(1, "POST", "/invalidate-config", { shop: "new.test" });
  await rig.advance(5 * SECOND);
  assert.equal((await rig.get(0, path)).status, 200);
});

test("a shop that the origin has dropped is dropped everywhere", async (t) => {
  const rig = await startRig(t);
  await rig.get(0, CONFIG);
  rig.origin.configs.delete(SHOP);
  await rig.advance(6 * MINUTE);
  await rig.get(0, CONFIG);
  assert.equal((await rig.get(1, CONFIG)).status, 404);
  await rig.advance(11 * MINUTE);
  await rig.cron();
  assert.deepEqual(await rig.sql("SELECT id FROM records UNION ALL SELECT id FROM names"), []);
});

test("50 cold reads make one origin call, even if the first client leaves", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const hold = rig.origin.hold(PATH);
  const leaving = new AbortController();
  const first = rig.send(0, CONFIG, { signal: leaving.signal }).catch(() => "left");
  await hold.arrived;
  const rest = times(49, () => rig.send(0, CONFIG));
  leaving.abort();
  assert.equal(await first, "left");
  await rig.arrivals(0, 50);
  hold.release();
  assert.deepEqual(new Set((await rest).map((read) => read.text)), new Set(['{"v":1}']));
  await until(() => rig.kvWrites.length === 1);
  assert.equal(rig.origin.requests.length, 1);
});

test("the memory tier is bounded in bytes, and can be turned off", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { MEMORY_BYTES: "200 KiB" } });
  const read = async (index) => (await rig.get(0, `/api/config?shop=s${index}.test`)).tier;
  for (let index = 0; index < 30; index++) rig.origin.configs.set(`s${index}.test`, { text: "x".repeat(20_000) });
  await inTurn(30, read);
  const held = (await inTurn(30, read)).filter((tier) => tier === "memory").length;
  assert.ok(held <= 10, `${held} of 30 were held`);
  assert.equal(await read(29), "memory");

  for (const vars of [{ MEMORY_BYTES: 0 }, { MEMORY_TTL: "0" }]) {
    const off = await startRig(t, { isolates: 1, vars });
    assert.deepEqual(await inTurn(2, async () => (await off.get(0, CONFIG)).tier), ["origin", "kv"]);
  }
});

test("an origin's JSON is understood compressed, with a byte-order mark, in UTF-16 or mislabelled", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const text = '{"name":"Café ☃"}';
  const answers = [
    { headers: { "content-encoding": "gzip" }, body: gzipSync(text) },
    { body: `\ufeff${text}` },
    { body: Buffer.from(`\ufeff${text}`, "utf16le") },
    { body: Buffer.from(text, "utf16le").swap16() },
    { status: 308, headers: { location: "/config/s1.test" } },
  ];
  for (const [index, answer] of answers.entries()) {
    rig.origin.on(`/config/s${index}.test`, answer);
    const read = await rig.get(0, `/api/config?shop=s${index}.test`);
    assert.deepEqual([read.text, read.headers["content-type"]], [text, "application/json"]);
  }
});

test("a corrupt copy in KV is a miss", async (t) => {
  const rig = await startRig(t);
  await rig.get(0, CONFIG);
  const kv = await rig.miniflare.getKVNamespace("KV", "isolate-0");
  const stored = Buffer.from(await kv.get(rig.kvWrites[0].key, "arrayBuffer"));
  stored[stored.length - 2] ^= 3;
  await kv.put(rig.kvWrites[0].key, stored);
  const read = await rig.get(1, CONFIG);
  assert.deepEqual([source(read), read.text], ["HIT d1", '{"v":1}']);
});
