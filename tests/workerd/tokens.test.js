import assert from "node:assert/strict";
import { after, test } from "node:test";
import { inTurn } from "../rig/http.js";
import { HOST, HOUR, MINUTE, SECOND, SHOP, startRig, TOKEN } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";

const SCOPES = ["purge", "read", "write", "stats"];
const vars = (url) => ({
  MIN_VISITS_TO_CACHE: 1,
  COLLECTIONS: { files: { private_fields: "/secret" }, teams: { origin: `${url}/teams/{id}` } },
});
const shared = await startRig({ after }, { isolates: 2, vars });

async function create(rig, fields) {
  const { status, json } = await rig.admin(0, "POST", "/weir/tokens", { name: "test", scopes: SCOPES, ...fields });
  assert.equal(status, 201, json.detail);
  const headers = { authorization: `Bearer ${json.token}` };
  return {
    ...json,
    call: (method, path, body, more) => rig.admin(1, method, path, body, { headers: { ...headers, ...more } }),
  };
}

/** Every route that takes a bearer token, with the scope that opens it. */
const ROUTES = {
  "GET /config": "read",
  "GET /protection-config": "read",
  "GET /check-ip-access": "read",
  "POST /heartbeat": "read",
  "GET /records/{collection}/{id}": "read",
  "GET /records/{collection}": "read",
  "GET /weir/history/{collection}/{id}": "read",
  "GET /weir/changes/{collection}": "read",
  "GET /weir/collections": "read",
  "GET /weir/layers/{collection}": "read",
  "GET /weir/layers/{collection}/{name}": "read",
  "GET /weir/releases/{collection}/{name}": "read",
  "GET /weir/schemas/{collection}": "read",
  "GET /weir/layer-history/{collection}/{name}": "read",
  "POST /weir/preview/{collection}": "read",
  "PUT /records/{collection}/{id}": "write",
  "DELETE /records/{collection}/{id}": "write",
  "POST /records/{collection}": "write",
  "POST /weir/history/{collection}/{id}": "write",
  "PUT /weir/layers/{collection}/{name}": "write",
  "DELETE /weir/layers/{collection}/{name}": "write",
  "PATCH /weir/releases/{collection}/{name}": "write",
  "DELETE /weir/releases/{collection}/{name}": "write",
  "PUT /weir/schemas/{collection}": "write",
  "DELETE /weir/schemas/{collection}": "write",
  "POST /weir/layer-history/{collection}/{name}": "write",
  "POST /invalidate": "purge",
  "POST /invalidate-config": "purge",
  "POST /weir/zones/{zone}/purge_cache": "purge",
  "DELETE /weir/zones/{zone}/purge_cache": "purge",
  "POST /weir/purge-tags": "purge",
  "POST /weir/pause": "purge",
  "POST /weir/warm": "purge",
  "GET /weir/hottest": "stats",
  "GET /cache/stats": "stats",
  "GET /cache/explain": "stats",
  "GET /usage": "stats",
  "GET /shops": "stats",
  "GET /weir/shops/{shop}": "stats",
  "GET /weir/fleet": "stats",
  "PATCH /shops/{shop}": "admin",
  "DELETE /shops/{shop}": "admin",
  "POST /keys": "admin",
  "GET /keys": "admin",
  "PATCH /keys/{publicKey}": "admin",
  "DELETE /keys/{publicKey}": "admin",
  "POST /keys/{publicKey}/reset-limits": "admin",
  "POST /reencrypt-keys": "admin",
  "POST /weir/selftest": "admin",
  "POST /weir/tokens": "admin",
  "GET /weir/tokens": "admin",
  "DELETE /weir/tokens/{id}": "admin",
  "GET /weir/audit": "admin",
  "POST /weir/backup": "admin",
  "GET /weir/backup/value": "admin",
  "GET /weir/backup/{part}": "admin",
  "POST /weir/restore": "admin",
  "DELETE /weir/restore": "admin",
  "PUT /weir/restore/value": "admin",
  "POST /weir/restore/finish": "admin",
  "POST /weir/restore/{part}": "admin",
};

