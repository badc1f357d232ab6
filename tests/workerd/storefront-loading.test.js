// The storefront script in Chromium: which config a page gets, when, and for how many requests.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { root } from "../rig/bundle.js";
import { inTurn, until } from "../rig/http.js";
import { MINUTE, SHOP } from "../rig/rig.js";
import { javascript, RECORDER } from "../rig/storefront.js";
import { first, push, rig, storefront, update, V1, V2 } from "../rig/storefront-tests.js";

const MAX_AGE = 'data-max-age="300"';
const UNKNOWN_KEY = `data-key="pk_${"0".repeat(32)}"`;
const BLOCKING = { ...V1, ipBlocking: { blockedIps: ["203.0.113.7"] } };
const routes = (relay) => relay.requests.map(({ method, route }) => `${method} ${route}`);
const verdicts = (events) => events.map(({ type, source, access }) => [type, source, access?.allowed, access?.reason]);

/** Chromium keeps a request waiting while another for the same URL is under way. */
const OTHER_URL = "data-check-ip";
const RESTORABLE = '<script>addEventListener("pageshow", (event) => { isRestored = event.persisted })</script>';

/** Returns to a page that has `RESTORABLE`, from the back/forward cache, and gives its events. */
async function goBack({ page, settled }) {
  await page.evaluate(() => history.back());
  await until(() => page.evaluate(() => window.isRestored).catch(() => false));
  return settled();
}

/** Opens a page whose check stays under way. Calling the result answers it with `V1`, or with the given fault. */
async function openChecking({ relay, open, seen }, markup) {
  const { promise, resolve } = Promise.withResolvers();
  const before = seen("config").length;
  relay.faults.config = () => promise;
  await open(RECORDER + markup);
  await until(() => seen("config").length > before);
  relay.faults = {};
  return (fault = { status: 200, body: JSON.stringify(V1) }) => resolve(fault);
}

/** Loads the markup in another tab of the same browser, until Weir's answer has been saved. */
async function visitInOtherTab({ page, site }, markup) {
  const tab = await page.context().newPage();
  site.on("/other", { body: RECORDER + markup });
  await tab.goto(`${site.url}/other`);
  await until(() => tab.evaluate(() => events.length));
  await tab.close();
}

test("a first view waits for one request, and ten pages with the IP check take two", async (t) => {
  const { relay, tag, visit } = await storefront(t);
  const views = await inTurn(10, () => visit(tag(`${MAX_AGE} data-check-ip`)));
  assert.deepEqual(verdicts(views.flat()), [
    ["weir:config", "network", true, undefined],
    ...Array(9).fill(["weir:config", "saved", true, undefined]),
  ]);
  assert.deepEqual(routes(relay), ["GET config", "POST heartbeat"]);
});

test("with the script that Weir serves they take three, also on a page that requires CORP", async (t) => {
  const { relay, servedTag, visit } = await storefront(t);
  const headers = { "cross-origin-embedder-policy": "require-corp" };
  const views = await inTurn(10, () => visit(servedTag(`${MAX_AGE} data-check-ip`), { headers }));
  assert.deepEqual(views[9][0].config, V1);
  assert.deepEqual(routes(relay), ["GET client.js", "GET config", "POST heartbeat"]);
  assert.deepEqual(await visit(servedTag(), { headers }), [first(V1, "network")]);
});

test("a later view has its config while Weir hangs, and while it is down with nothing in the browser's cache", async (t) => {
  const { relay, page, tag, open, visit, events, seen, advance } = await storefront(t);
  await visit(tag(MAX_AGE));
  await advance(6 * MINUTE);
  relay.faults["*"] = "hang";
  await open(RECORDER + tag(MAX_AGE));
  assert.deepEqual(await events(), [first(V1, "saved")]);
  await until(() => seen("config").length === 2);

  relay.faults["*"] = "drop";
  await (await page.context().newCDPSession(page)).send("Network.clearBrowserCache");
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(V1, "saved")]);
});

test("an old config is checked behind, and only another one, or none, is an update", async (t) => {
  const { page, tag, visit, seen, advance } = await storefront(t);
  await visit(tag(MAX_AGE));
  await advance(6 * MINUTE);
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(V1, "saved")]);
  assert.equal(seen("config")[1].status, 304);

  await push(V2);
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(V1, "saved")], "the check made it fresh again");
  await advance(-MINUTE);
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(V1, "saved"), update(V2, "network")], "saved in the future");
  assert.deepEqual(await page.evaluate(async () => [weir.config, (await weir.ready).config]), [V2, V2]);
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(V2, "saved")], "which does not keep an answer from being saved");

  await rig.admin(0, "DELETE", `/records/config/${SHOP}`);
  assert.deepEqual(await visit(tag('data-max-age="0"')), [first(V2, "saved"), update(null, "none")]);
  assert.deepEqual(await visit(tag(MAX_AGE)), [first(null, "none")]);
});

