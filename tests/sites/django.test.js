// The real Django on a separate origin host, set up as docs/django.md says, behind two isolates. The tests run in order.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { newPage } from "../rig/browser.js";
import { inTurn, times } from "../rig/http.js";
import { MINUTE, SECOND, startRig } from "../rig/rig.js";
import { installSite } from "./django-site.js";
import { startFront } from "./front.js";

const ISOLATES = 2;
const [PUBLIC_HOSTNAME, ORIGIN_HOSTNAME] = ["shop.localhost", "localhost"];
const [HOME, FERN, MOSS, IVY, ACCOUNT] = ["/", "/products/1/", "/products/2/", "/products/3/", "/account/"];
/** Enough for both isolates to store a page, and then to serve it. */
const MANY = 10;
const suite = { after };

const site = await installSite(suite, PUBLIC_HOSTNAME);
const [front, balancer] = [await startFront(suite), await startFront(suite)];
const rig = await startRig(suite, {
  isolates: ISOLATES,
  startAt: Date.now(),
  vars: { SITE_PRESET: "django", PAGE_ORIGIN_URL: `http://${ORIGIN_HOSTNAME}:${balancer.port}` },
});
front.serve(rig, ISOLATES);
const sendTrafficTo = ({ port }) => balancer.serve({ port: () => port }, 1);
const server = await site.start();
sendTrafficTo(server);
const host = `${PUBLIC_HOSTNAME}:${front.port}`;

/** A browser with cookies of its own. */
async function newVisitor(t, locale = "en") {
  const { page } = await newPage(t, { locale });
  async function seen(response) {
    await rig.settle();
    const shown = await page.evaluate(() => {
      const text = (selector) => document.querySelector(selector)?.textContent;
      const canonical = document.querySelector("link[rel=canonical]")?.href;
      const language = document.documentElement.lang;
      return { heading: text("h1"), user: text("#user"), message: text("#message"), canonical, language };
    });
    return { status: response.status(), cache: response.headers()["x-cache"], ...shown };
  }
  const open = async (path) => seen(await page.goto(`http://${host}${path}`));
  async function submit(path, fields, button = "input[type=submit]") {
    await open(path);
    for (const [name, value] of Object.entries(fields)) await page.fill(`[name=${name}]`, value);
    const [response] = await Promise.all([page.waitForNavigation(), page.click(button)]);
    return seen(response);
  }
  return {
    open,
    submit,
    /** Opens a page, and sends the same request many more times, to each isolate in turn. Quicker than the browser. */
    async repeat(path) {
      const headers = await (await page.goto(`http://${host}${path}`)).request().allHeaders();
      return inTurn(MANY, (index) => rig.get(index % ISOLATES, path, { headers }));
    },
    logIn: (name, path = "/login/") => submit(path, { username: name, password: name }),
    /** The front sends requests to the isolates in turn. */
    openOnEach: (path) => inTurn(ISOLATES, () => open(path)),
    hasCookie: async (wanted) => (await page.context().cookies()).some(({ name }) => name === wanted),
    setCookie: (name, value) => page.context().addCookies([{ name, value, url: `http://${host}` }]),
  };
}

/** Asserts that each isolate's answer has these values, among others. */
async function assertSees(visitor, path, expected) {
  for (const seen of await visitor.openOnEach(path)) assert.deepEqual(seen, { ...seen, ...expected });
}

async function warm(visitor, ...paths) {
  for (const path of paths)
    for (const { cache, reason } of (await visitor.repeat(path)).slice(-ISOLATES))
      assert.equal(cache, "HIT", `${path}: ${reason}`);
}

const guest = await newVisitor(suite);

test("pages become hits that name the public host", async (t) => {
  assert.equal((await guest.open(FERN)).cache, "MISS-NOT-HOT");
  await warm(guest, FERN);
  const other = await newVisitor(t);
  await assertSees(other, FERN, { cache: "HIT", heading: "Fern 10", canonical: `http://${host}${FERN}` });
});