test("every route against every scope", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const documented = {};
  for (const [path, { parameters, ...methods }] of Object.entries((await rig.get(0, "/api/openapi.json")).json.paths)) {
    for (const [method, operation] of Object.entries(methods)) {
      const scope = operation["x-scope"] ?? (operation.security ? undefined : "admin");
      if (scope) documented[`${method.toUpperCase()} ${path.slice("/api".length)}`] = scope;
    }
  }
  assert.deepEqual(documented, ROUTES);

  const holders = await inTurn(4, async (index) => [
    [SCOPES[index]],
    (await create(rig, { scopes: [SCOPES[index]] })).token,
  ]);
  holders.push([SCOPES, (await create(rig)).token], [[...SCOPES, "admin"], TOKEN], [undefined, `wt_${"0".repeat(64)}`]);
  for (const [route, needed] of Object.entries(ROUTES)) {
    // One address may try only 60 unknown tokens in a minute, and there are more routes than that.
    await rig.advance(2 * SECOND);
    const [method, pattern] = route.split(" ");
    const path = pattern.replace("{collection}", "config").replaceAll(/\{\w+\}/g, SHOP);
    for (const [scopes, token] of holders) {
      const [body, headers] = [method === "GET" ? undefined : { shop: SHOP }, { authorization: `Bearer ${token}` }];
      const { status } = await rig.admin(1, method, `${path}?shop=${SHOP}`, body, { headers });
      const expected = scopes ? (scopes.includes(needed) ? "let in" : 403) : 401;
      assert.equal([401, 403].includes(status) ? status : "let in", expected, `${route} with ${scopes}`);
    }
  }
});

test("a token is stored as a hash, notes its use, expires, and is revoked everywhere in 5 s", async (t) => {
  const rig = await startRig(t, { isolates: 2 });
  const [kept, brief] = [await create(rig, { name: " CMS " }), await create(rig, { expiresAt: rig.now() + HOUR })];
  const codeOf = async (token) => (await token.call("GET", "/shops")).json.code;
  const listed = async () => (await rig.admin(0, "GET", "/weir/tokens?limit=1")).json;
  assert.deepEqual([(await listed()).tokens[0].name, (await listed()).tokens[0].lastUsed], ["CMS", null]);
  assert.deepEqual([await codeOf(kept), await codeOf(brief)], [undefined, undefined]);
  assert.ok(Math.abs(Date.parse((await listed()).tokens[0].lastUsed) - rig.now()) < MINUTE);
  assert.ok(!JSON.stringify([await rig.tables(), await listed(), await rig.logs()]).includes(kept.token.slice(3)));
  assert.equal((await rig.admin(0, "GET", `/weir/tokens?after=${(await listed()).next}`)).json.tokens[0].id, brief.id);
  const shouted = { headers: { authorization: `bearer  ${kept.token.toUpperCase()}` } };
  assert.equal((await rig.admin(1, "GET", "/shops", undefined, shouted)).status, 200);

  await rig.advance(HOUR);
  assert.deepEqual([await codeOf(kept), await codeOf(brief)], [undefined, "token-expired"]);
  await rig.fail({ d1: { mode: "fail" } });
  await rig.advance(5 * SECOND);
  assert.equal((await kept.call("GET", `/config?shop=${SHOP}`)).json.code, "token-unverifiable");
  await rig.fail({});
  assert.equal(await codeOf(kept), undefined);
  assert.ok((await rig.admin(0, "DELETE", `/weir/tokens/${kept.id}`)).json.revokedAt);
  await rig.advance(5 * SECOND);
  assert.equal(await codeOf(kept), "token-revoked");
  assert.equal((await rig.admin(0, "DELETE", "/weir/tokens/tok_0")).status, 404);
});

test("a token that could be mistaken is not made", async () => {
  for (const [fields, cause] of [
    [{ scopes: [] }, /scopes: required/],
    [{ scopes: ["admin"] }, /scopes\[0\]: expected one of purge/],
    [{ shops: [] }, /shops: empty/],
    [{ name: "Admin" }, /name: "Admin" means something else/],
    [{ name: "a\nb" }, /name: expected/],
    [{ expiresAt: "2020-01-01" }, /has passed/],
  ]) {
    const { json } = await shared.admin(0, "POST", "/weir/tokens", { name: "a", scopes: "read", ...fields });
    assert.match(json.detail, cause);
  }
});

test("guessing tokens is capped, and a true one still opens", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars: { UNKNOWN_LOOKUPS_PER_MINUTE: 2 } });
  const guess = (index) =>
    rig.admin(1, "GET", "/shops", undefined, { headers: { authorization: `Bearer wt_${String(index).repeat(64)}` } });
  const token = await create(rig);
  assert.deepEqual(
    (await inTurn(3, guess)).map(({ status }) => status),
    [401, 401, 429],
  );
  assert.equal((await token.call("GET", "/shops")).status, 200);
});