test("a max age that is no number is 0, and an address that is no URL is an outage", async (t) => {
  const { tag, visit, seen, errors } = await storefront(t);
  await visit(tag());
  for (const [index, value] of ["", "soon", "-5"].entries()) {
    assert.deepEqual(await visit(tag(`data-max-age="${value}"`)), [first(V1, "saved")]);
    assert.equal(seen("config").length, index + 2);
  }
  assert.deepEqual(await visit(tag('data-url="http://["')), [first(null, "none")]);
  assert.deepEqual(errors, []);
});

test("data-url may end in a slash or be a path, and an empty data-shop leaves the shop to an app proxy", async (t) => {
  const { relay, site, tag, visit } = await storefront(t);
  await visit(tag(MAX_AGE));
  assert.deepEqual(await visit(tag(`${MAX_AGE} data-url="${relay.api}/"`)), [first(V1, "saved")]);

  site.on("/apps/weir/config", { body: JSON.stringify(V2) });
  const shopify = `<script>Shopify = { shop: "${SHOP}" }</script>`;
  assert.deepEqual(await visit(shopify + tag('data-url="/apps/weir" data-shop=""')), [first(V2, "network")]);
  assert.deepEqual([...new URL(site.seen("/apps/weir/config")[0].url, site.url).searchParams], []);
  assert.equal(JSON.parse(site.seen("/apps/weir/heartbeat")[0].body).shop, SHOP);
});

test("the verdict is saved with the config, and another one is an update even on a 304", async (t) => {
  const { relay, page, tag, visit, seen, advance } = await storefront(t);
  await push(BLOCKING);
  const [{ config, ...unasked }] = await visit(tag(`${MAX_AGE} data-check-ip="false"`));
  assert.deepEqual([unasked, seen("config")[0].query], [{ type: "weir:config", source: "network" }, `?shop=${SHOP}`]);

  const checked = tag(`${MAX_AGE} data-check-ip`);
  const views = await visit(checked);
  assert.equal(views[0].access, null, "it was saved without one, so it is checked at once");
  assert.deepEqual(verdicts(views)[1], ["weir:update", "network", true, undefined]);

  relay.visitor = "203.0.113.7";
  await advance(6 * MINUTE);
  assert.deepEqual(verdicts(await visit(checked)), [
    ["weir:config", "saved", true, undefined],
    ["weir:update", "network", false, "blocked-ip"],
  ]);
  assert.equal(seen("config").at(-1).status, 304);
  assert.deepEqual(verdicts(await visit(checked)), [["weir:config", "saved", false, "blocked-ip"]]);
  assert.equal(await page.evaluate(() => weir.access.allowed), false);
});

test("after an update, ready gives the new verdict, and still reports its callbacks' errors", async (t) => {
  const { relay, page, tag, visit, settled, heartbeats } = await storefront(t);
  await push(BLOCKING);
  await visit(tag(`${MAX_AGE} data-check-ip`));
  relay.visitor = "203.0.113.7";
  await visit(tag('data-max-age="0" data-check-ip'));
  assert.equal(await page.evaluate(async () => (await weir.ready).access.allowed), false);
  await page.evaluate(() => weir.ready.then(() => Promise.reject(new Error("late"))).catch(() => {}));
  await settled();
  assert.equal(heartbeats().at(-1).weir.error, "Error: late");
});

test("an older Weir gives no verdict, and is not asked again for one", async (t) => {
  const { relay, tag, visit, seen } = await storefront(t);
  relay.faults.config = { status: 200, body: JSON.stringify(V1) };
  assert.deepEqual(await visit(tag(`${MAX_AGE} data-check-ip`)), [first(V1, "network", { access: null })]);
  assert.deepEqual(await visit(tag(`${MAX_AGE} data-check-ip`)), [first(V1, "saved", { access: null })]);
  assert.equal(seen("config").length, 1);
});

