// A deploy of the site, noticed by a script that is gone; and the presets for frameworks that load a page's data.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn, times } from "../rig/http.js";
import { HOST, MINUTE, SECOND, startRig } from "../rig/rig.js";

const GONE = { status: 404, headers: { "content-type": "text/plain" }, body: "Not found" };
const from = (path) => ({ headers: { referer: `http://${HOST}${path}`, "sec-fetch-dest": "script" } });

/** Pages that name their release's script, and one that has always been missing. Release "a" is stored. */
async function startSite(t, options) {
  const rig = await startRig(t, { isolates: 2, vars: { MIN_VISITS_TO_CACHE: 1 }, ...options });
  const site = { release: "a", checks: () => rig.origin.requests.filter(({ path }) => path.startsWith("/p/")).length };
  for (const path of ["/p/1", "/p/2"])
    rig.origin.on(path, () => ({
      body: `${Math.random()}<script src="../app/${site.release}.js"></script><script src="/broken.js">`,
    }));
  for (const path of ["/app/a.js", "/broken.js", "/made-up.js", "/other/a.js"]) rig.origin.on(path, GONE);
  for (const path of ["/p/1", "/p/2"]) await rig.get(0, path);
  await rig.get(0, "/p/2", { headers: { host: "other.test" } });
  rig.origin.requests.length = 0;
  return { rig, site };
}
const purges = async (rig) => (await rig.sql("SELECT tag FROM purges")).map(({ tag }) => tag);

test("a 404 for a script that a stored page names retires the host's pages everywhere, if that page has changed", async (t) => {
  const ways = {
    "by its Referer, on an isolate that lacks the page": (rig) => rig.get(1, "/app/a.js", from("/p/1")),
    "with no Referer": (rig) => rig.get(0, "/app/a.js"),
    "by an app's shell": (rig) => {
      rig.origin.on("/app/a.js", { body: "<p>shell" });
      return rig.get(0, "/app/a.js", from("/app/other.js"));
    },
  };
  for (const [way, miss] of Object.entries(ways)) {
    const { rig, site } = await startSite(t);
    site.release = "b";
    // KV takes a minute to show a page in another location.
    await rig.advance(2 * MINUTE);
    await miss(rig);
    assert.deepEqual([await purges(rig), site.checks()], [[`prefix:${HOST}/`], 1], way);
    await rig.advance(5 * SECOND);
    for (const isolate of [0, 1]) assert.match((await rig.get(isolate, "/p/2")).text, /app\/b.js/);
    assert.equal((await rig.get(0, "/p/2", { headers: { host: "other.test" } })).cache, "HIT");
    rig.origin.fault = "fail";
    assert.equal((await rig.get(0, "/p/1")).cache, "STALE", "the old page can still stand in");
  }
});

test("a made-up 404 checks nothing, and one that a page goes on naming purges nothing and is seldom checked", async (t) => {
  const { rig, site } = await startSite(t);
  site.release = "b";
  for (const path of ["/made-up.js", "/other/a.js"]) await rig.get(0, path, from("/p/1"));
  assert.equal(site.checks(), 0);
  await inTurn(60, async (second) => {
    await times(3, (index) => rig.send(0, `/broken.js?${second}-${index}`, from("/p/1")));
    await rig.advance(SECOND);
  });
  assert.ok(site.checks() >= 1 && site.checks() <= 6, `${site.checks()} checks`);
  assert.deepEqual(await purges(rig), []);
});

test("a link that a page has dropped is no sign of a deploy, though it is asked for as a script", async (t) => {
  const { rig } = await startSite(t);
  rig.origin.on("/", { body: '<a href="/post/1">Latest</a><form action="/search"><a href="/tags/next.js">' });
  await rig.get(0, "/");
  rig.origin.on("/", { body: '<a href="/post/2">Latest</a>' });
  for (const path of ["/post/1", "/search", "/tags/next.js"]) await rig.get(0, path, from("/"));
  assert.deepEqual([await purges(rig), rig.origin.seen("/").length], [[], 1]);
});

test("made-up 404s read a page from KV only once", async (t) => {
  const { rig } = await startSite(t);
  await rig.advance(3 * MINUTE);
  await inTurn(2, () => rig.get(1, "/made-up.js", from("/p/1")));
  await rig.calls();
  await inTurn(5, () => rig.get(1, "/made-up.js", from("/p/1")));
  assert.equal((await rig.calls())["kv.get"], 0);
  await rig.admin(1, "POST", "/invalidate", { prefixes: ["/"], mode: "expire" });
  await inTurn(5, () => rig.get(1, "/made-up.js", from("/p/2")));
  assert.ok((await rig.calls())["kv.get"] <= 1);
});

