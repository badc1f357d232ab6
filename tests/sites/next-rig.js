// A Next.js site behind two isolates, and the ways that a test visits it, changes it and waits for its purges.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { after } from "node:test";
import { newPage } from "../rig/browser.js";
import { listen, send, times, until } from "../rig/http.js";
import { SECOND, startRig } from "../rig/rig.js";
import { startFront } from "./front.js";
import { installSite } from "./next-site.js";

const ISOLATES = 2;
export const [FERN, MOSS, RETURNS, LEGACY] = ["/products/fern", "/products/moss", "/help/returns", "/legacy/fern"];

export const isHit = ({ cache }) => cache === "HIT";

/** A server sends these on timers, for the pages of the server before it. */
export const isHandover = ({ tags }) => tags?.every((tag) => tag.startsWith("weir-next:server-")) ?? false;

/** Installs the site in this folder and starts Weir. The site is not yet built. */
export async function startNextRig(folder) {
  const suite = { after };

  const site = await installSite(suite, folder, { fern: 10, moss: 5, returns: 1 });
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
      assert.deepEqual(
        [...new Set(fetched.map((response) => response.headers()["content-type"]))],
        ["text/x-component"],
      );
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

  return {
    site,
    rig,
    host,
    relay,
    token,
    connected,
    sendTrafficTo,
    alone,
    advance,
    purgedBy,
    post,
    revalidate,
    read,
    warm,
    assertHits,
    assertShows,
    visit,
    warmNavigation,
    savePrice,
    assertOnePrice,
    assertRelease,
  };
}
