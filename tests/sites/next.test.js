// The real Next.js with `weir/next`, behind two isolates. The tests follow one site through a redeploy, in order.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { after, test } from "node:test";
import { newPage } from "../rig/browser.js";
import { listen, send, times, until } from "../rig/http.js";
import { HOUR, MINUTE, SECOND, startRig } from "../rig/rig.js";
import { startFront } from "./front.js";
import { isOffTheWorker } from "./guides.js";
import { installSite } from "./next-site.js";

const ISOLATES = 2;
const [FERN, MOSS, RETURNS, LEGACY] = ["/products/fern", "/products/moss", "/help/returns", "/legacy/fern"];
const suite = { after };

const site = await installSite(suite, { fern: 10, moss: 5, returns: 1 });
const [front, balancer] = [await startFront(suite), await startFront(suite)];
const rig = await startRig(suite, {
  isolates: ISOLATES,
  startAt: Date.now(),
  vars: {
    SITE_PRESET: "nextjs",
    PAGE_ORIGIN_URL: `http://localhost:${balancer.port}`,
    COLLECTIONS: { prices: { origin: `http://localhost:${balancer.port}/prices/{id}`, max_age: 3600 } },
  },
});
front.serve(rig, ISOLATES);
const sendTrafficTo = ({ port }) => balancer.serve({ port: () => port }, 1);
const host = `localhost:${front.port}`;

// The clock must not jump while one of the site's timers has a purge under way, or that would time out.
let lastJob = Promise.resolve();
function alone(job) {
  lastJob = lastJob.then(job);
  return lastJob;
}
const advance = (ms) => alone(() => rig.advance(ms));

/** A server sends these on timers, for the pages of the server before it. */
const isHandover = ({ tags }) => tags?.every((tag) => tag.startsWith("weir-next:server-")) ?? false;

/** Between the site and Weir's API, to know when a purge is in, and to lose one. */
const relay = { purges: [], losesNext: false };
const relayServer = createServer(async (request, response) => {
  const purge = await json(request);
  if (relay.losesNext && !isHandover(purge)) {
    relay.losesNext = false;
    return response.destroy();
  }
  const headers = { authorization: request.headers.authorization };
  const answer = await alone(() => rig.send(0, request.url, { method: request.method, headers, json: purge }));
  if (answer.status === 200) relay.purges.push(purge);
  response.writeHead(answer.status, answer.headers).end(answer.bytes);
});
after(() => relayServer.close().closeAllConnections());
const { token } = (await rig.admin(0, "POST", "/weir/tokens", { name: "next", scopes: ["purge"] })).json;
const connected = { WEIR_URL: `http://127.0.0.1:${await listen(relayServer)}`, WEIR_TOKEN: token };

/** Does the work, waits for its purge, and lets the purge bound pass. */
async function purgedBy(work, isAwaited = (purge) => !isHandover(purge)) {
  const before = relay.purges.length;
  const result = await work();
  await until(() => relay.purges.slice(before).some(isAwaited));
  await advance(5 * SECOND);
  return result;
}

async function post(path, json) {
  const headers = { host, "content-type": "application/json" };
  assert.equal((await send(front.port, path, { method: "POST", headers, json })).text, "revalidated");
}
const revalidate = (call, route = "/api/revalidate") => purgedBy(() => post(route, call));

/** Each isolate's answer to a path, or to a request that the browser made. */
function read(request) {
  const { path = request, headers } = request;
  return times(ISOLATES, (index) => rig.get(index, path, { headers: { ...headers, host } }));
}
const isHit = ({ cache }) => cache === "HIT";

async function warm(...requests) {
  for (const request of requests) {
    let answers = [];
    for (let visit = 0; visit < 10 && !answers.some(isHit); visit++) answers = await read(request);
    await read(request);
    await assertHits(request);
  }
}

async function assertHits(...requests) {
  for (const request of requests)
    for (const { cache, reason } of await read(request))
      assert.equal(cache, "HIT", `${request.path ?? request}: ${reason}`);
}

async function assertShows(path, heading) {
  for (const { text } of await read(path)) assert.equal(/<h1>(.*?)<\/h1>/.exec(text)?.[1], heading);
}

/** A new visitor, who is gone before the clock next moves. */
async function visit(t, path, act) {
  const { page, errors } = await newPage(t);
  const responses = [];
  page.on("response", (response) => responses.push(response));
  await page.goto(`http://${host}${path}`);
  await page.locator("#counter:enabled").waitFor();
  const result = await act(page, responses);
  await page.close();
  assert.deepEqual(errors, []);
  return result;
}

