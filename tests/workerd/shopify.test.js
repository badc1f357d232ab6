import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { CONFIG, HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const vars = { COLLECTIONS: { files: { readers: "signed" } } };

function viaProxy(rig, path, query, { age = 0, suffix = "" } = {}) {
  const params = new URLSearchParams(
    `${query}&path_prefix=/apps/weir&logged_in_customer_id=&timestamp=${Math.floor((rig.now() - age) / 1000)}`,
  );
  const message = [...new Set(params.keys())]
    .map((name) => `${name}=${params.getAll(name)}`)
    .sort()
    .join("");
  return rig.get(
    0,
    `${path}?${params}&signature=${createHmac("sha256", "hush").update(message).digest("hex")}${suffix}`,
  );
}

const newKey = async (rig) => (await rig.admin(0, "POST", "/keys", { shop: SHOP })).json.publicKey;
const statusWith = async (rig, key) => (await rig.get(1, `${CONFIG}&key=${key}`)).status;

test("an app proxy's signature opens the signing shop's records and no others", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars });
  await rig.admin(0, "POST", "/records/files", {
    records: [
      { id: "own", value: 1, shop: SHOP },
      { id: "other", value: 2, shop: "other.myshopify.com" },
    ],
  });
  const status = async (...args) => (await viaProxy(rig, ...args)).status;
  const own = ["/api/records/files/own", `shop=${SHOP}`];
  assert.equal(await status(own[0], `extra=1&extra=2&empty=&text=a b+c%26&${own[1]}`), 200);
  assert.equal(await status("/api/config", own[1]), 200);
  assert.equal(await status(...own, { age: 85 * SECOND }), 200);
  assert.equal(await status("/api/records/files/other", own[1]), 401);
  for (const age of [95 * SECOND, -95 * SECOND]) assert.equal(await status(...own, { age }), 403);
  assert.equal(await status(...own, { suffix: "&added=1" }), 403);
  assert.equal(await status("/api/config", `shop=other.myshopify.com&${own[1]}`), 403);
});

test("an uninstall purges the shop and revokes its keys, once, and spares a reinstall", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const old = await newKey(rig);
  assert.equal(await statusWith(rig, old), 200);
  const payload = { id: 1, myshopify_domain: SHOP };
  assert.equal((await deliver(rig, "app/uninstalled", payload, { "x-shopify-hmac-sha256": "AAAA" })).status, 401);

  const triggered = { "x-shopify-triggered-at": new Date(rig.now()).toISOString().replace("Z", "123456Z") };
  await rig.advance(MINUTE);
  const reinstalled = await newKey(rig);
  await deliver(rig, "app/uninstalled", payload, {
    ...triggered,
    "x-shopify-webhook-id": "a",
    "x-shopify-shop-domain": "other.myshopify.com",
  });
  await rig.advance(5 * SECOND);
  assert.deepEqual([await statusWith(rig, old), await statusWith(rig, reinstalled)], [401, 200]);
  assert.equal(rig.origin.requests.length, 2, "the config was purged");
  assert.equal((await deliver(rig, "app/uninstalled", payload, { "x-shopify-webhook-id": "a" })).json.action, "repeat");
});

