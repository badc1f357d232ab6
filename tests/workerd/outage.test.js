// Pages and configs while the origin fails, or says 404 for a moment.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn, times, until } from "../rig/http.js";
import { CONFIG, MINUTE, SECOND, SHOP, source, startRig } from "../rig/rig.js";

const BRIEF = { headers: { "cache-control": "max-age=60" }, body: "old" };
const BROWSER = { headers: { accept: "text/html,*/*;q=0.8", "sec-fetch-dest": "document" } };
const seen = ({ status, cache, text }) => (status === 200 ? `${cache} ${text}` : status);

/** A rig that holds an expired copy of each path. */
async function expired(t, paths, { answer = BRIEF, vars, ...options } = {}) {
  const rig = await startRig(t, { isolates: 1, ...options, vars: { MIN_VISITS_TO_CACHE: 1, ...vars } });
  for (const path of paths) {
    rig.origin.on(path, answer);
    await rig.get(0, path);
  }
  await rig.advance(61 * SECOND);
  rig.origin.requests.length = 0;
  return rig;
}

test("one visitor finds that the origin hangs, the rest get the copy at once, and one probe asks again", async (t) => {
  const rig = await expired(t, ["/page"]);
  const { origin } = rig;
  origin.fault = "hang";
  const first = rig.send(0, "/page");
  await until(() => origin.requests.length === 1);
  await rig.advance(10 * SECOND, { busy: true });
  assert.equal(seen(await first), "STALE old");
  const twenty = async () => new Set((await inTurn(20, () => rig.send(0, "/page"))).map(seen));
  assert.deepEqual([await twenty(), origin.requests.length], [new Set(["STALE old"]), 1]);

  origin.fault = undefined;
  origin.on("/page", { ...BRIEF, body: "new" });
  const probe = origin.hold("/page");
  await rig.advance(2 * SECOND);
  assert.deepEqual(await twenty(), new Set(["STALE old"]));
  await probe.arrived;
  assert.equal(origin.requests.length, 2);
  probe.release();
  await rig.settle();
  assert.equal(seen(await rig.get(0, "/page")), "HIT new");
});

test("a 503 or 429 is hidden by the copy, and its Retry-After is kept until a purge", async (t) => {
  // A 429 may be meant for one crawler, so it holds for a minute at most.
  for (const [status, seconds, asDate] of [
    [503, 90],
    [429, 60],
    [503, 90, true],
  ]) {
    const rig = await expired(t, ["/page"]);
    const wait = () => (asDate ? new Date(rig.now() + 90 * SECOND).toUTCString() : "90");
    rig.origin.on("/page", () => ({ status, headers: { "retry-after": wait() }, body: "busy" }));
    const leader = rig.origin.hold("/page");
    await rig.calls();
    const crowd = times(10, () => rig.send(0, "/page"));
    await Promise.all([leader.arrived, rig.arrivals(0, 10)]);
    leader.release();
    assert.deepEqual(new Set((await crowd).map(seen)), new Set(["STALE old"]));
    await rig.advance((seconds - 10) * SECOND);
    for (const given of [{}, { method: "HEAD" }, { headers: { range: "bytes=0-1" } }])
      assert.equal((await rig.get(0, "/page", given)).reason, "origin-error");
    assert.equal(rig.origin.requests.length, 1);
    await rig.advance(11 * SECOND);
    await inTurn(3, () => rig.get(0, "/page"));
    assert.equal(rig.origin.requests.length, 2);

    rig.origin.on("/page", { ...BRIEF, body: "new" });
    await rig.admin(0, "POST", "/invalidate", { urls: ["/page"], mode: "expire" });
    assert.equal(seen(await rig.get(0, "/page")), "MISS-CACHED new");
  }
});

test("while one visitor probes, the others get the copy; a page with no copy gets the origin's own error", async (t) => {
  const rig = await expired(t, ["/page"]);
  for (const path of ["/page", "/cold"]) rig.origin.on(path, { status: 429, body: "slow down" });
  rig.origin.on("/text", { status: 502, headers: { "content-type": "text/plain" } });
  assert.equal((await rig.get(0, "/text")).reason, "origin-error");
  assert.deepEqual([seen(await rig.get(0, "/page")), seen(await rig.get(0, "/cold"))], ["STALE old", 429]);
  await rig.advance(2 * SECOND);
  rig.origin.on("/page", { ...BRIEF, body: "new" });
  const probe = rig.origin.hold("/page");
  const prober = rig.send(0, "/page");
  await probe.arrived;
  assert.equal(seen(await rig.send(0, "/page")), "STALE old");
  probe.release();
  assert.equal(seen(await prober), "MISS-CACHED new");
});