test("a deploy that is under way retires nothing until the page is there", async (t) => {
  const { rig } = await startSite(t);
  for (const answer of [GONE, { status: 502 }, { body: "" }]) {
    rig.origin.on("/p/1", answer);
    await rig.get(0, "/app/a.js", from("/p/1"));
    await rig.advance(10 * SECOND);
  }
  assert.deepEqual([await purges(rig), rig.origin.seen("/p/1").length], [[], 3]);
  assert.equal((await rig.get(0, "/p/1")).cache, "HIT");
});

const DATA = {
  "react-router": ["text/x-script", "/p/1.data", "/p/1.data?_routes=root", "/p/1.data?index", "/p/1/_.data"],
  sveltekit: ["application/json", "/p/1/__data.json?x-sveltekit-invalidated=01"],
  nuxt: ["application/json", "/p/1/_payload.json", "/p/1/_payload.json?_b=0f8fad5b"],
};

test("each preset caches navigation data, which goes with its page when that is purged, changed or excluded", async (t) => {
  for (const [SITE_PRESET, [type, ...urls]] of Object.entries(DATA)) {
    const rig = await startRig(t, {
      isolates: 1,
      vars: { SITE_PRESET, MIN_VISITS_TO_CACHE: 1, EXCLUDE_PATHS: "default /me" },
    });
    const [other, mine] = [urls[0].replace("/1", "/12"), urls[0].replace("/p/1", "/me")];
    for (const url of [...urls, other, mine, "/api/me.json"])
      rig.origin.on(url.split("?")[0], {
        headers: { "content-type": url.startsWith("/api") ? "application/json" : type },
        body: "[]",
      });
    const labels = (list) => inTurn(list.length, async (index) => (await rig.get(0, list[index])).cache);
    await labels([...urls, other]);
    assert.deepEqual(new Set(await labels(urls)), new Set(["HIT"]), SITE_PRESET);
    for (const change of [
      () => rig.admin(0, "POST", "/invalidate", { urls: ["/p/1"] }),
      () => rig.admin(0, "POST", "/invalidate", { prefixes: [`https://${HOST}/p/1`] }),
      () => rig.get(0, SITE_PRESET === "react-router" ? "/p/1.data" : "/p/1", { method: "POST" }),
    ]) {
      await change();
      assert.deepEqual(
        await labels([...urls, other]),
        [...urls.map(() => "MISS-CACHED"), "HIT"],
        `${SITE_PRESET}: ${change}`,
      );
    }
    assert.deepEqual(
      [(await rig.get(0, mine)).reason, (await rig.get(0, "/api/me.json")).reason],
      ["excluded-path", "content-type"],
    );
  }
});

test("SvelteKit's data is not stored if it is private, or says that loading it failed", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { SITE_PRESET: "SvelteKit", MIN_VISITS_TO_CACHE: 1 } });
  const headers = { "content-type": "application/json" };
  rig.origin.on("/a/__data.json", { headers: { ...headers, "cache-control": "private, no-store" }, body: "{}" });
  rig.origin.on("/b/__data.json", { headers, body: '{"type":"data","nodes":[null,{"type":"error","error":{}}]}' });
  const second = async (path) => (await inTurn(2, () => rig.get(0, path)))[1].reason;
  assert.deepEqual([await second("/a/__data.json"), await second("/b/__data.json")], ["private", "error-in-data"]);
});

test("with Nuxt's swr, the time that Nitro has held a page counts against its lifetime", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { SITE_PRESET: "nuxt", MIN_VISITS_TO_CACHE: 1 } });
  const headers = {
    "cache-control": "s-maxage=60, stale-while-revalidate",
    "last-modified": new Date(rig.now() - 45 * SECOND).toUTCString(),
    etag: 'W/"1"',
  };
  rig.origin.on("/swr", { headers, body: "page" });
  await rig.get(0, "/swr");
  assert.equal((await rig.get(0, "/swr")).cache, "HIT");
  await rig.advance(16 * SECOND);
  for (const _ of [1, 2]) assert.equal((await rig.get(0, "/swr")).reason, "expired");
  assert.ok(rig.origin.requests.every(({ headers }) => !headers["if-none-match"] && !headers["if-modified-since"]));
});
