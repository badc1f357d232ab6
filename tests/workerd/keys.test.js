import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { after, test } from "node:test";
import { inTurn, times } from "../rig/http.js";
import { CONFIG, DAY, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";

const vars = { COLLECTIONS: { plans: { readers: "key" }, files: { readers: "signed" }, open: {} } };
const rig = await startRig({ after }, { vars });
for (const name of ["plans", "files", "open"]) {
  const records = [
    { id: "own", value: 1, shop: SHOP },
    { id: "other", value: 2, shop: "other.test" },
    { id: "common", value: 3 },
  ];
  await rig.admin(0, "POST", `/records/${name}`, { records });
}

const newKey = async (fields, on = rig) => (await on.admin(0, "POST", "/keys", { shop: SHOP, ...fields })).json;
const use = ({ publicKey }, isolate = 1, headers = {}, on = rig) =>
  on.send(isolate, CONFIG, { headers: { "x-api-key": publicKey, ...headers } });
const admitted = (answers) => answers.filter(({ status }) => status === 200).length;
function signed(path, { publicKey, secretKey }, expires) {
  const unsigned = `${path}?key=${publicKey}&expires=${Math.floor(expires / 1000)}`;
  return `${unsigned}&sig=${createHmac("sha256", secretKey).update(unsigned).digest("hex")}`;
}

test("a key opens only its own shop's records", async () => {
  const key = await newKey();
  assert.deepEqual([key.rateLimitPerMinute, key.rateLimitPerDay], [60, 10_000]);
  const statuses = (name, query) =>
    inTurn(
      3,
      async (index) => (await rig.get(1, `/api/records/${name}/${["own", "other", "common"][index]}${query}`)).status,
    );
  assert.deepEqual(await statuses("plans", `?key=${key.publicKey}`), [200, 401, 401]);
  assert.deepEqual(await statuses("plans", ""), [401, 401, 401]);
  assert.deepEqual(await statuses("open", `?key=${key.publicKey}`), [200, 401, 200]);
  for (const bad of [`pk_${"0".repeat(32)}`, "nonsense", key.secretKey]) {
    assert.deepEqual(await statuses("open", `?key=${bad}`), [401, 401, 401]);
  }
});

test("the secret is shown once, and rests nowhere in the clear", async (t) => {
  const own = await startRig(t, { isolates: 1, persist: true });
  const key = await newKey({}, own);
  assert.equal((await own.get(0, signed(`/api/records/config/${SHOP}`, key, own.now() + MINUTE))).text, '{"v":1}');
  const listed = await own.admin(0, "GET", `/keys?shop=${SHOP}`);
  const everything = Buffer.concat([own.storedBytes(), listed.bytes, Buffer.from((await own.logs()).join())]);
  const [{ sealed_secret: sealed }] = await own.sql("SELECT sealed_secret FROM api_keys");
  for (const [held, where] of [
    [sealed, "D1"],
    ["WEIR", "KV"],
    ["usage:1", "the objects"],
  ]) {
    assert.ok(everything.includes(held), `the search reaches ${where}`);
  }
  const digits = key.secretKey.slice(3);
  for (const secret of [Buffer.from(key.secretKey), Buffer.from(digits), Buffer.from(digits, "hex")]) {
    for (const form of [secret, secret.toString("hex"), secret.toString("base64url").slice(0, 32)])
      assert.ok(!everything.includes(form) && !Buffer.from(sealed.slice(3), "base64").includes(form));
  }
});

test("a signed URL binds its path, query and expiry, and a bad one spends nothing", async () => {
  const key = await newKey({ rateLimitPerMinute: 1 });
  const good = signed("/api/records/files/own", key, rig.now() + MINUTE);
  const bad = [
    good.replace("/files/", "/plans/"),
    `${good}&extra=1`,
    good.replace(/expires=\d/, "expires=9"),
    good.replace(/&sig=.*/, ""),
    signed("/api/records/files/own", key, rig.now() - SECOND),
    signed("/api/records/files/own", { ...key, secretKey: "sk_wrong" }, rig.now() + MINUTE),
  ];
  for (const path of bad) assert.equal((await rig.get(1, path)).json.code, "bad-signature", path);
  assert.deepEqual(await inTurn(2, async () => (await rig.get(1, good)).status), [200, 429]);
});

test("a key's and a shop's allowed origins both apply", async () => {
  const key = await newKey({ allowedOrigins: ["https://*.Fern.example/", "localhost:3000"] });
  const cases = [
    [{ origin: "https://www.fern.example" }, 200],
    [{ referer: "https://a.b.fern.example/page?x" }, 200],
    [{ origin: "http://localhost:3000" }, 200],
    [{ origin: "http://localhost:4000" }, 403],
    [{ origin: "http://www.fern.example" }, 403],
    [{ origin: "https://evilfern.example" }, 403],
    [{ origin: "https://www.fern.example.evil.test", referer: "https://www.fern.example/" }, 403],
    [{ origin: "null" }, 403],
    [{}, 403],
  ];
  for (const [headers, status] of cases)
    assert.equal((await use(key, 1, headers)).status, status, JSON.stringify(headers));

  await rig.admin(0, "PATCH", `/shops/${SHOP}`, { allowedOrigins: ["localhost"] });
  await rig.advance(5 * SECOND);
  for (const [origin, status] of [
    ["https://www.fern.example", 403],
    ["http://localhost:3000", 200],
  ]) {
    assert.equal((await use(key, 1, { origin })).status, status);
    assert.equal((await rig.get(1, CONFIG, { headers: { origin } })).status, status);
  }
  await rig.admin(0, "PATCH", `/shops/${SHOP}`, { allowedOrigins: [] });
  await rig.advance(5 * SECOND);
});

test("revoking, editing, expiring or deleting holds everywhere within the purge bound", async () => {
  const doomed = { shop: "doomed.test" };
  const cases = [
    [{}, (key) => rig.admin(0, "DELETE", `/keys/${key.publicKey}`), "key-revoked"],
    [{}, (key) => rig.admin(0, "PATCH", `/keys/${key.publicKey}`, { expiresAt: new Date(rig.now()) }), "key-expired"],
    [{ expiresAt: rig.now() + 14 * SECOND }, () => {}, "key-expired"],
    [doomed, () => rig.admin(0, "DELETE", "/shops/doomed.test"), "key-unknown"],
  ];
  for (const [fields, change, code] of cases) {
    const key = await newKey(fields);
    const everywhere = () =>
      inTurn(3, async (isolate) => (await rig.get(isolate, `/api/records/open/common?key=${key.publicKey}`)).json.code);
    assert.deepEqual(await everywhere(), Array(3).fill(undefined));
    await change(key);
    await rig.advance(5 * SECOND);
    assert.deepEqual(await everywhere(), Array(3).fill(code));
    await rig.calls();
    await everywhere();
    assert.equal((await rig.calls())["d1.batch"], 0, "the refusal is cached too");
  }
});

test("a key that cannot be verified is not let in", async () => {
  const key = await newKey();
  await use(key);
  await rig.fail({ d1: { mode: "fail" } });
  await rig.advance(5 * SECOND);
  for (const isolate of [1, 2]) assert.equal((await use(key, isolate)).json.code, "key-unverifiable");
  await rig.fail({});
  assert.equal((await use(key)).status, 200);
});

test("the windows slide, both are spent or neither, and counters can be reset", async () => {
  const key = await newKey({ rateLimitPerMinute: 2, rateLimitPerDay: 5 });
  const first = await use(key);
  assert.deepEqual([first.headers["x-ratelimit-limit"], first.headers["x-ratelimit-remaining"]], ["2", "1"]);
  await rig.advance(40 * SECOND);
  const [, refused] = await inTurn(2, () => use(key));
  assert.deepEqual([refused.status, refused.headers["x-ratelimit-remaining"]], [429, "0"]);
  assert.ok(Math.abs(refused.headers["retry-after"] - 20) <= 2);
  assert.ok(Math.abs(refused.headers["x-ratelimit-reset"] - rig.now() / 1000 - 20) <= 2);
  assert.match(refused.headers["access-control-expose-headers"], /Retry-After.*X-RateLimit-Reset/);
  await rig.calls();
  await times(20, () => use(key));
  assert.equal((await rig.calls())["meter.Spend"], 0, "a refused caller costs no calls");

  const burst = async (wait) =>
    rig.advance(wait).then(async () => admitted(await inTurn(4, (index) => use(key, index % 3))));
  await rig.evict("Meter", "usage");
  assert.deepEqual(
    [await burst(21 * SECOND), await burst(2 * MINUTE), await burst(HOUR), await burst(DAY)],
    [1, 2, 0, 2],
  );
  await rig.admin(0, "POST", `/keys/${key.publicKey}/reset-limits`);
  assert.equal(await burst(5 * SECOND), 2);
});

for (const limit of [1, 9, 60, 500]) {
  test(`three isolates together admit from 90% to all of a limit of ${limit}`, async () => {
    const key = await newKey({ rateLimitPerMinute: limit });
    const count = admitted(
      (await inTurn(Math.ceil(limit / 40), () => times(60, (index) => use(key, index % 3)))).flat(),
    );
    assert.ok(count <= limit && count >= Math.ceil(0.9 * limit), `${count} were admitted`);
  });
}

test("a busy key makes at most one Meter call in 10 requests", async () => {
  const key = await newKey({ rateLimitPerMinute: 10_000 });
  await rig.calls();
  assert.equal(admitted(await inTurn(600, (index) => use(key, index % 3))), 600);
  assert.ok((await rig.calls())["meter.Spend"] <= 60);
});

test("with the Meter down, requests pass unless METER_FAIL_CLOSED is set", async (t) => {
  for (const [setting, status] of [
    ["false", 200],
    ["TRUE", 503],
  ]) {
    const own = await startRig(t, { isolates: 1, vars: { METER_FAIL_CLOSED: setting } });
    const key = await newKey({ rateLimitPerMinute: 1 }, own);
    await own.fail({ meter: { mode: "fail" } });
    assert.deepEqual(await times(3, async () => (await use(key, 0, {}, own)).status), Array(3).fill(status));
  }
});

test("a timeout of the usage buffer, or of one key's Meter, does not lift another key's limit", async (t) => {
  const own = await startRig(t, { isolates: 1 });
  const [limited, stuck] = await inTurn(2, () => newKey({ rateLimitPerMinute: 2 }, own));
  await use(stuck, 0, {}, own);
  await own.fail({ "meter.Report": { mode: "hang", times: 1 }, "meter.Spend": { mode: "hang", times: 1 } });
  const [passed] = await Promise.all([use(stuck, 0, {}, own), own.admin(0, "GET", "/usage")]);
  assert.equal(passed.status, 200);
  assert.equal(admitted(await inTurn(20, () => use(limited, 0, {}, own))), 2);
});

test("the encryption secret can be rotated without a key failing", async (t) => {
  const own = await startRig(t, { isolates: 1, persist: true });
  const key = await newKey({}, own);
  const status = async () => (await own.get(0, signed(`/api/records/config/${SHOP}`, key, own.now() + MINUTE))).status;
  await own.restart({ KEY_ENCRYPTION_SECRET: "new" });
  assert.equal(await status(), 503);
  await own.restart({ KEY_ENCRYPTION_SECRET: "new", KEY_ENCRYPTION_SECRET_PREVIOUS: "sealing-secret" });
  assert.equal(await status(), 200);
  assert.deepEqual((await own.admin(0, "POST", "/reencrypt-keys")).json, {
    success: true,
    reencrypted: 1,
    unreadable: [],
    next: null,
  });
  await own.restart({ KEY_ENCRYPTION_SECRET: "new" });
  assert.equal(await status(), 200);
  await own.restart({ KEY_ENCRYPTION_SECRET: undefined });
  assert.match((await newKey({}, own)).detail, /KEY_ENCRYPTION_SECRET/);
});

test("a flood of made-up shops or keys is capped per client, never at the cost of known shops", async (t) => {
  const own = await startRig(t, { isolates: 2, vars: { UNKNOWN_LOOKUPS_PER_MINUTE: 20 } });
  const from = (ip, path) => own.send(0, path, { headers: { "cf-connecting-ip": ip } });
  await own.admin(1, "PUT", "/records/config/known.test", { v: 1 });
  const key = (await own.admin(1, "POST", "/keys", { shop: "known.test" })).json;
  await own.calls();
  const madeUp = (index) =>
    index % 2 ? `/api/config?shop=x${index}.test` : `${CONFIG}&key=pk_${String(index).padStart(32, "0")}`;
  const flood = await times(300, (index) => from(`2001:db8::${index + 1}`, madeUp(index)));
  assert.equal(flood.filter(({ status }) => status === 429).length, 280);
  assert.ok((await own.calls())["d1.batch"] < 35);
  const asked = own.origin.requests.length;
  await times(100, (index) => from("192.0.2.2", `/api/config?shop=y${index}.test&key=${key.publicKey}`));
  assert.equal(own.origin.requests.length - asked, 20, "a real key is no way around the cap");

  assert.equal((await from("2001:db8::1", "/api/config?shop=known.test")).status, 200);
  assert.equal((await from("2001:db8::1", `/api/config?shop=known.test&key=${key.publicKey}`)).status, 200);
  for (let index = 0; index < 60; index++) own.origin.configs.set(`new${index}.test`, {});
  assert.equal(admitted(await times(60, (index) => from("192.0.2.1", `/api/config?shop=new${index}.test`))), 60);
  await own.advance(MINUTE);
  assert.equal((await from("2001:db8::1", madeUp(1001))).status, 404);
});