test("two failing pages in a row are an outage of the host, and one broken page is not", async (t) => {
  const rig = await expired(t, ["/a", "/b", "/c", "/d", "/e"]);
  rig.origin.on("/a", { status: 500 });
  assert.deepEqual([seen(await rig.get(0, "/a")), seen(await rig.get(0, "/b"))], ["STALE old", "MISS-CACHED old"]);
  await rig.advance(61 * SECOND);
  rig.origin.on("/app.js", { headers: { "content-type": "text/javascript" }, body: "1" });
  await inTurn(2, () => rig.get(0, "/app.js"));
  rig.origin.fault = "fail";
  rig.origin.requests.length = 0;
  for (const path of ["/b", "/c", "/d", "/e"]) {
    assert.equal(seen(await rig.get(0, path)), "STALE old");
    assert.equal((await rig.get(0, "/app.js")).status, 200, "from the zone's cache");
  }
  assert.deepEqual(
    rig.origin.requests.map(({ path }) => path),
    ["/b", "/c"],
  );
  rig.origin.fault = undefined;
  await rig.advance(2 * SECOND);
  for (const path of ["/d", "/e"]) assert.equal(seen(await rig.get(0, path)), "MISS-CACHED old");
});

test("a copy that only KV has stands in without the origin, and a hard purge ends that", async (t) => {
  const rig = await expired(t, ["/page"], { isolates: 2, vars: { KV_MIN_TTL: 1 } });
  await rig.advance(2 * MINUTE);
  await rig.get(1, "/brings-the-digest");
  rig.origin.fault = "fail";
  const answers = await inTurn(5, () => rig.get(1, "/page"));
  assert.deepEqual(
    [source(answers[0]), source(answers[4]), rig.origin.seen("/page").length],
    ["STALE kv", "STALE memory", 1],
  );
  await rig.admin(1, "POST", "/invalidate", { urls: ["/page"] });
  assert.equal(seen(await rig.get(1, "/page")), 500);
});

test("ALWAYS_ONLINE lets a page stand in despite s-maxage and must-revalidate, and nothing else", async (t) => {
  const cases = {
    "s-maxage=60": true,
    "max-age=60, must-revalidate": true,
    "max-age=60, proxy-revalidate, stale-while-revalidate=600": true,
    "s-maxage=60, stale-if-error=0": false,
    "s-maxage=60, private": false,
    "s-maxage=60, no-cache": false,
    "max-age=0, must-revalidate": false,
  };
  const paths = Object.keys(cases).map((_, index) => `/${index}`);
  const answer = ({ path }) => ({
    headers: { "cache-control": Object.keys(cases)[path.slice(1)], etag: '"1"' },
    body: "old",
  });
  for (const [vars, isOn] of [
    [{}, false],
    [{ ALWAYS_ONLINE: true }, true],
    [{ SITE_PRESET: "nextjs" }, true],
  ]) {
    const rig = await expired(t, paths, { answer, vars });
    assert.equal((await rig.get(0, "/2")).cache, "MISS-CACHED", "it is never stale while the origin is well");
    await rig.advance(61 * SECOND);
    rig.origin.fault = "fail";
    for (const [index, [rule, standsIn]] of Object.entries(cases).entries())
      assert.equal(seen(await rig.get(0, paths[index])), isOn && standsIn ? "STALE old" : 500, rule);
    await rig.admin(0, "POST", "/invalidate", { urls: ["/0"] });
    assert.equal(seen(await rig.get(0, "/0")), 500);
  }
});

test("a page that turned private does not come back to stand in, not even after a form was sent to it", async (t) => {
  const rig = await expired(t, ["/page"]);
  rig.origin.on("/page", { headers: { "cache-control": "private" }, body: "mine" });
  await rig.get(0, "/page");
  await rig.get(0, "/page", { method: "POST" });
  rig.origin.fault = "fail";
  assert.equal(seen(await rig.get(0, "/page")), 500);
});

const ROUTERS_404 = { status: 404, headers: { "content-type": "text/plain" }, body: "404 page not found" };

