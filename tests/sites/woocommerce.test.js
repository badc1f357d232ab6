// The plugin in a real WordPress behind two isolates, with a stand-in that fires WooCommerce's hooks.
// The tests share the site and Weir.
import assert from "node:assert/strict";
import { after, afterEach, test } from "node:test";
import { until } from "../rig/http.js";
import { HOUR } from "../rig/rig.js";
import { STAND_IN, startShop } from "./woocommerce/shop.js";

const VISITORS = { germany: "192.0.2.1", newYork: "192.0.2.2", texas: "192.0.2.3" };

const shop = await startShop({ after });
const { php, asGuest, inQueue, byRest, addProduct, fromOrigin } = shop;
const weir = await shop.startWeir({ after });

const pageWith = async (name, post_content) => (await shop.publish(name, { post_content })).path;
const visit = (path, place, headers) => weir.get(path, { "cf-connecting-ip": VISITORS[place], ...headers });
const lifeOf = async (path) => Number((await fromOrigin(path)).headers["surrogate-control"]?.split("=")[1]);
const inSeconds = (seconds) => Math.floor(Date.now() / 1000) + seconds;

/** PHP's clock cannot be moved, so a sale's start or end is moved to the past behind the plugin's back. */
const bringForward = ({ id }, date, time) =>
  php(`$wpdb->update('wp_postmeta', ['meta_value' => ${time}],
    ['post_id' => ${id}, 'meta_key' => '_sale_price_dates_${date}'])`);

async function locateBy(t, mode) {
  await byRest("setOption", "default_customer_address", mode)();
  await weir.passBound();
  t.after(byRest("setOption", "default_customer_address", "base"));
}

const other = await addProduct("other", { regular_price: 100 });
const blog = await pageWith("blog", "No products here");
// A theme's first page saves a setting, which purges the site.
await fromOrigin(blog);
const hits = [other.path];
await byRest("setTaxRate", "DE", 19)();
await byRest("setTaxRate", "US:NY", 4)();

afterEach(() => assert.doesNotMatch(shop.log(), /weir-cache|WeirCache|stand-in|database error/));

test("a price that changes alone shows, whoever's request changed it", async () => {
  const { id, path } = await addProduct("fern", { regular_price: 10 });
  const comesTo = [path, "/shop/"];
  await weir.change(byRest("save", id, { regular_price: 11 }), { text: "fern: 11 EUR", comesTo, hits });
  await weir.change(asGuest("save", id, { regular_price: 12 }), { text: "fern: 12 EUR", comesTo, hits });
  await weir.change(asGuest("save", id, { sale_price: 9 }), { text: "fern: 9 EUR", comesTo, hits });
  await weir.change(asGuest("save", id, { sale_price: "" }), { text: "fern: 12 EUR", comesTo, hits });
});

test("stock follows an order, and a write that no hook announces", async () => {
  const { id, path } = await addProduct("moss", { regular_price: 10 });
  const comesTo = [path, "/shop/"];
  await weir.change(asGuest("setStock", id, 4), { text: "4 instock", comesTo, hits });
  await weir.change(asGuest("writeStock", id, 3), { text: "3 instock", comesTo, hits });
  await weir.change(asGuest("save", id, { stock_status: "onbackorder" }), { text: "onbackorder", comesTo, hits });
});

test("any field that a queued job writes shows, though the queue runs as a guest", async () => {
  const { id, path } = await addProduct("ivy", { regular_price: 10 });
  await weir.change(inQueue("save", id, { sku: "IVY-2" }), { text: "IVY-2", comesTo: [path], hits });
});

test("a variation's change reaches its parent's page and the lists", async (t) => {
  const pot = await addProduct("pot", {});
  const small = await addProduct("small", { regular_price: 20 }, pot);
  const large = await addProduct("large", { regular_price: 30 }, pot);
  const pages = [pot.path, "/shop/"];
  await t.test("its price", () =>
    weir.change(asGuest("save", small.id, { regular_price: 21 }), { text: "21 or 30", comesTo: pages, hits }),
  );
  await t.test("its deletion", () =>
    weir.change(`wp_delete_post(${large.id}, true)`, { text: "21 or 30", leaves: pages, hits }),
  );
  await t.test("its stock, on a page that shows only the variation", async () => {
    const comesTo = [await pageWith("small-pot", `[add_to_cart id=${small.id}]`)];
    await weir.change(asGuest("setStock", small.id, 0), { text: "0 outofstock", comesTo, hits });
  });
});

