// The storefront script in Chromium: what its heartbeats say, and when they go.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inTurn, until } from "../rig/http.js";
import { MINUTE, SHOP } from "../rig/rig.js";
import { javascript, RECORDER } from "../rig/storefront.js";
import { push, storefront, V1, V2 } from "../rig/storefront-tests.js";

const MAX_AGE = 'data-max-age="300"';
const on = (type, code) => `<script>addEventListener("weir:${type}", () => { ${code} })</script>`;
const throwing = (message) => on("config", `throw new Error(${JSON.stringify(message)})`);
const errorsOf = (heartbeats) => heartbeats().map(({ weir }) => weir.error);
const sleep = (page, ms) => page.evaluate((ms) => new Promise((resolve) => setTimeout(resolve, ms)), ms);

test("a heartbeat has its released fields and the ETag, and goes at once for another config", async (t) => {
  const { tag, visit, heartbeats, advance, etag } = await storefront(t);
  await inTurn(2, () => visit(tag('data-version="2"')));
  const [{ timestamp, ...fields }] = heartbeats();
  assert.deepEqual(fields, { shop: SHOP, version: "2", protections: V1.protections, weir: { etag } });
  assert.equal(typeof timestamp, "number");

  const next = await push(V2);
  await inTurn(2, () => visit(on("config", "weir.report = { protections: { own: true }, weir: 1 }") + tag()));
  assert.deepEqual(heartbeats()[1].protections, { own: true });
  await advance(6 * MINUTE);
  await visit(tag());
  assert.deepEqual(
    heartbeats().map(({ weir }) => weir),
    [{ etag }, { etag: next }, { etag: next }],
  );
});

test("a listener's error is reported at once, as is its end, and still reaches the page", async (t) => {
  const { page, tag, visit, heartbeats, errors } = await storefront(t);
  await visit(tag());
  await inTurn(2, () =>
    visit(`<script>onerror = (text) => { handled = text }</script>${throwing("no banner")}${tag()}`),
  );
  assert.deepEqual(
    [errors, await page.evaluate(() => handled)],
    [["no banner", "no banner"], "Uncaught Error: no banner"],
  );
  await visit(tag());
  await push(V2);
  await visit(on("update", "throw new TypeError('late')") + tag('data-max-age="0"'));
  assert.deepEqual(errorsOf(heartbeats), [undefined, "Error: no banner", undefined, "TypeError: late"]);
});

test("the page's other errors are not blamed on the config", async (t) => {
  const { tag, visit, heartbeats, errors } = await storefront(t);
  const trouble = "setTimeout(() => { throw new Error('other') }); Promise.reject(new Error('other'))";
  await visit(`<script>${trouble}</script>${on("config", trouble)}${tag()}`);
  assert.deepEqual([errors.length, errorsOf(heartbeats)], [4, [undefined]]);
});

test("failures of ready's callbacks, of tracked work and of late listeners are reported, with no healthy heartbeat first", async (t) => {
  const { page, site, tag, open, visit, settled, heartbeats, errors } = await storefront(t);
  const later = (name) => `async () => { await new Promise((go) => setTimeout(go, 400)); throw new Error("${name}") }`;
  await visit(`${tag("", "")}<script>weir.ready.then(${later("ready")})</script>`);
  await visit(on("config", `weir.track((${later("tracked")})())`) + tag());
  await visit(on("config", "weir.fail({ message: 'told' })") + tag());

  site.on("/app.js", javascript('addEventListener("weir:config", () => { throw new Error("deferred") })'));
  const app = site.hold("/app.js");
  await open(`${RECORDER}${tag(MAX_AGE)}<script defer src="/app.js"></script>`, { waitUntil: "commit" });
  await until(() => page.evaluate(() => window.events?.length));
  await sleep(page, 300);
  app.release();
  await page.waitForLoadState();
  await settled();
  assert.deepEqual(errorsOf(heartbeats), ["Error: ready", "Error: tracked", "told", "Error: deferred"]);
  assert.deepEqual(errors, ["ready", "tracked", "deferred"]);
});