test("a listener gets a saved config once, wherever it stands, and an early one waits for no later script", async (t) => {
  const { page, site, tag, open, visit } = await storefront(t);
  await visit(tag(MAX_AGE));
  const listen = (name) => `addEventListener("weir:config", ({ detail }) => heard.push("${name} " + detail.source));`;
  site.on("/app.js", javascript(listen("deferred")));
  for (const loading of ["async", "defer", ""]) {
    const app = site.hold("/app.js");
    const markup = `<script>heard = []; ${listen("before")}</script>${tag(MAX_AGE, loading)}
      <script>${listen("after")}</script><script defer src="/app.js"></script>`;
    await open(markup, { waitUntil: "commit" });
    await until(() => page.evaluate(() => window.heard?.length === 2));
    app.release();
    await page.waitForLoadState();
    assert.deepEqual(await page.evaluate(() => heard), ["before saved", "after saved", "deferred saved"], loading);
    assert.ok(await page.evaluate(() => addEventListener === EventTarget.prototype.addEventListener));
  }
});

test("a listener that adds itself again, or always adds another, does not hang the page", async (t) => {
  const { page, tag, visit } = await storefront(t);
  await visit(tag(MAX_AGE));
  await visit(`${tag(MAX_AGE, "")}<script>
    calls = 0;
    const same = () => { calls++; addEventListener("weir:config", same) };
    addEventListener("weir:config", same);
    const another = () => addEventListener("weir:config", () => another(), { once: true });
    another();
  </script>`);
  assert.equal(await page.evaluate(() => calls), 1);
});

test("a page's own wrapper of addEventListener sees every call, whether it came before the tag or after", async (t) => {
  const { page, tag, visit } = await storefront(t);
  await visit(tag(MAX_AGE));
  const wrapper = `<script>
    types = [];
    const inner = addEventListener;
    wrapper = Window.prototype.addEventListener = function (...given) { types.push(given[0]); inner.apply(this, given) };
  </script>`;
  const listen = 'addEventListener("weir:config", () => types.push("heard"))';
  for (const markup of [wrapper + tag(MAX_AGE, ""), tag(MAX_AGE, "") + wrapper]) {
    await visit(`${markup}<script>types = []; ${listen}</script>`);
    await page.evaluate(listen);
    assert.deepEqual(
      await page.evaluate(() => [types.filter((type) => /weir|heard/.test(type)), addEventListener === wrapper]),
      [["weir:config", "heard", "weir:config"], true],
    );
  }
});

test("with two tags, a late listener hears both, and neither stays in front of addEventListener", async (t) => {
  const { page, tag, visit } = await storefront(t);
  await rig.admin(0, "PUT", "/records/config/moss.test", V2);
  const tags = tag(MAX_AGE, "") + tag(`${MAX_AGE} data-shop="moss.test"`, "");
  await visit(tags);
  const listen = 'addEventListener("weir:config", ({ detail }) => heard.push(detail.config))';
  await visit(`${tags}<script>heard = []; ${listen}</script>`);
  await page.evaluate(listen);
  assert.deepEqual(await page.evaluate(() => heard), [V1, V2]);
  assert.ok(await page.evaluate(() => addEventListener === EventTarget.prototype.addEventListener));
});

test("a late listener with once is called once", async (t) => {
  const { page, tag, visit } = await storefront(t);
  await visit(tag(MAX_AGE));
  for (const [options, next, source] of [
    ["{ once: true }", "", "saved"],
    ["{ once: true, capture: true }", "", "saved"],
    ["{ once: true }", "weir.preview({})", "preview"],
  ]) {
    await visit(`${tag(MAX_AGE, "")}<script>
      heard = [];
      addEventListener("weir:config", ({ detail }) => heard.push(detail.source), ${options});
      ${next}
    </script>`);
    await page.evaluate(() => weir.preview({}));
    assert.deepEqual(await page.evaluate(() => heard), [source], options);
  }
});

test("a tab that is shown again checks an old config, once at a time, unless its tag has no max age", async (t) => {
  const { tag, visit, settled, seen, advance, hold, showTab } = await storefront(t);
  await visit(tag(MAX_AGE));
  await push(V2);
  await showTab();
  assert.deepEqual([await settled(), seen("config").length], [[first(V1, "network")], 1]);

  await advance(6 * MINUTE);
  const release = hold("config");
  await inTurn(3, showTab);
  release();
  assert.deepEqual([await settled(), seen("config").length], [[first(V1, "network"), update(V2, "network")], 2]);

  await visit(tag());
  await push(V1);
  await advance(6 * MINUTE);
  await showTab();
  assert.deepEqual([await settled(), seen("config").length], [[first(V2, "network")], 3]);
});