test("a price reaches pages that show a product with no query, and lists that it now belongs in", async (t) => {
  const { id } = await addProduct("rush", { regular_price: 50 });
  const button = await pageWith("button", `[add_to_cart id=${id}]`);
  const [cheapest, onSale] = [await pageWith("cheapest", "[products]"), await pageWith("sale", "[sale_products]")];
  const reaches = (path, fields, text) => () =>
    weir.change(byRest("save", id, fields), { text, comesTo: [path], hits });
  await t.test("a button", reaches(button, { regular_price: 51 }, "rush: 51"));
  await t.test("a filter by price", reaches("/shop/?min_price=90", { regular_price: 95 }, "rush: 95"));
  await t.test("the products on sale", reaches(onSale, { sale_price: 40 }, "rush: 40"));
  await t.test("a list whose results are reused", reaches(cheapest, { sale_price: 1 }, "rush: 1 "));
});

test("a guest's request that changes no price or stock purges nothing", async () => {
  const tray = await addProduct("tray", {});
  const { id } = await addProduct("flat", { regular_price: 20 }, tray);
  const purges = await weir.purges();
  const requests = {
    "a save that rewrites the parent's prices": asGuest("save", id, {}),
    "the same price, written another way": asGuest("save", id, { regular_price: "20.00" }),
    "the same stock": asGuest("setStock", id, 5),
    "a count of views": asGuest("save", tray.id, { views: 1 }),
    "a tax service's rate for one address": asGuest("setTaxRate", "US:CA", 7),
    "a currency switcher's setting": asGuest("setOption", "currency_pos", "left"),
  };
  for (const [name, request] of Object.entries(requests)) {
    await request();
    assert.deepEqual(await weir.purges(), purges, name);
  }
});

test("a setting or tax rate that the REST API saves reaches every price", async (t) => {
  const comesTo = [other.path];
  t.after(byRest("setOption", "currency", "EUR"));
  t.after(byRest("setTaxRate", "base", 0));
  await t.test("a rate", () => weir.change(byRest("setTaxRate", "base", 10), { text: "other: 110", comesTo }));
  await t.test("a setting", () => weir.change(byRest("setOption", "currency", "CHF"), { text: "CHF", comesTo }));
});

test("with Geolocate, pages with prices are not shared, and the settings page says how to cache them", async (t) => {
  await weir.warm([other.path]);
  await locateBy(t, "geolocation");
  for (const path of [other.path, "/shop/?min_price=100", await pageWith("offer", `[add_to_cart id=${other.id}]`)]) {
    for (const [place, price] of Object.entries({ germany: 119, newYork: 104, texas: 100 })) {
      const { text, cache } = await visit(path, place);
      assert.ok(text.includes(`other: ${price} EUR`), `${path} (${cache}) in ${place}`);
    }
  }
  await weir.warm([blog]);

  const cookie = await php(`$expires = time() + 3600;
    $cookie = fn ($name, $scheme) => "$name=" . urlencode(wp_generate_auth_cookie(1, $expires, $scheme));
    return $cookie(AUTH_COOKIE, 'auth') . '; ' . $cookie(LOGGED_IN_COOKIE, 'logged_in')`);
  async function isAdvised() {
    const { text } = await weir.get("/wp-admin/options-general.php?page=weir-cache", { cookie });
    assert.match(text, /Purge every page/);
    return /not cached.*Geolocate \(with page caching support\)/.test(text);
  }
  assert.ok(await isAdvised());

  await t.test("unless the site says that its prices are the same everywhere", async (t) => {
    shop.addSnippet(t, "add_filter('weir_cache_prices_differ_by_place', '__return_false')");
    await weir.warm(["/shop/"]);
    assert.ok(!(await isAdvised()));
  });
  await t.test("or WooCommerce is no longer active", async (t) => {
    await php(`deactivate_plugins('${STAND_IN}')`);
    t.after(() => php(`activate_plugin('${STAND_IN}')`));
    assert.ok(!(await isAdvised()));
  });
});