test("a token limited to shops reaches no other, by any name or route", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars });
  const push = (collection, records) => rig.admin(0, "POST", `/records/${collection}`, { records });
  await push("config", [
    { id: "a.test", value: 1 },
    { id: "b.test", value: 1, aliases: ["www.b.test", "listed.test"] },
  ]);
  for (const value of [1, 2]) {
    await push("files", [
      { id: "own", shop: "a.test", value: { secret: value }, aliases: ["own-slug"], tags: ["sale"] },
      { id: "other", shop: "b.test", value, aliases: ["slug"], tags: ["sale"] },
      { id: "moved", shop: value === 1 ? "b.test" : "a.test", value },
      { id: "deleted", shop: "b.test", value },
      { id: "common", value },
      { id: "Logo", shop: "b.test", value },
    ]);
  }
  await rig.admin(0, "DELETE", "/records/files/deleted");
  await rig.admin(0, "POST", "/keys", { shop: "keyed.test" });
  await create(rig, { shops: ["tokened.test"] });
  rig.origin.configs.set("unfetched.test", {});
  rig.origin.on("/teams/b", { headers: { "x-cache-shop": "b.test", "content-type": "application/json" }, body: "1" });
  rig.origin.on("/teams/new", { status: 404 });
  const { call } = await create(rig, { shops: ["A.test", "listed.test"] });
  await call("GET", "/shops");
  const stored = async () => {
    const { records, names, revisions, tombstones, purges, audit } = await rig.tables();
    return { records, names, revisions, tombstones, purges, audit };
  };
  const before = await stored();

  const alias = (name) => ({ "x-cache-alias": name });
  const refused = [
    ...["config/b.test", "config/www.b.test", "config/none.test", "files/other", "files/slug", "files/common"].flatMap(
      (record) => [
        ["GET", `/records/${record}`],
        ["PUT", `/records/${record}${record.startsWith("files") ? "?shop=a.test" : ""}`, 9],
        ["DELETE", `/records/${record}`],
        ["GET", `/cache/explain?record=${record}`],
        ["POST", "/invalidate", { records: [record] }],
      ],
    ),
    ...["config/b.test", "files/other", "files/deleted", "files/common"].flatMap((record) => [
      ["GET", `/weir/history/${record}`],
      ["GET", `/weir/history/${record}?revision=1`],
      ["POST", `/weir/history/${record}`, { revision: 1 }],
    ]),
    ["GET", "/weir/history/files/moved?revision=1"],
    ["POST", "/weir/history/files/moved", { revision: 1 }],
    ["GET", "/config?shop=b.test"],
    ["PUT", "/records/files/own?shop=b.test", 9],
    ["PUT", "/records/files/own", 9],
    ["PUT", "/records/files/other?keepLabels=true", 9],
    ["PUT", "/records/files/deleted?shop=a.test", 9],
    ["PUT", "/records/files/Slug?shop=a.test", 9],
    ["PUT", "/records/files/logo?shop=a.test", 9],
    ["PUT", "/records/files/own?shop=a.test", 9, alias("slug")],
    ["PUT", "/records/teams/b?shop=a.test", 9],
    ["PUT", "/records/config/listed.test", 9],
    ...["b.test", "www.b.test", "keyed.test", "tokened.test", "unfetched.test", "new.myshopify.com"].map((name) => [
      "PUT",
      "/records/config/a.test",
      9,
      alias(name),
    ]),
    [
      "POST",
      "/records/config",
      {
        records: [
          { id: "a.test", value: 9 },
          { id: "b.test", value: 9 },
        ],
      },
    ],
    ["POST", "/invalidate-config", { shop: "b.test" }],
    ...[
      { all: true },
      { tags: "sale" },
      { shops: "b.test" },
      { shops: "listed.test" },
      { urls: "/page" },
      { prefixes: "/" },
    ].map((purge) => ["POST", "/invalidate", purge]),
    ["POST", "/invalidate", { urls: ["https://a.test/", "https://b.test/"] }],
    ["POST", "/invalidate", { prefixes: "https://a.test@b.test/blog" }],
    ["GET", "/cache/explain?url=https://b.test/"],
    ["GET", "/cache/stats"],
    ["GET", "/usage"],
    ["GET", "/usage?shop=b.test"],
  ];
  for (const request of refused) {
    const { status, json } = await call(...request);
    assert.deepEqual([status, json.code], [403, "outside-shops"], JSON.stringify(request));
  }
  assert.equal((await call("DELETE", "/records/teams/b?version=99")).json.deleted, false);
  assert.deepEqual(await stored(), before);

  assert.deepEqual((await call("GET", "/records/files/own-slug")).json, { secret: 2 });
  const page = (await call("GET", "/records/files?limit=1")).json;
  const rest = (await call("GET", `/records/files?after=${page.next}`)).json;
  assert.deepEqual(
    [...page.records, ...rest.records].map(({ id }) => id),
    ["moved", "own"],
  );
  assert.deepEqual(
    (await call("GET", "/shops")).json.shops.map(({ shop }) => shop),
    ["a.test"],
  );
  assert.deepEqual(
    (await call("GET", "/weir/history/files/moved")).json.revisions.map(({ revision }) => revision),
    [2],
  );
  for (const request of [
    ["PUT", "/records/config/a.test", 9, alias("www.a.test")],
    ["PUT", "/records/teams/new?shop=a.test", 9],
    ["POST", "/weir/history/files/own", { revision: 1 }],
    [
      "POST",
      "/invalidate",
      { shops: "a.test", records: "files/own-slug", urls: "https://a.test/x", prefixes: "a.test/blog" },
    ],
    ["GET", "/cache/explain?url=https://a.test/"],
    ["GET", "/usage?shop=a.test"],
    ["DELETE", "/records/files/own"],
    ["POST", "/weir/history/files/own", { revision: 1 }],
  ]) {
    const { status, text } = await call(...request);
    assert.ok(status < 300, `${JSON.stringify(request)} gave ${text}`);
  }
});