test("a page from the back/forward cache checks an old config, or takes what a later page saved", async (t) => {
  const front = await storefront(t);
  const { tag, visit, seen, advance } = front;
  const markup = RESTORABLE + tag(MAX_AGE);
  await visit(markup);
  await push(V2);
  await visit(markup);
  await advance(6 * MINUTE);
  assert.deepEqual(await goBack(front), [first(V1, "network"), update(V2, "network")]);

  await push(V1);
  await advance(6 * MINUTE);
  await visit(markup);
  assert.deepEqual((await goBack(front)).slice(2), [update(V1, "saved")]);
  assert.equal(seen("config").length, 3);
});

test("a page that was left during its check returns to what a later page saved, however that check ends", async (t) => {
  for (const fault of [undefined, { status: 502 }]) {
    const front = await storefront(t);
    const { tag, visit, advance, heartbeats } = front;
    await visit(tag(MAX_AGE));
    await advance(6 * MINUTE);
    const answer = await openChecking(front, RESTORABLE + tag(MAX_AGE));
    const etag = await push(V2);
    await visit(tag(`${MAX_AGE} ${OTHER_URL}`));
    answer(fault);
    assert.deepEqual(await goBack(front), [first(V1, "saved"), update(V2, "saved")]);
    assert.deepEqual([await visit(tag(MAX_AGE)), heartbeats().at(-1).weir], [[first(V2, "saved")], { etag }]);
  }
});

test("a page that was left during its check asks again if it returns after the max age", async (t) => {
  const front = await storefront(t);
  const answer = await openChecking(front, RESTORABLE + front.tag(MAX_AGE));
  await front.open("");
  answer();
  await push(V2);
  await front.advance(6 * MINUTE);
  assert.deepEqual(await goBack(front), [first(V2, "network")]);
});

test("a page that returns in an outage takes a later saved config, though that is old too", async (t) => {
  const front = await storefront(t);
  const markup = RESTORABLE + front.tag('data-max-age="0"');
  await front.visit(markup);
  await push(V2);
  await front.visit(markup);
  front.relay.faults.config = { status: 502 };
  assert.deepEqual(await goBack(front), [first(V1, "network"), update(V2, "saved")]);
});

test("a slow answer does not undo a config or a refusal that another tab got meanwhile", async (t) => {
  const remove = () => rig.admin(0, "DELETE", `/records/config/${SHOP}`);
  for (const [attributes, change, shown, saved] of [
    [MAX_AGE, () => push(V2), first(V2, "saved"), first(V2, "saved")],
    [MAX_AGE, remove, first(null, "none"), first(null, "none")],
    ["", () => push(V2), first(V1, "network"), first(V2, "saved")],
  ]) {
    const front = await storefront(t);
    const { relay, tag, visit, settled } = front;
    const answer = await openChecking(front, tag(attributes));
    await change();
    await visitInOtherTab(front, tag(OTHER_URL));
    answer();
    assert.deepEqual(await settled(), [shown]);
    relay.faults.config = { status: 502 };
    assert.deepEqual(await visit(tag(MAX_AGE)), [saved]);
  }
});

test("a later config that was saved without a verdict does not let a blocked visitor in", async (t) => {
  const front = await storefront(t);
  const { relay, tag, visit } = front;
  relay.visitor = "203.0.113.7";
  await push(BLOCKING);
  await visit(RESTORABLE + tag(`${MAX_AGE} data-check-ip`));
  await push({ ...BLOCKING, ...V2 });
  await visit(tag());
  relay.faults.config = { status: 502 };
  assert.deepEqual(verdicts(await goBack(front)), [
    ["weir:config", "network", false, "blocked-ip"],
    ["weir:update", "saved", false, "blocked-ip"],
  ]);
});

test("a draft is shown at once, outlasts the live config, and is neither saved nor reported", async (t) => {
  const { page, tag, open, visit, settled, seen, advance, hold, showTab, stored } = await storefront(t);
  const release = hold("config");
  await open(RECORDER + tag(MAX_AGE));
  await page.evaluate((draft) => weir.preview(draft), V2);
  assert.deepEqual(await page.evaluate(() => weir.ready), { config: V2, source: "preview" });
  release();
  assert.deepEqual([await settled(), await stored(), seen("heartbeat")], [[first(V2, "preview")], {}, []]);

  await visit(tag(MAX_AGE));
  const before = await stored();
  await advance(6 * MINUTE);
  await push({ v: 3 });
  await page.evaluate((draft) => [weir.preview(draft), weir.fail("the draft is bad")], V2);
  await showTab();
  assert.deepEqual(await settled(), [first(V1, "network"), first(V2, "preview")]);
  assert.deepEqual([await page.evaluate(() => weir.config), await stored(), seen("heartbeat").length], [V2, before, 1]);
});

