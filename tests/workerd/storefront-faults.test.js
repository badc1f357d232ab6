// The storefront script in Chromium: what becomes of the saved config when storage or the network misbehaves.
import assert from "node:assert/strict";
import { test } from "node:test";
import { SHOP } from "../rig/rig.js";
import { first, push, rig, storefront, update, V1, V2 } from "../rig/storefront-tests.js";

const typed = (status, type, body) => ({ status, headers: { "content-type": type }, body });
const problem = (status, code, type = "about:blank") =>
  JSON.stringify({ type, title: "No", status, code, detail: "No" });

test("with storage full, a config that was replaced does not come back in an outage", async (t) => {
  const { relay, page, tag, visit, errors } = await storefront(t);
  await visit(tag());
  await page.evaluate(() => {
    for (let size = 1 << 22, count = 0; size >= 1; ) {
      try {
        localStorage.setItem(`filler-${count++}`, "x".repeat(size));
      } catch {
        size >>= 1;
      }
    }
  });
  const larger = { notice: "x".repeat(2000) };
  await push(larger);
  assert.deepEqual(await visit(tag()), [first(larger, "network")]);
  relay.faults["*"] = "drop";
  assert.deepEqual([await visit(tag()), errors], [[first(null, "none")], []]);
});

test("another server's refusal or page is an outage, and leaves the saved config", async (t) => {
  const { relay, tag, visit } = await storefront(t);
  await visit(tag());
  for (const answer of [
    ...[401, 403, 404, 200].map((status) => typed(status, "text/html", "<h1>Sign in</h1>")),
    typed(404, "application/json", '{"code":"not-found"}'),
    typed(403, "application/problem+json", '{"type":"about:blank","code":"forbidden"}'),
    typed(403, "application/problem+json", '{"type":"about:blank","title":"Forbidden","status":403,"detail":"No"}'),
    typed(403, "application/problem+json", problem(403, "forbidden", "https://gateway.test/problems/forbidden")),
    typed(403, "application/problem+json", "null"),
    typed(429, "application/problem+json", problem(429, "rate-limited")),
    typed(503, "application/problem+json", '{"code":"key-unverifiable"}'),
  ]) {
    relay.faults.config = answer;
    assert.deepEqual(await visit(tag()), [first(V1, "saved")], JSON.stringify(answer));
  }
});

test("a config that may lack its layers replaces no saved one, and without one is used until the next page", async (t) => {
  const { relay, tag, visit } = await storefront(t);
  const headers = { "weir-layers": "unknown", "access-control-expose-headers": "weir-layers" };
  const bare = { status: 200, headers, body: JSON.stringify(V2) };
  relay.faults.config = bare;
  assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V2, "network")]);
  relay.faults = {};
  assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V2, "saved"), update(V1, "network")]);
  relay.faults.config = bare;
  assert.deepEqual(await visit(tag()), [first(V1, "saved")]);
});

test("Weir's own 401, 403 and 404 wipe the saved config", async (t) => {
  const { relay, tag, visit, seen } = await storefront(t);
  const allow = (allowedOrigins) => rig.admin(0, "PATCH", `/shops/${SHOP}`, { allowedOrigins });
  async function assertWipes(status, markup, refuse) {
    await visit(tag());
    await refuse?.();
    assert.deepEqual([await visit(markup), seen("config").at(-1).status], [[first(null, "none")], status]);
    relay.faults.config = "drop";
    assert.deepEqual(await visit(tag()), [first(null, "none")]);
    relay.faults = {};
  }
  await assertWipes(401, tag('data-key="wrong"'));
  await assertWipes(403, tag(), () => allow(["https://other.test"]));
  await allow(null);
  await assertWipes(undefined, tag(), () => {
    relay.faults.config = typed(403, "application/problem+json", problem(403, "of-a-later-release"));
  });
  await assertWipes(404, tag(), () => rig.admin(0, "DELETE", `/records/config/${SHOP}`));
});

test("a body that hangs after its headers is given up", async (t) => {
  const { relay, tag, visit } = await storefront(t);
  await visit(tag());
  relay.faults.config = (response) => {
    response.writeHead(200, { "access-control-allow-origin": "*", "content-type": "application/json" }).write("{");
    return "hang";
  };
  assert.deepEqual(await visit(tag()), [first(V1, "saved")]);
});

test("the exact text stands beside the parsed config, also when it was saved", async (t) => {
  const { page, tag, visit } = await storefront(t);
  const text = '{"id":9007199254740993}';
  await push(text);
  for (const source of ["network", "saved"]) {
    assert.deepEqual(await visit(tag('data-max-age="300"')), [first({ id: 9007199254740992 }, source)]);
    assert.equal(await page.evaluate(() => weir.text), text);
  }
  await push('{"id":9007199254740992}');
  assert.equal((await visit(tag('data-max-age="0"'))).length, 2, "only the text shows this change");
});

test("a config that an earlier script saved serves as the saved one, and a damaged one as none", async (t) => {
  const { relay, page, tag, visit, stored, errors } = await storefront(t);
  const slot = `weir:${relay.api}/:${SHOP}:`;
  const store = (name, text) => page.evaluate(([name, text]) => localStorage.setItem(name, text), [slot + name, text]);
  await push(JSON.stringify(V1, null, 2));
  await visit(tag());
  await store("config", JSON.stringify(V2));
  relay.faults.config = "drop";
  assert.deepEqual(await visit(tag()), [first(V2, "saved")]);
  relay.faults = {};
  assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V2, "saved"), update(V1, "network")]);
  assert.equal((await stored())[`${slot}config`], undefined);
  await store("config", JSON.stringify(V1));
  assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V1, "saved")], "its spaces are no change");

  for (const damaged of ["{", "7", '{"text":"{"}', '{"text":7,"at":"x"}']) {
    for (const name of ["copy", "sent", "beat"]) await store(name, damaged);
    assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V1, "network")], damaged);
  }
  assert.deepEqual(errors, []);
});

test("with storage blocked, each page asks Weir and sends no heartbeat", async (t) => {
  const { page, tag, visit, seen, errors } = await storefront(t);
  await page.addInitScript(() =>
    Object.defineProperty(window, "localStorage", {
      get() {
        throw new Error("blocked");
      },
    }),
  );
  for (const _ of [1, 2]) assert.deepEqual(await visit(tag('data-max-age="300"')), [first(V1, "network")]);
  assert.deepEqual([seen("heartbeat"), errors], [[], []]);
});