test("a deleted shop's ids stay out of other shops' reach, with or without versions and history", async (t) => {
  for (const HISTORY_REVISIONS of [20, 0]) {
    const rig = await startRig(t, { isolates: 2, vars: (url) => ({ ...vars(url), HISTORY_REVISIONS }) });
    const put = (id, shop, value = 1) => rig.admin(0, "PUT", `/records/files/${id}?shop=${shop}`, value);
    await put("handed-over", "b.test", 0);
    for (const id of ["live", "deleted", "handed-over"]) await put(id, "a.test");
    await rig.admin(0, "DELETE", "/records/files/deleted");
    await rig.admin(0, "DELETE", "/shops/a.test");
    const [own, other] = [await create(rig, { shops: ["a.test"] }), await create(rig, { shops: ["b.test"] })];
    for (const id of ["live", "deleted", "handed-over"]) {
      assert.equal((await other.call("PUT", `/records/files/${id}?shop=b.test`, 2)).status, 403, id);
      assert.equal((await own.call("PUT", `/records/files/${id}?shop=a.test&version=0`, 2)).status, 201, id);
    }
  }
});

test("a limited token cannot purge another shop's id by way of its own in other letters' case", async () => {
  for (const [id, shop] of Object.entries({ banner: "a.test", Banner: "b.test", plain: "a.test" }))
    await shared.admin(0, "PUT", `/records/files/${id}?shop=${shop}`, 1);
  const { call } = await create(shared, { shops: ["a.test"] });
  const purge = async (id) => (await call("POST", "/invalidate", { records: [`files/${id}`] })).status;
  assert.deepEqual([await purge("banner"), await purge("BANNER"), await purge("plain")], [403, 403, 200]);
});

test("a record that changes hands while a limited token's push is under way is not overwritten", async () => {
  const { call } = await create(shared, { shops: ["a.test"] });
  shared.origin.on("/teams/raced", { status: 404 });
  const held = shared.origin.hold("/teams/raced");
  const pushing = call("PUT", "/records/teams/raced?shop=a.test", "a");
  await held.arrived;
  await shared.admin(0, "PUT", "/records/teams/raced?shop=b.test", "b");
  held.release();
  assert.equal((await pushing).status, 403);
  assert.equal((await shared.get(0, "/api/records/teams/raced")).text, '"b"');
});