test("a slow app script that always fails gets no healthy heartbeat first", async (t) => {
  const { page, site, tag, open, visit, settled, heartbeats, advance } = await storefront(t);
  await visit(tag(MAX_AGE));
  const rejecting = "new Promise((_, reject) => setTimeout(reject, 400, new Error('tracked')))";
  for (const [loading, code] of [
    ["defer", `weir.track(${rejecting})`],
    ["async", "throw new Error('thrown')"],
    ["async", `weir.track(new Promise((go) => setTimeout(go, 400))).then(() => weir.track(${rejecting}))`],
  ]) {
    await visit(tag(MAX_AGE));
    await advance(6 * MINUTE);
    const before = heartbeats().length;
    site.on("/app.js", javascript(`addEventListener("weir:config", () => { ${code} })`));
    const app = site.hold("/app.js");
    await open(`${RECORDER}${tag(MAX_AGE)}<script ${loading} src="/app.js"></script>`, { waitUntil: "commit" });
    await until(() => page.evaluate(() => window.events?.length));
    await sleep(page, 500);
    app.release();
    await page.waitForLoadState();
    await settled();
    assert.deepEqual(errorsOf(heartbeats).slice(before).map(Boolean), [true], code);
  }
});

test("another verdict with the same config does not end an error, nor disown tracked work", async (t) => {
  const { relay, page, tag, open, visit, events, settled, heartbeats, hold } = await storefront(t);
  await push({ ipBlocking: { blockedIps: ["203.0.113.7"] } });
  const checked = tag('data-max-age="0" data-check-ip');
  await visit(throwing("no banner") + checked);
  relay.visitor = "203.0.113.7";
  assert.equal((await visit(throwing("no banner") + checked)).length, 2);
  assert.deepEqual(errorsOf(heartbeats), ["Error: no banner"]);

  relay.visitor = "198.51.100.1";
  const release = hold("config");
  await open(RECORDER + on("config", "weir.track(new Promise((_, reject) => { window.reject = reject }))") + checked);
  release();
  await until(async () => (await events()).length === 2);
  await page.evaluate(() => reject(new Error("late")));
  await settled();
  assert.deepEqual(errorsOf(heartbeats), ["Error: no banner", "Error: late"]);
});

test("a page that keeps tracking new work still reports", async (t) => {
  const { tag, open, heartbeats } = await storefront(t);
  await open(on("config", "setInterval(() => weir.track(new Promise((go) => setTimeout(go, 100))), 50)") + tag());
  await until(() => heartbeats().length === 1);
});

test("work that never ends does not keep the heartbeat back for ever", async (t) => {
  const { tag, visit, heartbeats } = await storefront(t);
  await visit(on("config", "weir.track(new Promise(() => {}))") + tag());
  await until(() => heartbeats().length === 1);
});

test("a listener in another origin's script gives its error's text only with crossorigin", async (t) => {
  const { site, tag, visit, heartbeats } = await storefront(t);
  const { body, headers } = javascript('addEventListener("weir:config", () => { throw new Error("from the CDN") })');
  site.on("/app.js", { body, headers: { ...headers, "access-control-allow-origin": "*" } });
  const src = `${site.url.replace("127.0.0.1", "localhost")}/app.js`;
  for (const attribute of ["", "crossorigin"]) await visit(`<script ${attribute} src="${src}"></script>${tag()}`);
  assert.deepEqual(errorsOf(heartbeats), ["Script error.", "Error: from the CDN"]);
});

test("an error is bounded text without URLs' queries, whatever was thrown", async (t) => {
  const { tag, visit, seen, heartbeats, advance } = await storefront(t);
  for (const [thrown, text] of [
    [
      `"GET https://a.test/b?token=it's#x and /cart?secret and c?d=1 failed. Why?"`,
      "GET https://a.test/b and /cart and c failed. Why?",
    ],
    ['"x".repeat(299) + "😀".repeat(1e6)', "x".repeat(299)],
    [String.raw`"half \ud83d<b>"`, "half <b>"],
    ["Object.create(null)", "Error"],
  ]) {
    await advance(6 * MINUTE);
    await visit(on("config", `throw ${thrown}`) + tag());
    assert.deepEqual([errorsOf(heartbeats).at(-1), seen("heartbeat").at(-1).status], [text, 200]);
  }
});