test("a form passes its CSRF check, and only its sender sees the message", async (t) => {
  await warm(guest, HOME, FERN);
  const sender = await newVisitor(t);
  for (const { cache } of await sender.repeat("/contact/")) assert.equal(cache, "BYPASS");

  const { status, cache, message } = await sender.submit("/contact/", { name: "Cleo" });
  assert.deepEqual({ status, cache, message }, { status: 200, cache: "BYPASS", message: "Thank you, Cleo" });
  assert.ok(await sender.hasCookie("csrftoken"));
  await assertSees(sender, FERN, { cache: "HIT" });
  await assertSees(guest, HOME, { status: 200, message: undefined });
});

test("a logged-in visitor's pages are never shared, and a logout brings the cached ones back", async (t) => {
  const [ada, bob] = await times(2, () => newVisitor(t));
  assert.equal((await ada.logIn("ada")).heading, "Hello, ada");
  for (const { cache } of await ada.repeat(ACCOUNT)) assert.equal(cache, "BYPASS");
  await assertSees(guest, ACCOUNT, { heading: "Hello, guest" });

  await warm(guest, ACCOUNT, HOME);
  await bob.logIn("bob");
  for (const [user, visitor] of Object.entries({ ada, bob })) {
    await assertSees(visitor, ACCOUNT, { cache: "BYPASS", heading: `Hello, ${user}` });
    await assertSees(visitor, HOME, { cache: "BYPASS", user });
  }
  await ada.submit("/contact/", {}, "#logout");
  await assertSees(guest, ACCOUNT, { heading: "Hello, guest" });
  for (const visitor of [guest, ada]) await assertSees(visitor, HOME, { cache: "HIT", user: undefined });
});

test("each language has a copy, whether the browser or the cookie asks for it", async (t) => {
  const [byHeader, byCookie] = [await newVisitor(t, "de"), await newVisitor(t)];
  await byCookie.setCookie("django_language", "de");
  for (const visitor of [guest, byHeader, byCookie]) await warm(visitor, HOME);
  for (const visitor of [byHeader, byCookie]) await assertSees(visitor, HOME, { cache: "HIT", language: "de" });
  await assertSees(guest, HOME, { cache: "HIT", language: "en" });
});

test("the guide's middleware shows an edit or a deletion in the admin within 5 s, and spares other pages", async (t) => {
  const editor = await newVisitor(t);
  await editor.logIn("editor", "/admin/login/");
  await warm(guest, HOME, FERN, MOSS, IVY);

  await editor.submit("/admin/shop/product/1/change/", { price: "12" }, "[name=_save]");
  await rig.advance(5 * SECOND);
  await assertSees(guest, FERN, { heading: "Fern 12" });
  await assertSees(guest, HOME, { heading: "Fern 12, Moss 5, Ivy 7" });

  await assertSees(guest, IVY, { cache: "HIT" });
  await editor.submit("/admin/shop/product/3/delete/", {});
  await rig.advance(5 * SECOND);
  await assertSees(guest, IVY, { status: 404 });
  await assertSees(guest, MOSS, { cache: "HIT", heading: "Moss 5" });
});

test("without the guide's settings, pages are 400, or forms are 403 and links name the origin", async (t) => {
  t.after(() => sendTrafficTo(server));
  const visitor = await newVisitor(t);
  sendTrafficTo(await site.start({ settings: "settings" }));
  assert.equal((await visitor.open("/contact/")).status, 400);

  sendTrafficTo(await site.start({ settings: "settings", allowedHosts: [PUBLIC_HOSTNAME, ORIGIN_HOSTNAME] }));
  assert.equal(new URL((await visitor.open("/contact/")).canonical).hostname, ORIGIN_HOSTNAME);
  assert.equal((await visitor.submit("/contact/", { name: "Cleo" })).status, 403);
});

// Last, since from here on Django's Date is so far behind the rig's clock that its answers arrive expired.
test("a page with no Cache-Control stays for ten minutes", async () => {
  const path = `${MOSS}?new`;
  await warm(guest, path);
  await rig.advance(9 * MINUTE);
  await assertSees(guest, path, { cache: "HIT" });
  await rig.advance(MINUTE);
  assert.notEqual((await guest.open(path)).cache, "HIT");
});