test("a page's 404 is passed on, and the old page can stand in for ten minutes from the first", async (t) => {
  const rig = await expired(t, ["/page"], { isolates: 2, locations: ["here", "here"] });
  const answered = async (answer, isolate = 0) => {
    rig.origin.on("/page", answer);
    return seen(await rig.get(isolate, "/page"));
  };
  assert.deepEqual([await answered(ROUTERS_404), await answered({ status: 502 })], [404, "STALE old"]);
  assert.equal(await answered({ status: 502 }, 1), "STALE old", "also on another isolate of the location");
  await rig.advance(9 * MINUTE);
  assert.deepEqual([await answered(ROUTERS_404), await answered({ status: 502 })], [404, "STALE old"]);
  await rig.advance(MINUTE);
  assert.deepEqual([await answered({ status: 502 }), await answered({ status: 502 }, 1)], [502, 502]);
});

test("a 404 for one variant leaves the others to stand in", async (t) => {
  const rig = await expired(t, ["/page"], { answer: { ...BRIEF, headers: { ...BRIEF.headers, vary: "x-theme" } } });
  rig.origin.on("/page", ROUTERS_404);
  assert.equal(seen(await rig.get(0, "/page", { headers: { "x-theme": "dark" } })), 404);
  rig.origin.on("/page", { status: 502 });
  assert.equal(seen(await rig.get(0, "/page")), "STALE old");
});

test("a page's 410, however it is met, and its turning private are final at once, in every location", async (t) => {
  const paths = ["/gone", "/head", "/private", "/paused", "/private-paused"];
  const rig = await expired(t, paths, { isolates: 2, vars: { KV_MIN_TTL: 1 } });
  for (const path of paths) rig.origin.on(path, { status: 410 });
  for (const path of ["/private", "/private-paused"])
    rig.origin.on(path, { headers: { "cache-control": "private" }, body: "mine" });
  await rig.get(0, "/gone");
  await rig.get(0, "/head", { method: "HEAD" });
  await rig.get(0, "/private");
  await rig.admin(0, "POST", "/weir/pause", { paused: true });
  await rig.get(0, "/paused");
  await rig.get(0, "/private-paused");
  await rig.admin(0, "POST", "/weir/pause", { paused: false });
  rig.origin.fault = "fail";
  await rig.advance(5 * SECOND);
  for (const path of paths)
    assert.deepEqual([seen(await rig.get(0, path)), seen(await rig.get(1, path))], [500, 500], path);
});

test("a 410 also ends a copy that only KV has, or that is another visitor's variant", async (t) => {
  const answer = { ...BRIEF, headers: { ...BRIEF.headers, vary: "x-theme" } };
  const rig = await expired(t, ["/far", "/varied"], { answer, isolates: 3, vars: { KV_MIN_TTL: 1 } });
  await rig.advance(2 * MINUTE);
  for (const path of ["/far", "/varied"]) rig.origin.on(path, { status: 410 });
  await rig.get(1, "/far", { method: "HEAD" });
  await rig.get(0, "/varied", { headers: { "x-theme": "dark" } });
  rig.origin.fault = "fail";
  await rig.advance(5 * SECOND);
  for (const path of ["/far", "/varied"]) assert.equal(seen(await rig.get(2, path)), 500, path);
});

test("a 410 is final after a private redirect too, and private is not for a cookie, another URL or another variant", async (t) => {
  const answer = { ...BRIEF, headers: { ...BRIEF.headers, vary: "accept-language" } };
  const rig = await expired(t, ["/deleted", "/kept"], { answer, isolates: 2, vars: { KV_MIN_TTL: 1 } });
  const PRIVATE = { "cache-control": "private" };
  for (const answer of [{ status: 302, headers: { ...PRIVATE, location: "/login" } }, { status: 410 }]) {
    rig.origin.on("/deleted", answer);
    await rig.get(0, "/deleted");
  }
  for (const path of ["/kept", "/never-stored"]) rig.origin.on(path, { headers: PRIVATE, body: "mine" });
  await rig.get(0, "/kept", { method: "HEAD", headers: { cookie: "_ga=1" } });
  await rig.get(0, "/kept", { method: "HEAD", headers: { "x-original-url": "/login" } });
  await rig.get(0, "/kept", { headers: { "accept-language": "de" } });
  await rig.calls();
  await inTurn(5, () => rig.get(0, "/never-stored", { method: "HEAD" }));
  assert.ok((await rig.calls())["kv.get"] <= 1);
  rig.origin.fault = "fail";
  await rig.advance(5 * SECOND);
  assert.deepEqual([seen(await rig.get(1, "/deleted")), seen(await rig.get(0, "/kept"))], [500, "STALE old"]);
});

