// A config's IP rules, and the visitor's address that they judge.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { CONFIG, SECOND, SHOP, startRig } from "../rig/rig.js";

const CHECKED = `${CONFIG}&check-ip=true`;
const from = (address, more) => ({ headers: { "cf-connecting-ip": address, "cf-ipcountry": "DE", ...more } });
const push = (rig, config) => rig.admin(0, "PUT", `/records/config/${SHOP}`, config);

test("a read with check-ip is the usual answer with the verdict in a header, also when it is a 304", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await push(rig, { ipBlocking: { blockedIps: ["198.51.100.7"] }, open: true });
  const plain = await rig.get(0, CONFIG, from("198.51.100.7"));
  assert.deepEqual([plain.headers["weir-access"], plain.headers["cache-control"]], [undefined, "no-cache"]);
  const { etag } = plain.headers;
  for (const [address, verdict] of [
    ["198.51.100.7", '{"allowed":false,"reason":"blocked-ip","country":"DE"}'],
    ["192.0.2.1", '{"allowed":true,"country":"DE"}'],
  ]) {
    assert.equal((await rig.get(0, `/api/check-ip-access?shop=${SHOP}`, from(address))).text, verdict);
    for (const [path, condition, status, body] of [
      [CHECKED, {}, 200, plain.text],
      [CHECKED, { "if-none-match": etag }, 304, ""],
      [`/api/protection-config?check%2Dip=1&shop=${SHOP}`, {}, 200, plain.text],
    ]) {
      const answer = await rig.get(0, path, from(address, condition));
      const { headers } = answer;
      assert.deepEqual(
        [answer.status, answer.text, headers.etag, headers["weir-access"], headers["cache-control"]],
        [status, body, etag, verdict, "private, no-cache"],
      );
      assert.match(headers["access-control-expose-headers"], /\bWeir-Access\b/);
    }
  }
  for (const path of [`${CONFIG}&check-ip=false`, `/api/records/config/${SHOP}?check-ip=true`])
    assert.equal((await rig.get(0, path)).headers["weir-access"], undefined);
  assert.match((await rig.get(0, `${CONFIG}&check-ip=maybe`)).json.detail, /^check-ip: expected true or false/);

  // The rules are private, so a change to them alone leaves the ETag as it is.
  await push(rig, { ipBlocking: { blockedCountries: ["DE"] }, open: true });
  const changed = await rig.get(0, CHECKED, from("192.0.2.1", { "if-none-match": etag }));
  assert.deepEqual([changed.status, JSON.parse(changed.headers["weir-access"]).reason], [304, "blocked-country"]);
});

test("a verdict is never repeated for another visitor, and its read counts once", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await push(rig, { ipBlocking: { blockedIps: ["192.0.2.1"] } });
  await rig.calls();
  await inTurn(60, async (index) => {
    const { headers } = await rig.send(0, CHECKED, from(`192.0.2.${index % 3}`));
    assert.equal(JSON.parse(headers["weir-access"]).allowed, index % 3 !== 1);
  });
  assert.equal((await rig.calls()).shortcut, 0);
  await rig.advance(21 * SECOND);
  assert.equal((await rig.admin(0, "GET", "/usage")).json.usage[0].requests, 60);
});

test("a config whose rules cannot be read is served without a verdict", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: () => ({ COLLECTIONS: { config: { private_fields: [] } } }) });
  const config = { ipBlocking: { blockedIps: ["192.0.2.1"] }, filler: "x".repeat(1 << 20) };
  rig.origin.configs.set(SHOP, config);
  const { status, json, headers } = await rig.get(0, CHECKED, from("192.0.2.1"));
  assert.deepEqual([status, headers["weir-access"]], [200, undefined]);
  assert.deepEqual(json, config);
});

test("the script may be embedded by a page that requires a resource policy", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const whole = await rig.get(0, "/api/client.js");
  const unchanged = await rig.get(0, "/api/client.js", { headers: { "if-none-match": whole.headers.etag } });
  assert.equal(unchanged.status, 304);
  for (const { headers } of [whole, unchanged]) assert.equal(headers["cross-origin-resource-policy"], "cross-origin");
});