/** Follows a link without loading a document. Gives the heading, and the requests that fetched that page. */
const navigate = (t, from, to) =>
  visit(t, from, async (page, responses) => {
    await page.click(`a[href="${to}"]`);
    await page.waitForURL(`**${to}`);
    const heading = await page.textContent("h1");
    const fetched = responses.filter((response) => new URL(response.url()).pathname === to);
    assert.deepEqual([...new Set(fetched.map((response) => response.headers()["content-type"]))], ["text/x-component"]);
    const requests = fetched.map((response) => ({
      path: response.url().slice(`http://${host}`.length),
      headers: response.request().headers(),
    }));
    return { heading, requests, areHits: fetched.every((response) => response.headers()["x-cache"] === "HIT") };
  });

async function warmNavigation(t, from, to) {
  // Which requests are made depends on whether the click comes before the prefetch.
  for (let tries = 0; tries < 10; tries++) {
    const { requests, areHits } = await navigate(t, from, to);
    await warm(...requests);
    if (areHits) return requests;
  }
  assert.fail(`the navigation to ${to} never came from the cache`);
}

const savePrice = (t, price, call) =>
  visit(t, FERN, async (page) => {
    await page.fill("[name=price]", String(price));
    await page.fill("[name=call]", call);
    const answer = page.waitForResponse((response) => response.request().method() === "POST");
    await page.click("[type=submit]");
    assert.equal((await answer).status(), 200);
    await page.locator("h1", { hasText: `fern costs $${price}` }).waitFor();
  });

async function assertOnePrice(t, price) {
  await assertShows(FERN, `fern costs $${price}`);
  assert.equal((await navigate(t, "/about", FERN)).heading, `fern costs $${price}`);
}

const assertRelease = (t, release) =>
  visit(t, FERN, async (page, responses) => {
    await page.click("#counter");
    await page.getByText(`Release ${release}: 1`).waitFor();
    assert.equal(await page.$eval("h1", (heading) => getComputedStyle(heading).color), "rgb(0, 128, 0)");
    const assets = responses.filter((response) => response.url().includes("/_next/static/"));
    assert.deepEqual([...new Set(assets.map((response) => response.status()))], [200]);
  });

let server;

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

for (const [call, price] of Object.entries({ revalidatePath: 11, updateTag: 12 }))
  test(`after ${call} in an action, a URL has one price, and other pages stay hits`, async (t) => {
    const others = [MOSS, "/about", ...(await warmNavigation(t, FERN, "/about"))];
    await warmNavigation(t, "/about", FERN);
    await warm(FERN, ...others);
    await purgedBy(() => savePrice(t, price, call));
    await assertHits(...others);
    await assertOnePrice(t, price);
  });

for (const [route, price] of Object.entries({ "/api/revalidate": 13, "/api/edge": 14 }))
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

test("requests that share one render all get the page's tags", async () => {
  const answers = await times(8, () => send(server.port, "/products/ivy"));
  const [groups, ...differing] = new Set(answers.map(({ headers }) => headers["cache-groups"]));
  assert.deepEqual(differing, []);
  assert.doesNotMatch(groups, /unknown/);
});

test("a purge that fails is logged and tried again, and the action succeeds", async (t) => {
  await warm(FERN, "/");
  relay.losesNext = true;
  await purgedBy(() => savePrice(t, 17, "updateTag"));
  await until(() => /weir\/next: a purge failed \(unreachable: .*Trying again/.test(server.output));
  await assertShows("/", "Ferns from $17");
  await assertOnePrice(t, 17);
  assert.ok(!server.output.includes(token));
});

test("after a redeploy, pages have the new scripts, styles and forms", async (t) => {
  await site.build("two", connected);
  await warm(FERN, "/about");
  const old = server;
  server = await purgedBy(() => site.startStandalone("two", connected));

  // The old server still has the traffic, and fills the cache again.
  await assertRelease(t, "one");
  await until(async () => (await read(FERN)).every(isHit));
  await alone(old.stop);
  sendTrafficTo(server);
  await purgedBy(() => read("/never-cached"), isHandover);

  await assertRelease(t, "two");
  await warmNavigation(t, "/about", FERN);
  await purgedBy(() => savePrice(t, 18, "updateTag"));
  await assertOnePrice(t, 18);
});

test("a page is purged after the app's own cache handler has dropped it", async () => {
  await warm(FERN, MOSS);
  site.change({ fern: 19, isCacheBusy: true });
  await revalidate({ tag: "Price of fern" });
  await warm(FERN);
  // Until now, another server that shares the cache could have given Weir the old page.
  await purgedBy(() => site.change({ isCacheBusy: false }));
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
  await purgedBy(async () => {
    await server.stop();
    server = await site.startStandalone("two", connected);
    sendTrafficTo(server);
  });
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