test("an origin behind another zone's cache is seen to recover", async (t) => {
  const answer = { headers: { ...BRIEF.headers, "cf-cache-status": "HIT", age: "0" }, body: "old" };
  const rig = await expired(t, ["/a", "/b", "/c", "/d"], { answer });
  rig.origin.fault = "fail";
  for (const path of ["/a", "/b"]) await rig.get(0, path);
  rig.origin.fault = undefined;
  await rig.advance(2 * SECOND);
  await rig.get(0, "/a");
  const held = rig.origin.hold("/c");
  const slow = rig.send(0, "/c");
  await held.arrived;
  assert.equal(seen(await rig.send(0, "/d")), "MISS-CACHED old");
  held.release();
  await slow;
});

test("visitors who alone get a 410 cause few purges, and a firewall's private 403 none", async (t) => {
  const paths = Array.from({ length: 15 }, (_, index) => `/${index}`);
  const rig = await expired(t, ["/blocked", ...paths]);
  const purges = async () => (await rig.sql("SELECT coalesce(max(seq), 0) AS count FROM purges"))[0].count;
  rig.origin.on("/blocked", { status: 403, headers: { "cache-control": "private" } });
  for (const path of paths) rig.origin.on(path, { status: 410 });
  await rig.get(0, "/blocked");
  assert.equal(await purges(), 0);
  await times(5, () => rig.get(0, paths[0], { method: "HEAD" }));
  assert.equal(await purges(), 1);
  for (const path of paths) await rig.get(0, path);
  assert.equal(await purges(), 10);
  assert.match(JSON.stringify(await rig.logs()), /is gone or private, but its purge could not be logged/);
});

const ORIGINS = `/config/${SHOP}`;
const ALIAS = "/api/config?shop=fern.test";
const FERN = { headers: { "content-type": "application/json", "x-cache-alias": "fern.test" }, body: '{"v":1}' };

/** A rig whose config the origin has just answered 404 for. `read` sets the origin's answer first. */
async function missingConfig(t) {
  const rig = await startRig(t, { isolates: 2 });
  async function read(answer, isolate = 0, path = CONFIG) {
    rig.origin.on(ORIGINS, answer);
    await rig.advance(11 * SECOND);
    return seen(await rig.get(isolate, path));
  }
  await read(FERN);
  await rig.admin(0, "POST", "/invalidate-config", { shop: SHOP });
  assert.equal(await read(ROUTERS_404), 404);
  return { rig, read };
}
const rowsOf = (rig) => rig.sql("SELECT id, missing_since FROM records");

test("a config's 404 is passed on, and the old value can stand in for ten minutes, anywhere and by any name", async (t) => {
  const { rig, read } = await missingConfig(t);
  assert.deepEqual((await rig.admin(0, "GET", "/records/config")).json.records, []);
  const stale = 'STALE {"v":1}';
  assert.deepEqual([await read({ status: 502 }), await read({ status: 502 }, 1, ALIAS)], [stale, stale]);
  await rig.advance(8 * MINUTE);
  await rig.cron();
  assert.deepEqual([await read(ROUTERS_404, 1), await read({ status: 502 }, 1)], [404, stale]);
  await rig.advance(70 * SECOND);
  assert.deepEqual([await read({ status: 502 }), await read({ status: 502 }, 1, ALIAS)], [502, 502]);
  await rig.cron();
  assert.deepEqual([await rowsOf(rig), await rig.sql("SELECT * FROM names")], [[], []]);
});

test("a config that comes back keeps its alias, and outlasts a later outage", async (t) => {
  const { rig, read } = await missingConfig(t);
  assert.equal(await read(FERN, 1, ALIAS), 'MISS {"v":1}');
  await rig.advance(11 * MINUTE);
  await rig.cron();
  assert.deepEqual(await rowsOf(rig), [{ id: SHOP, missing_since: null }]);
  assert.equal(await read({ status: 502 }), 'STALE {"v":1}');
});