test("no token is sent on to the site, and the site's own credentials are", async () => {
  const { token } = await create(shared);
  for (const [method, path] of [
    ["POST", "/api/invalidat"],
    ["PURGE", "/page"],
    ["GET", "/page"],
  ]) {
    for (const secret of [token, TOKEN]) {
      for (const headers of [
        { authorization: `Bearer ${secret}` },
        { authorization: `bearer  ${secret}` },
        { "x-auth-key": secret },
        { "x-purge-secret": secret },
        { cookie: `theme=dark; weir=${secret}` },
        { referer: `https://tool.example/hook?secret=${secret}&all=1` },
      ]) {
        await shared.get(0, path, { method, headers });
        assert.ok(!JSON.stringify(shared.origin.requests.at(-1).headers).includes(secret), Object.keys(headers)[0]);
      }
    }
  }
  for (const secret of [token, TOKEN]) {
    for (const authorization of [
      `Bearer '${secret}'`,
      `Bearer Bearer\t"${secret}"`,
      `Basic ${btoa(`user:${secret}`)}`,
    ]) {
      await shared.get(0, "/page", { headers: { authorization } });
      assert.equal(shared.origin.requests.at(-1).headers.authorization, undefined, authorization);
    }
  }
  await shared.get(0, "/page", { headers: { authorization: "Bearer the-sites-own" } });
  assert.equal(shared.origin.requests.at(-1).headers.authorization, "Bearer the-sites-own");
});

test("the audit log has each change and its author, no secret or value, and nothing of a redacted shop", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars });
  const cms = await create(rig, { name: "cms", shops: [SHOP, HOST] });
  await inTurn(2, () => cms.call("PUT", `/records/config/${SHOP}`, "the value"));
  await cms.call("PUT", "/records/config/refused.test", 1);
  await cms.call("DELETE", `/records/config/${SHOP}`);
  await cms.call("POST", `/weir/history/config/${SHOP}`, { revision: 1 });
  await cms.call("POST", "/invalidate", { urls: `https://${HOST}/a?code=hidden`, shops: SHOP, mode: "soft" });
  const key = (await rig.admin(0, "POST", "/keys", { shop: SHOP })).json;
  await rig.admin(0, "PATCH", `/keys/${key.publicKey}`, { rateLimitPerDay: 1 });
  await rig.admin(0, "POST", `/keys/${key.publicKey}/reset-limits`);
  await rig.admin(0, "DELETE", `/keys/${key.publicKey}`);
  await rig.admin(0, "PATCH", `/shops/${SHOP}`, { allowedOrigins: [] });
  await rig.admin(0, "DELETE", "/shops/other.test");
  await deliver(rig, "app/uninstalled", { myshopify_domain: SHOP });
  await rig.admin(0, "DELETE", `/weir/tokens/${cms.id}`);

  const entries = [];
  for (let after = ""; after !== null; ) {
    const { json } = await rig.admin(1, "GET", `/weir/audit?limit=5&after=${after}`);
    entries.push(...json.entries);
    after = json.next;
  }
  assert.deepEqual(
    entries.toReversed().map(({ by, action, subjects }) => `${by} ${action} ${subjects}`),
    [
      `admin token.create ${cms.id}`,
      ...["push", "delete", "rollback"].map((action) => `cms record.${action} config/${SHOP}`),
      `cms purge.soft shop ${SHOP},url ${HOST}/a?…`,
      ...["create", "edit", "reset", "revoke"].map((action) => `admin key.${action} ${key.publicKey}`),
      `admin shop.edit ${SHOP}`,
      "admin shop.delete other.test",
      `shopify shop.uninstall ${SHOP}`,
      `admin token.revoke ${cms.id}`,
    ],
  );
  assert.deepEqual(
    (await rig.admin(1, "GET", "/weir/audit?kind=purge")).json.entries.map(({ tokenId }) => tokenId),
    [cms.id],
  );
  assert.doesNotMatch((await rig.tables()).audit, /the value|hidden|sk_|wt_/);

  await rig.admin(0, "POST", "/invalidate", { tags: [`of-${SHOP}`] });
  await deliver(rig, "shop/redact", { shop_domain: SHOP });
  const { purges, ...others } = await rig.tables();
  assert.doesNotMatch(JSON.stringify(others), /fern/);
  assert.deepEqual((await rig.admin(0, "GET", "/weir/tokens")).json.tokens[0].shops, [HOST]);
});

test("a redacted shop is taken off a token that an isolate has in memory", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars });
  const cms = await create(rig, { shops: [SHOP, HOST] });
  const push = async (shop) => (await cms.call("PUT", `/records/config/${shop}`, 1)).status;
  assert.equal(await push(SHOP), 201);
  await rig.advance(MINUTE);
  await deliver(rig, "shop/redact", { shop_domain: SHOP });
  await rig.advance(6 * SECOND);
  assert.deepEqual([await push(SHOP), await push(HOST)], [403, 201]);
});
