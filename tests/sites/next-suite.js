// What docs/nextjs.md promises, for any version of Next. The tests follow one site through a redeploy, in order.
import assert from "node:assert/strict";
import { test } from "node:test";
import { tagsToPurge } from "../../integrations/next/tags.js";
import { send, times, until } from "../rig/http.js";
import { HOUR, MINUTE } from "../rig/rig.js";
import { isOffTheWorker } from "./guides.js";
import { FERN, isHandover, isHit, LEGACY, MOSS, RETURNS, startNextRig } from "./next-rig.js";

/**
 * @param {object} version
 * @param {string} version.folder The site, in tests/sites.
 * @param {string} version.tagCall What an action calls to drop a tag at once.
 * @param {boolean} version.hasProfiles Whether `revalidateTag` takes a profile.
 * @param {string} version.nextRelease What is deployed after release "one", as a standalone server.
 * @param {object} [version.ownCacheEnv] What makes `next start` use the app's own cache, if that release has none.
 */
export async function testNextSite({ folder, tagCall, hasProfiles, nextRelease, ownCacheEnv }) {
  const nextRig = await startNextRig(folder);
  const { site, rig, host, relay, token, connected, sendTrafficTo, alone, advance, purgedBy, revalidate } = nextRig;
  const { post, read, warm, assertHits, assertShows, visit, warmNavigation } = nextRig;
  const { savePrice, assertOnePrice, assertRelease } = nextRig;
  let server;

  const restart = (start) =>
    purgedBy(async () => {
      await server.stop();
      server = await start();
      sendTrafficTo(server);
    });

  test("a build purges nothing, and a server's start purges every page before any visit", async () => {
    await site.build("one", connected);
    assert.deepEqual(relay.purges, []);
    server = await purgedBy(() => site.start("one", connected));
    assert.deepEqual(relay.purges[0], { prefixes: ["/"] });
    sendTrafficTo(server);
  });

  test("with the guide's routes off the Worker, a page view is one request and its prefetches", async (t) => {
    const requests = await visit(t, RETURNS, async (page, responses) => {
      await page.waitForLoadState("networkidle");
      return responses.map((response) => response.request());
    });
    const toWeir = requests.filter((request) => !isOffTheWorker("nextjs.md", request.url()));
    const others = toWeir.filter((request) => !request.headers()["next-router-prefetch"]);
    assert.deepEqual(
      others.map((request) => request.url()),
      [`http://${host}${RETURNS}`],
    );
    t.diagnostic(`${requests.length} requests, of which ${toWeir.length - 1} prefetch the page's two links`);
    assert.ok(toWeir.length - 1 >= 2);
  });

  test("documents and navigations are hits, and browsers keep neither", async (t) => {
    await warm(FERN);
    const requests = await warmNavigation(t, "/about", FERN);
    for (const request of [FERN, ...requests]) {
      const [{ headers }] = await read(request);
      assert.deepEqual([headers["cache-control"], headers["cache-groups"]], ["no-cache", undefined]);
    }
    await assertRelease(t, "one");
  });

  // The edge route is first: Next 15 ignores one that names a tag which has been revalidated before.
  for (const [route, price] of Object.entries({ "/api/edge": 11, "/api/revalidate": 12 }))
    test(`revalidateTag in ${route} reaches each page that has the tag, or may have it`, async (t) => {
      await warmNavigation(t, "/about", FERN);
      await warm(FERN, "/", "/live", MOSS, LEGACY);
      site.change({ fern: price });
      await revalidate({ tag: "Price of fern" }, route);
      await assertOnePrice(t, price);
      await assertShows("/", `Ferns from $${price}`);
      await assertShows("/live", `Now $${price}`);
      await assertHits(MOSS, LEGACY);
    });

  for (const [call, price] of Object.entries({ revalidatePath: 13, [tagCall]: 14 }))
    test(`after ${call} in an action, a URL has one price, and other pages stay hits`, async (t) => {
      const others = [MOSS, "/about", ...(await warmNavigation(t, FERN, "/about"))];
      await warmNavigation(t, "/about", FERN);
      await warm(FERN, ...others);
      await purgedBy(() => savePrice(t, price, call));
      await assertHits(...others);
      await assertOnePrice(t, price);
    });

  if (hasProfiles)
    test("with the profile max, the stale page that Next gives first is not kept", async (t) => {
      await warmNavigation(t, "/about", FERN);
      await warm(FERN, MOSS);
      site.change({ fern: 15 });
      await revalidate({ tag: "Price of fern", profile: "max" });
      assert.ok((await read(FERN)).some(({ headers }) => headers["x-nextjs-cache"] === "STALE"));
      await until(async () => (await send(server.port, FERN)).headers["x-nextjs-cache"] === "HIT");
      await assertOnePrice(t, 15);
      await assertHits(MOSS);
    });

  test("revalidatePath takes a route's pattern", async () => {
    await warm(FERN, MOSS, "/about");
    site.change({ fern: 16, moss: 6 });
    await revalidate({ path: "/products/[id]", type: "page" });
    await assertShows(FERN, "fern costs $16");
    await assertShows(MOSS, "moss costs $6");
    await assertHits("/about");
  });

  test("revalidatePath takes a layout", async () => {
    await warm(RETURNS, FERN);
    site.change({ returns: 2 });
    await revalidate({ path: "/help", type: "layout" });
    await assertShows(RETURNS, "Returns cost $2");
    await assertHits(FERN);
  });

  test("res.revalidate purges a page of the Pages Router", async () => {
    await warm(LEGACY, "/legacy/moss", "/live");
    await revalidate({ path: LEGACY }, "/api/regenerate");
    await assertShows(LEGACY, "Still $16");
    await assertHits("/legacy/moss");
    assert.ok(!(await read("/live")).some(isHit), "an answer with unknown tags might be that page");
  });

  test("a request that revalidates nothing purges nothing", async () => {
    const before = relay.purges.length;
    await send(server.port, "/live", { headers: { "x-next-revalidated-tags": "Price of moss" } });
    // Purges are sent in order, so this one comes after any from that request.
    await revalidate({ tag: "Unused" });
    const sent = relay.purges.slice(before).filter((purge) => !isHandover(purge));
    const named = sent.map(({ tags }) => tags.filter((tag) => !isHandover({ tags: [tag] })));
    assert.deepEqual(named, [tagsToPurge(["Unused"])]);
  });

  test("requests that share one render all get the page's tags", async () => {
    const answers = await times(8, () => send(server.port, "/products/ivy"));
    const [groups, ...differing] = new Set(answers.map(({ headers }) => headers["cache-groups"]));
    assert.deepEqual(differing, []);
    assert.doesNotMatch(groups, /unknown/);
  });

  test("a purge that fails is logged and tried again, and the action succeeds", async (t) => {
    await warm(FERN, "/");
    relay.losesNext = true;
    await purgedBy(() => savePrice(t, 17, tagCall));
    await until(() => /weir\/next: a purge failed \(unreachable: .*Trying again/.test(server.output));
    await assertShows("/", "Ferns from $17");
    await assertOnePrice(t, 17);
    assert.ok(!server.output.includes(token));
  });

  test("after a redeploy, pages have the new scripts, styles and forms", async (t) => {
    if (nextRelease !== "one") await site.build(nextRelease, connected);
    await warm(FERN, "/about");
    const old = server;
    server = await purgedBy(() => site.startStandalone(nextRelease, connected));

    // The old server still has the traffic, and fills the cache again.
    await assertRelease(t, "one");
    await until(async () => (await read(FERN)).every(isHit));
    await alone(old.stop);
    sendTrafficTo(server);
    await purgedBy(() => read("/never-cached"), isHandover);

    assert.ok(!(await read(FERN)).some(isHit), "the old server's page is gone");
    await assertRelease(t, nextRelease);
    await warmNavigation(t, "/about", FERN);
    await purgedBy(() => savePrice(t, 18, tagCall));
    await assertOnePrice(t, 18);
  });

  test("a page is purged after the app's own cache handler has dropped it", async () => {
    if (ownCacheEnv) await restart(() => site.start("one", { ...connected, ...ownCacheEnv }));
    await warm(FERN, MOSS);
    site.change({ fern: 19, isCacheBusy: true });
    // Next 15 ends its answer only once the cache has dropped the tag.
    const { answered } = await purgedBy(() => ({ answered: post("/api/revalidate", { tag: "Price of fern" }) }));
    await warm(FERN);
    // Until now, another server that shares the cache could have given Weir the old page.
    await purgedBy(() => site.change({ isCacheBusy: false }));
    await answered;
    assert.ok(!(await read(FERN)).some(isHit));
    await assertShows(FERN, "fern costs $19");
    await assertHits(MOSS);
  });

  test("a record is untouched, though it has the same tags or comes from the same server", async () => {
    const records = ["/api/config?shop=moss.myshopify.com", "/api/records/prices/moss"];
    rig.origin.on("/config/moss.myshopify.com", {
      headers: { "content-type": "application/json", "cache-groups": '"Price of fern", "_N_T_/layout"' },
      body: "{}",
    });
    await warm(...records, FERN);
    await revalidate({ tag: "Price of fern" });
    await revalidate({ path: "/", type: "layout" });
    await restart(() => site.startStandalone(nextRelease, connected));
    await assertHits(...records);
    assert.ok(!(await read(FERN)).some(isHit));
  });

  for (const [fault, env, message] of [
    ["no settings", {}, "WEIR_URL is not set"],
    ["a bad address", { ...connected, WEIR_URL: "ftp://localhost" }, "WEIR_URL cannot be used"],
    ["a wrong token", { ...connected, WEIR_TOKEN: "not-the-token" }, "a purge failed (admin-token-required"],
  ])
    test(`with ${fault}, the site works and says why nothing is purged`, async () => {
      const other = await site.start("one", env);
      await until(() => other.output.includes(`weir/next: ${message}`));
      const answer = await send(other.port, "/api/revalidate", { method: "POST", json: { path: "/about" } });
      assert.equal(answer.text, "revalidated");
      assert.match((await send(other.port, "/about")).text, /About us/);
      assert.doesNotMatch(other.output, /not-the-token|Trying again|nothing will be purged.*nothing will be purged/s);
      await other.stop();
    });

  test("a page that Next gives a year is fresh for MAX_TTL", async () => {
    assert.equal((await send(server.port, "/about")).headers["cache-control"], "s-maxage=31536000");
    await warm("/about");
    await advance(50 * MINUTE);
    await assertHits("/about");
    await advance(HOUR - 49 * MINUTE);
    assert.ok(!(await read("/about")).some(isHit));
  });
}