test("after a config's 404, a 410, a hard purge, a delete and an erasure are final at once", async (t) => {
  const endings = {
    410: async ({ read }) => assert.equal(await read({ status: 410 }), 404),
    purge: ({ rig }) => rig.admin(0, "POST", "/invalidate", { shops: [SHOP] }),
    delete: ({ rig }) => rig.admin(0, "DELETE", `/records/config/${SHOP}`),
    erasure: ({ rig }) => rig.admin(0, "DELETE", `/shops/${SHOP}`),
  };
  for (const [name, end] of Object.entries(endings)) {
    const { rig, read } = await missingConfig(t);
    assert.equal(await read({ status: 502 }, 1), 'STALE {"v":1}');
    await end({ rig, read });
    assert.deepEqual([await read({ status: 502 }), await read({ status: 502 }, 1)], [502, 502], name);
    if (name !== "purge") assert.deepEqual(await rowsOf(rig), [], name);
  }
});

test("a config that its origin lacks gives its alias up at once to one that claims it", async (t) => {
  const { rig, read } = await missingConfig(t);
  rig.origin.on("/config/heir.test", { ...FERN, body: '{"v":2}' });
  await rig.get(0, "/api/config?shop=heir.test");
  assert.match(await read(ROUTERS_404, 1, ALIAS), /"v":2/);
});

test("it also gives up an alias under which the origin has another config", async (t) => {
  const { rig, read } = await missingConfig(t);
  rig.origin.on("/config/fern.test", ROUTERS_404);
  assert.deepEqual([await read(ROUTERS_404, 1, ALIAS), await read({ status: 502 }, 1, ALIAS)], [404, 'STALE {"v":1}']);
  rig.origin.on("/config/fern.test", FERN);
  assert.deepEqual([await read(ROUTERS_404, 1, ALIAS), await read({ status: 502 })], [404, 'STALE {"v":1}']);
  rig.origin.on("/config/fern.test", { headers: { "content-type": "application/json" }, body: '{"v":2}' });
  assert.equal(await read(ROUTERS_404, 1, ALIAS), 'MISS {"v":2}');
});

test("a person gets a page when the origin is gone, the owner's if there is one, and a program gets JSON", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  rig.origin.fault = "drop";
  const shown = await rig.get(0, "/page", BROWSER);
  assert.deepEqual(
    [shown.status, shown.headers["content-type"], shown.headers["cache-control"], shown.reason],
    [502, "text/html; charset=utf-8", "no-store", "origin-error"],
  );
  assert.match(shown.text, /<h1>This site is temporarily unavailable.*Error 502: the connection to the origin failed/s);
  assert.match((await rig.get(0, "/page", { method: "POST", headers: { accept: "text/html" } })).text, /<h1>/);
  for (const [path, headers] of [
    ["/page", { accept: "*/*" }],
    ["/page", { accept: "text/html", "sec-fetch-dest": "empty" }],
    [CONFIG, BROWSER.headers],
  ])
    assert.equal((await rig.get(0, path, { headers })).json.code, "origin-failed");

  const own = "<h1>Gleich zurück</h1>";
  await rig.restart({ ERROR_PAGE: own });
  assert.equal((await rig.get(0, "/page", BROWSER)).text, own);
  rig.origin.fault = undefined;
  rig.origin.on("/page", { status: 522, headers: { "content-type": "text/plain" }, body: "error code: 522" });
  rig.origin.on("/own", { status: 529, body: "the site's own" });
  const answers = [await rig.get(0, "/page", BROWSER), await rig.get(0, "/own", BROWSER)];
  assert.deepEqual(
    answers.map(({ status, text }) => [status, text]),
    [
      [522, own],
      [529, "the site's own"],
    ],
  );

  await rig.restart({ ERROR_PAGE: "./500.html" });
  assert.match((await rig.get(0, "/api/health")).text, /ERROR_PAGE: expected the page's HTML itself/);
});

test("a long poll that bypasses is waited for, and a navigation is not", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { EXCLUDE_PATHS: "/poll" } });
  const cookie = "session=1";
  for (const [path, headers, status] of [
    ["/poll", {}, 200],
    ["/inbox", { cookie, "sec-fetch-dest": "empty" }, 200],
    ["/account", { cookie, ...BROWSER.headers }, 504],
  ]) {
    const held = rig.origin.hold(path);
    const answer = rig.send(0, path, { headers });
    await held.arrived;
    await rig.advance(12 * SECOND, { busy: true });
    await new Promise((resolve) => setTimeout(resolve, 50));
    held.release();
    assert.equal((await answer).status, status, path);
  }
});