test("the theme editor gets no heartbeat, and a change without the max age's delay", async (t) => {
  const { tag, visit, seen } = await storefront(t);
  const markup = `<script>Shopify = { designMode: true }</script>${tag(MAX_AGE)}`;
  await visit(markup);
  await push(V2);
  assert.deepEqual(await visit(markup), [first(V1, "saved"), update(V2, "network")]);
  assert.deepEqual(seen("heartbeat"), []);
});

test("the module does the same from its options, on a target of its own and with no global", async (t) => {
  const { relay, site, page, visit, heartbeats, etag } = await storefront(t);
  for (const name of ["index", "client", "copies", "heartbeat", "request", "storage"])
    site.on(`/weir/${name}.js`, javascript(readFileSync(join(root, `web/storefront/${name}.js`))));
  const markup = `<script type="module">
    import { connect } from "/weir/index.js";
    const target = new EventTarget();
    const weir = connect({ url: "${relay.api}", shop: "${SHOP}", version: "3", maxAge: 300, target });
    target.addEventListener("weir:config", ({ detail }) => events.push([detail.source, weir.config]));
  </script>`;
  assert.deepEqual([await visit(markup), await visit(markup)], [[["network", V1]], [["saved", V1]]]);
  assert.deepEqual(
    heartbeats().map(({ version, weir }) => [version, weir]),
    [["3", { etag }]],
  );
  assert.equal(await page.evaluate(() => "weir" in window), false);
});

test("the example extension applies, undoes, blocks and previews", async (t) => {
  const { relay, site, page, visit, heartbeats, advance, errors } = await storefront(t);
  const read = (file) => readFileSync(join(root, "examples/shopify-theme-extension", file), "utf8");
  site.on("/assets/weir.js", javascript(read("assets/weir.js")));
  const cdn = site.url.replace("127.0.0.1", "localhost");
  const liquid = read("blocks/weir.liquid");
  JSON.parse(/{% schema %}(.*){% endschema %}/s.exec(liquid)[1]);
  function render(isTrying) {
    const head = liquid
      .replace(/{% (comment|schema) %}.*?{% end\1 %}/gs, "")
      .replace(/{% if .*? %}(.*?){% endif %}/s, isTrying ? "$1" : "")
      .replace("{{ 'weir.js' | asset_url }}", `${cdn}/assets/weir.js`)
      .replace("{{ shop.permanent_domain | escape }}", SHOP)
      .replace("https://weir.example.workers.dev/api", relay.api);
    assert.doesNotMatch(head, /{[{%]|example/);
    return `${head}<body><p>Ferns</p>`;
  }
  const state = async (markup) => {
    await visit(markup);
    const hasMenu = await page.evaluate(() => dispatchEvent(new Event("contextmenu", { cancelable: true })));
    return { hasMenu, isShown: await page.isVisible("p") };
  };
  const etag = await push({ protections: { rightClick: true } });
  assert.deepEqual(await state(render()), { hasMenu: false, isShown: true });
  assert.deepEqual([heartbeats()[0].protections, heartbeats()[0].weir], [{ rightClick: true }, { etag }]);

  await push({ ipBlocking: { blockedIps: [relay.visitor] } });
  await advance(6 * MINUTE);
  assert.deepEqual(await state(render()), { hasMenu: true, isShown: false });
  assert.equal((await state(`<script>Shopify = { designMode: true }</script>${render()}`)).isShown, true);
  assert.equal((await state(render(true))).hasMenu, false);
  assert.deepEqual(errors, []);
});

test("a page that is shown again does not take another tab's refusal, whether or not Weir answers", async (t) => {
  for (const faults of [{}, { config: { status: 503 } }]) {
    const front = await storefront(t);
    const { relay, tag, visit, showTab, settled, seen } = front;
    await visit(tag(MAX_AGE));
    await visitInOtherTab(front, tag(`${OTHER_URL} ${UNKNOWN_KEY}`));
    relay.faults = faults;
    await showTab();
    assert.deepEqual([await settled(), seen("config").length], [[first(V1, "network")], 3]);
  }
});

test("a page that was refused asks once in its max age, however often it is shown", async (t) => {
  const { tag, visit, showTab, settled, seen } = await storefront(t);
  await visit(tag(`${MAX_AGE} ${UNKNOWN_KEY}`));
  await inTurn(3, () => showTab().then(settled));
  assert.equal(seen("config").length, 1);
});

test("a first view asks, however long the max age is", async (t) => {
  const { tag, visit } = await storefront(t);
  assert.deepEqual(await visit(tag('data-max-age="Infinity"')), [first(V1, "network")]);
});