test("with page caching support, each place has its own stored page, and a purge reaches them all", async (t) => {
  const { id, path } = await addProduct("reed", { regular_price: 100 });
  await locateBy(t, "geolocation_ajax");
  // Many hosts give every answer a lifetime, with which Weir would store the redirect.
  shop.addSnippet(t, "header('Cache-Control: max-age=86400')");
  const urls = {};
  for (const [place, price] of Object.entries({ germany: 119, newYork: 104, texas: 100 })) {
    const redirect = await visit(path, place);
    assert.equal(redirect.status, 307);
    urls[place] = redirect.headers.location.slice(shop.home.length);
    await visit(urls[place], place);
    // WooCommerce's script sets this cookie for every visitor.
    const { cache, text } = await visit(urls[place], place, { cookie: "woocommerce_geo_hash=1a2b" });
    assert.deepEqual([cache, text.includes(`reed: ${price} EUR`)], ["HIT", true], place);
  }
  assert.equal((await visit(urls.texas, "texas", { cookie: "woocommerce_items_in_cart=1" })).cache, "BYPASS");

  await asGuest("save", id, { regular_price: 200 })();
  await weir.passBound();
  assert.equal((await visit(urls.germany, "texas")).status, 307, "a link from abroad must not fill that place's page");
  assert.match((await visit(urls.germany, "germany")).text, /reed: 238 EUR/);
  assert.match((await visit(urls.newYork, "newYork")).text, /reed: 208 EUR/);
});

test("with page caching support but its redirect turned off, pages with prices are not shared", async (t) => {
  await locateBy(t, "geolocation_ajax");
  const redirect = "'template_redirect', ['StandIn\\Storefront', 'redirectToPlace']";
  shop.addSnippet(t, `add_action('init', fn () => remove_action(${redirect}))`);
  for (const path of [other.path, `${other.path}?v=1a2b`]) {
    assert.match((await visit(path, "germany")).text, /other: 119 EUR/);
    assert.match((await visit(path, "newYork")).text, /other: 104 EUR/);
  }
});

test("a scheduled sale's start and end purge, and its pages live only until each", async (t) => {
  const dates = { sale_price_dates_from: inSeconds(7200), sale_price_dates_to: inSeconds(36_000) };
  const vase = await addProduct("vase", {});
  const tall = await addProduct("tall", { regular_price: 60, sale_price: 45, ...dates }, vase);
  const comesTo = [vase.path, "/shop/"];
  async function assertLife(seconds, paths = comesTo) {
    for (const path of paths) {
      const life = await lifeOf(path);
      assert.ok(life > seconds * 0.95 && life <= seconds + 1, `${path} lives for ${life} s, not ${seconds}`);
    }
  }
  async function startInQueue() {
    await bringForward(tall, "from", inSeconds(-600));
    await t.test("while its start is due", () => assertLife(60));
    await inQueue("applySale", tall.id)();
  }
  async function endInCron() {
    await bringForward(tall, "to", inSeconds(-5));
    await t.test("while its end is due", () => assertLife(60));
    const purges = JSON.stringify(await weir.purges());
    await php(`_set_cron_array([]); wp_schedule_single_event(1, 'woocommerce_scheduled_sales', [${tall.id}])`);
    await fromOrigin("/wp-cron.php");
    await until(async () => JSON.stringify(await weir.purges()) !== purges);
  }

  await t.test("before it, also in a list that it will join", () => assertLife(7200, [...comesTo, "/sale/"]));
  await weir.change(startInQueue, { text: "vase: 45 EUR", comesTo, hits });
  await t.test("while it is on", () => assertLife(36_000));
  await weir.change(endInCron, { text: "vase: 60 EUR", comesTo, hits });
  assert.equal((await fromOrigin(vase.path)).headers["surrogate-control"], undefined);
});

// This one is last, since it leaves Weir's clock hours ahead of PHP's.
test("when a sale is due, a visit to its product reaches WordPress, which can start WP-Cron", async () => {
  const sale = { sale_price: 5, sale_price_dates_from: inSeconds(7200) };
  const { path } = await addProduct("bowl", { regular_price: 8, ...sale });
  await weir.warm([path, ...hits]);
  await weir.rig.advance(2 * HOUR);
  assert.equal((await weir.get(path)).tier, "origin");
  await weir.assertHits(hits);
});
