// The real React Router on a separate origin host, set up as docs/react-router.md says, behind two isolates.
// The tests run in order.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { newPage } from "../rig/browser.js";
import { root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { inTurn, times } from "../rig/http.js";
import { MINUTE, SECOND, startRig } from "../rig/rig.js";
import { startFront } from "./front.js";
import { isOffTheWorker } from "./guides.js";
import { installSite } from "./react-router-site.js";

const ISOLATES = 2;
/** One more, for a location that no browser has used, so that Cloudflare's own cache there holds no scripts. */
const UNUSED = ISOLATES;
const [HOME, FIRST, OTHER, LOGIN, ACCOUNT] = ["/", "/p/1", "/p/2", "/login", "/account"];
/** Enough for both isolates to store a page, and then to serve it. */
const MANY = 10;
const suite = { after };

const site = await installSite(suite, { 1: 10, 2: 5 });
const [front, balancer] = [await startFront(suite), await startFront(suite)];
const host = `shop.localhost:${front.port}`;
// The second release also lacks the guide's allowedActionOrigins, which spares a third build.
await site.build("a", { PUBLIC_HOST: host });
await site.build("b");
const [server, nextServer] = await Promise.all([site.start("a"), site.start("b")]);
const rig = await startRig(suite, {
  isolates: ISOLATES + 1,
  startAt: Date.now(),
  vars: { SITE_PRESET: "react-router", PAGE_ORIGIN_URL: `http://localhost:${balancer.port}` },
});
const sendTrafficTo = ({ port }) => balancer.serve({ port: () => port }, 1);
const sendVisitorsTo = (isolate) => front.serve({ port: () => rig.port(isolate) }, 1);
sendTrafficTo(server);
sendVisitorsTo(0);

/** A browser with cookies of its own. */
async function newVisitor(t, options) {
  const { page, errors } = await newPage(t, options);
  page.setDefaultTimeout(10 * SECOND);
  async function seen(response) {
    await rig.settle();
    const [heading, release] = [await page.textContent("h1"), await page.textContent("#release")];
    assert.deepEqual(errors, []);
    return { cache: response.headers()["x-cache"], heading, release, request: response.request() };
  }
  const load = (path) => page.goto(`http://${host}${path}`);
  async function open(path) {
    const response = await load(path);
    await page.waitForSelector("#counter:enabled");
    return seen(response);
  }
  return {
    page,
    load,
    /** Loads a document, and waits until it has hydrated. */
    open,
    /** Goes there by a link, which loads only data. It starts on the login page, since that shows nothing that changes. */
    async follow(path) {
      if (page.url() === "about:blank") await open(LOGIN);
      else await page.click(`a[href="${LOGIN}"]`);
      await page.waitForSelector("[name=name]");
      const data = page.waitForResponse((response) => new URL(response.url()).pathname.endsWith(".data"));
      await page.click(`a[href="${path}"]`);
      await page.waitForSelector("[name=name]", { state: "detached" });
      return seen(await data);
    },
    async submit(field, value, next) {
      await page.fill(`[name=${field}]`, value);
      await page.click("[type=submit]");
      await page.waitForSelector(next);
      await rig.settle();
    },
  };
}

/** Sends a browser's request many more times, to each isolate in turn. Quicker than the browser. */
async function repeat({ request }, isolateFor = (turn) => turn % ISOLATES) {
  const [{ pathname, search }, headers] = [new URL(request.url()), await request.allHeaders()];
  return inTurn(MANY, (turn) => rig.get(isolateFor(turn), pathname + search, { headers }));
}

/** Asserts that the page, and then its data, have these values on each isolate. */
async function assertSees(visitor, path, expected) {
  for (const way of ["open", "follow"])
    for (let isolate = 0; isolate < ISOLATES; isolate++) {
      sendVisitorsTo(isolate);
      const { request, ...seen } = await visitor[way](path);
      assert.deepEqual(seen, { ...seen, ...expected }, `${request.url()} on ${isolate}: ${JSON.stringify(seen)}`);
    }
}

/** Makes hits of the pages and their data. */
async function warm(...paths) {
  for (const path of paths)
    for (const way of ["open", "follow"])
      for (const { cache, reason } of (await repeat(await guest[way](path))).slice(-ISOLATES))
        assert.equal(cache, "HIT", `${way} ${path}: ${reason}`);
}

async function command(...args) {
  const { code, errors } = await weir(rig, args);
  assert.equal(code, 0, errors);
}

const guest = await newVisitor(suite);

test("pages and their data become hits, and hydrate", async (t) => {
  assert.equal((await guest.open(FIRST)).cache, "MISS-NOT-HOT");
  await warm(HOME, FIRST, OTHER);
  const other = await newVisitor(t);
  await assertSees(other, FIRST, { cache: "HIT", heading: "Product 1 costs 10" });
  await other.page.click("#counter");
  await other.page.waitForSelector("#counter:text-is('1')");
});

test("with the guide's route, a first view costs the page and its manifest", async (t) => {
  const visitor = await newVisitor(t);
  const urls = [];
  visitor.page.on("request", (request) => urls.push(request.url()));
  await Promise.all([visitor.page.waitForResponse(/__manifest/), visitor.open(FIRST)]);
  const onWorker = urls.filter((url) => !isOffTheWorker("react-router.md", url));
  assert.deepEqual(
    onWorker.map((url) => new URL(url).pathname),
    [FIRST, "/__manifest"],
  );
});

test("a purge of a page's URL shows an edit behind a link within 5 s, and spares other pages", async () => {
  site.change({ 1: 11 });
  assert.equal((await guest.follow(FIRST)).heading, "Product 1 costs 10");
  await command("purge", `http://${host}${FIRST}`);
  await rig.advance(5 * SECOND);
  await assertSees(guest, FIRST, { heading: "Product 1 costs 11" });
  await assertSees(guest, HOME, { cache: "HIT", heading: "Prices: 10, 5" });
});

test("the guide's action purges every page with its tags, with or without scripts", async (t) => {
  const read = (path) => readFileSync(join(root, path), "utf8");
  const [, code] = /^```js\n(.*?)^```/ms.exec(read("docs/react-router.md"));
  assert.ok(read("tests/sites/react-router-app/app/routes/product.jsx").includes(code), "the site runs that code");

  // A form's own URL is purged in any case, but not that URL with a query.
  const query = `${FIRST}?color=green`;
  for (const [price, javaScriptEnabled] of [
    ["12", true],
    ["13", false],
  ]) {
    await warm(HOME);
    assert.equal((await repeat(await guest.open(query))).at(-1).cache, "HIT");
    const editor = await newVisitor(t, { javaScriptEnabled });
    await (javaScriptEnabled ? editor.open(FIRST) : editor.load(FIRST));
    await editor.submit("price", price, "#saved");
    assert.equal(await editor.page.textContent("h1"), `Product 1 costs ${price}`);
    await rig.advance(5 * SECOND);
    await assertSees(guest, HOME, { heading: `Prices: ${price}, 5` });
    assert.equal((await guest.open(query)).heading, `Product 1 costs ${price}`);
  }
  await assertSees(guest, OTHER, { cache: "HIT" });
});

test("a logged-in visitor's page and data are never shared", async (t) => {
  const [ada, bob] = await times(2, () => newVisitor(t));
  async function logIn(visitor, name) {
    await visitor.open(LOGIN);
    await visitor.submit("name", name, `h1:text-is("Hello, ${name}")`);
  }
  await logIn(ada, "ada");
  for (const way of ["open", "follow"])
    for (const { cache } of await repeat(await ada[way](ACCOUNT))) assert.equal(cache, "BYPASS");
  await assertSees(guest, ACCOUNT, { heading: "Hello, guest" });

  await warm(ACCOUNT);
  await logIn(bob, "bob");
  for (const [name, visitor] of Object.entries({ ada, bob }))
    await assertSees(visitor, ACCOUNT, { cache: "BYPASS", heading: `Hello, ${name}` });
});

test("doctor names allowedActionOrigins on a build that refuses forms, and only there", async (t) => {
  t.after(() => sendTrafficTo(server));
  async function formsCheck() {
    const { code, json } = await weir(rig, ["doctor", `http://${host}${FIRST}`, "--json"]);
    return { code, ...json.checks.find(({ name }) => name === "page-forms") };
  }
  assert.equal((await formsCheck()).result, "ok");

  sendTrafficTo(nextServer);
  const headers = { host, origin: `http://${host}` };
  assert.equal((await rig.get(0, LOGIN, { method: "POST", headers })).status, 400);
  const { code, result, fix } = await formsCheck();
  assert.deepEqual({ code, result }, { code: 1, result: "failed" });
  assert.match(fix, /allowedActionOrigins/);
});

test("after a deploy with no purge, one visit's 404 makes every page hydrate again within 5 s", async (t) => {
  await warm(HOME, FIRST, OTHER);
  await repeat(await guest.open(FIRST), () => UNUSED);
  sendTrafficTo(nextServer);

  sendVisitorsTo(UNUSED);
  const unlucky = await newVisitor(t);
  const [missing, page] = await Promise.all([
    unlucky.page.waitForResponse((response) => response.status() === 404),
    unlucky.load(FIRST),
  ]);
  assert.match(missing.url(), /\/assets\/.+\.js$/);
  assert.equal(page.headers()["x-cache"], "HIT");

  await rig.advance(5 * SECOND);
  assert.equal((await unlucky.open(FIRST)).release, "b");
  const visitor = await newVisitor(t);
  for (const path of [OTHER, HOME, FIRST]) await assertSees(visitor, path, { release: "b" });
});

// Last, since from here on the site's Date is so far behind the rig's clock that its answers arrive expired.
test("a page and its data stay for ten minutes", async () => {
  await command("purge", "--prefix", "/", "--mode", "expire");
  await rig.advance(5 * SECOND);
  await warm(FIRST);
  await rig.advance(8 * MINUTE);
  await assertSees(guest, FIRST, { cache: "HIT" });
  await rig.advance(2 * MINUTE);
  for (const way of ["open", "follow"]) assert.notEqual((await guest[way](FIRST)).cache, "HIT");
});