test("a redaction erases the shop from D1, R2 and the usage buffer, and only a redaction's body does", async (t) => {
  const rig = await startRig(t, { isolates: 2, r2: true, vars });
  const key = await newKey(rig);
  await rig.admin(0, "PUT", `/records/files/big?shop=${SHOP}`, undefined, {
    body: Buffer.alloc(2 << 20),
    headers: { "x-cache-alias": SHOP },
  });
  await rig.admin(0, "PUT", "/records/config/other.test", {});
  await statusWith(rig, key);
  await rig.advance(HOUR);
  await rig.cron();
  await statusWith(rig, key);

  const payload = { shop_id: 1, shop_domain: SHOP };
  const customer = { ...payload, customer: { id: 1 } };
  for (const topic of ["customers/redact", "customers/data_request"])
    assert.equal((await deliver(rig, topic, customer)).json.action, "none");
  for (const topic of ["shop/redact", "app/uninstalled"])
    assert.equal((await deliver(rig, topic, customer)).status, 400);
  assert.equal(await statusWith(rig, key), 200);

  const tablesWithShop = async () =>
    Object.entries(await rig.tables()).flatMap(([name, text]) => (text.includes("fern") ? [name] : []));
  assert.deepEqual(await tablesWithShop(), ["purges", "records", "names", "shops", "api_keys", "usage", "audit"]);

  rig.origin.configs.delete(SHOP);
  const { lastCopyExpiresAt } = (await deliver(rig, "shop/redact", payload)).json;
  await rig.advance(MINUTE);
  assert.deepEqual([await statusWith(rig, key), (await rig.get(1, CONFIG)).status], [401, 404]);
  assert.deepEqual((await (await rig.miniflare.getR2Bucket("BLOBS", "isolate-0")).list()).objects, []);
  assert.deepEqual((await rig.admin(0, "GET", "/usage")).json.usage, []);

  await rig.advance(Date.parse(lastCopyExpiresAt) - rig.now());
  await rig.cron();
  const lastCopyEnd = Math.max(...rig.kvWrites.map(({ at, expirationTtl }) => at + expirationTtl * SECOND));
  assert.ok(lastCopyEnd > 0 && lastCopyEnd < rig.now());
  assert.deepEqual(await tablesWithShop(), []);
  assert.equal((await rig.get(1, "/api/config?shop=other.test")).status, 200);
});

for (const [name, meanwhile, isKept] of [
  ["read", (rig) => rig.get(1, CONFIG), false],
  ["pushed again unchanged", (rig) => rig.admin(1, "PUT", `/records/config/${SHOP}`, { v: 1 }), true],
]) {
  test(`a late redaction ${isKept ? "spares" : "erases"} a config that was ${name} after its trigger`, async (t) => {
    const rig = await startRig(t, { isolates: 2, vars: isKept ? { CONFIG_ORIGIN_URL: undefined } : {} });
    await rig.admin(0, "PUT", `/records/config/${SHOP}`, { v: 1 });
    await rig.advance(MINUTE);
    const triggered = { "x-shopify-triggered-at": new Date(rig.now()).toISOString() };
    await rig.advance(HOUR);
    await meanwhile(rig);
    rig.origin.configs.delete(SHOP);
    assert.equal((await deliver(rig, "shop/redact", { shop_domain: SHOP }, triggered)).json.action, "erased");
    await rig.advance(5 * SECOND);
    assert.deepEqual(await rig.sql("SELECT id FROM records"), isKept ? [{ id: SHOP }] : []);
    assert.equal((await rig.get(1, CONFIG)).status, isKept ? 200 : 404);
  });
}

test("a config that is read and deleted between a redaction's trigger and its delivery is erased", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  await rig.admin(0, "PUT", `/records/config/${SHOP}?version=1`, "pushed secret");
  rig.origin.configs.set(SHOP, '"fetched secret"');
  await rig.advance(MINUTE);
  const triggered = { "x-shopify-triggered-at": new Date(rig.now()).toISOString() };
  await rig.advance(HOUR);
  await rig.get(1, CONFIG);
  await rig.admin(0, "DELETE", `/records/config/${SHOP}`);
  assert.equal((await deliver(rig, "shop/redact", { shop_domain: SHOP }, triggered)).json.action, "erased");
  const { purges, ...tables } = await rig.tables();
  assert.doesNotMatch(JSON.stringify(tables), /secret|fern/);
});

test("a redaction takes only its own shop's subjects out of the audit log", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars });
  const others = [`blue${SHOP}`, `blue-${SHOP}`, `${SHOP}.au`];
  const records = [SHOP, ...others].map((id) => ({ id, value: 1 }));
  await rig.admin(0, "POST", "/records/config", { records });
  await rig.admin(0, "POST", "/records/files", {
    records: [
      { id: "common", value: 1 },
      { id: "own", shop: SHOP, value: 1 },
    ],
  });
  await rig.admin(0, "POST", "/invalidate", { tags: [`of-${SHOP}`, others[0], others[1]] });
  await deliver(rig, "shop/redact", { shop_domain: SHOP });
  assert.deepEqual(
    (await rig.admin(0, "GET", "/weir/audit")).json.entries.map(({ subjects }) => subjects),
    [["a shop"], [`tag ${others[0]}`, `tag ${others[1]}`], ["files/common"], others.map((shop) => `config/${shop}`)],
  );
});