test("a report that is too large, or is not JSON, gives way to the outcome", async (t) => {
  const { tag, visit, seen, heartbeats, advance, etag } = await storefront(t);
  for (const value of ['"é".repeat(9000)', "window"]) {
    await advance(6 * MINUTE);
    await visit(on("config", `weir.report.extra = ${value}`) + tag());
  }
  assert.deepEqual(
    heartbeats().map(({ extra, weir }) => [extra, weir]),
    Array(2).fill([undefined, { etag }]),
  );
  assert.deepEqual(
    seen("heartbeat").map(({ status }) => status),
    [200, 200],
  );
});

test("an error that reads differently on each page falls back to one heartbeat in 5 minutes", async (t) => {
  const { tag, visit, heartbeats, advance } = await storefront(t);
  await inTurn(6, (view) => visit(throwing(`${view}`) + tag()));
  await advance(6 * MINUTE);
  await inTurn(2, (view) => visit(throwing(`${6 + view}`) + tag()));
  await visit(tag());
  assert.deepEqual(errorsOf(heartbeats), ["Error: 0", "Error: 1", "Error: 2", "Error: 3", "Error: 6", undefined]);
});

test("pages that fail and work in turn end on the error, until the config changes", async (t) => {
  const { tag, visit, heartbeats } = await storefront(t);
  await inTurn(10, (view) => visit((view % 2 ? "" : throwing("product")) + tag()));
  assert.deepEqual(errorsOf(heartbeats).map(Boolean), [true, false, true, false, true, false, true]);
  const etag = await push(V2);
  await visit(tag());
  assert.deepEqual(heartbeats().at(-1).weir, { etag });
});

test("news that Weir did not take is sent again with the next pages, three times and then once in 5 minutes", async (t) => {
  const { relay, tag, visit, heartbeats, advance } = await storefront(t);
  const countAfter = (views) => inTurn(views, () => visit(tag())).then(() => heartbeats().length);
  relay.faults.heartbeat = { status: 429 };
  assert.equal(await countAfter(1), 1);
  // Without CORS, so that the request fails. The browser would itself repeat one whose connection was dropped.
  relay.faults.heartbeat = { status: 200, headers: { "access-control-allow-origin": "null" } };
  assert.equal(await countAfter(1), 2);
  relay.faults = {};
  assert.equal(await countAfter(2), 3);

  await push(V2);
  relay.faults.heartbeat = { status: 503 };
  assert.equal(await countAfter(6), 7);
  await advance(6 * MINUTE);
  assert.equal(await countAfter(2), 8);
});

test("a saved config is not reported while its check is under way, but is if the check fails", async (t) => {
  const { relay, page, tag, open, visit, settled, heartbeats, advance, hold, etag } = await storefront(t);
  await visit(tag(MAX_AGE));
  const next = await push(V2);
  await advance(6 * MINUTE);
  const release = hold("config");
  await open(RECORDER + throwing("with the old one") + tag(MAX_AGE));
  await sleep(page, 300);
  release();
  await settled();

  await push(V1);
  await advance(6 * MINUTE);
  relay.faults.config = { status: 502 };
  await visit(tag(MAX_AGE));
  assert.deepEqual(
    heartbeats().map(({ weir }) => weir),
    [{ etag }, { etag: next }, { etag: next }],
  );
});

test("a visitor who leaves before a heartbeat is answered does not send it again", async (t) => {
  const { tag, open, visit, heartbeats, hold } = await storefront(t);
  const release = hold("heartbeat");
  // This listener keeps the page out of the back/forward cache, so that it really ends.
  await open(`<script>addEventListener("unload", () => {})</script>${tag(MAX_AGE)}`);
  await until(() => heartbeats().length === 1);
  await open("");
  release();
  await visit(tag(MAX_AGE));
  assert.equal(heartbeats().length, 1);
});

test("an error is reported without waiting for the page to load", async (t) => {
  const { page, site, tag, open, heartbeats } = await storefront(t);
  site.on("/slow.png", () => {});
  // The script's own 5 s never run out, so only the error can end its wait.
  await page.addInitScript(() => {
    const { setTimeout } = window;
    window.setTimeout = (job, ms) => (ms >= 5000 ? 0 : setTimeout(job, ms));
  });
  await open(`${throwing("early")}${tag(MAX_AGE)}<img src="/slow.png">`, { waitUntil: "domcontentloaded" });
  await until(() => heartbeats().length > 0);
  assert.deepEqual(errorsOf(heartbeats), ["Error: early"]);
});
