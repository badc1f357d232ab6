// JSON inside a JSON string, where private fields cannot be taken out and IP rules do not apply.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { CONFIG, SECOND, SHOP, startRig } from "../rig/rig.js";

const vars = { COLLECTIONS: { files: { private_fields: "/billing/token" }, open: {} } };
const rig = await startRig({ after }, { isolates: 2, vars });
const RULES = JSON.stringify({ ipBlocking: { blockedIps: ["198.51.100.7"] } });

test("a push is refused with the cause, alone or in a batch, and the good value stays", async () => {
  await rig.admin(0, "PUT", "/records/config/a.test", { good: true });
  for (const { status, json } of [
    await rig.admin(0, "PUT", "/records/config/a.test", RULES),
    await rig.admin(0, "POST", "/records/config", { records: [{ id: "a.test", value: JSON.stringify(RULES) }] }),
    await rig.admin(0, "PUT", "/records/files/f", { billing: JSON.stringify({ token: "198.51.100.7" }) }),
  ]) {
    assert.deepEqual([status, /encoded twice/.test(json.detail), json.detail.includes("198.")], [400, true, false]);
  }
  assert.equal((await rig.get(1, "/api/config?shop=a.test")).text, '{"good":true}');
});

test("a string that hides nothing is served, and a config that looks encoded twice gets a warning", async () => {
  await rig.admin(0, "PUT", "/records/open/text", RULES);
  assert.equal((await rig.get(1, "/api/records/open/text")).json, RULES);
  const { warnings } = (await rig.admin(0, "PUT", "/records/config/b.test", '{"public":1}')).json;
  assert.match(warnings.join(), /encoded twice/);
  assert.equal((await rig.get(1, "/api/config?shop=b.test")).json, '{"public":1}');
});

test("from an origin it leaves the last good config in service, and the log says why", async () => {
  await rig.get(1, CONFIG);
  for (const shop of [SHOP, "new.test"]) rig.origin.configs.set(shop, JSON.stringify(RULES));
  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  await rig.advance(5 * SECOND);
  const [known, unknown] = [await rig.get(1, CONFIG), await rig.get(1, "/api/config?shop=new.test")];
  assert.deepEqual([known.cache, known.text, unknown.status], ["STALE", '{"v":1}', 502]);
  assert.match((await rig.logs()).join(), /config\/fern.myshopify.com.*encoded twice/);
});

test("one that is stored already opens only to the admin, and cannot be rolled back to", async () => {
  await rig.admin(0, "PUT", "/records/config/old.test", 1);
  await rig.sql("UPDATE records SET body = ? WHERE id = 'old.test'", JSON.stringify(RULES));
  for (const route of ["config", "check-ip-access"]) {
    const { status, json } = await rig.get(1, `/api/${route}?shop=old.test`);
    assert.deepEqual([status, json.code], [403, "not-filterable"], route);
  }
  assert.match((await rig.logs()).join(), /"config\/old.test: it is JSON that was encoded twice/);
  assert.equal((await rig.admin(1, "GET", "/records/config/old.test")).json, RULES);
  await rig.admin(0, "PUT", "/records/config/old.test", 2);
  assert.match((await rig.admin(0, "POST", "/weir/history/config/old.test", { revision: 1 })).json.detail, /twice/);
});
