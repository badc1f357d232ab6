import assert from "node:assert/strict";
import { after, test } from "node:test";
import { gzipSync } from "node:zlib";
import { chromium } from "playwright-core";
import { until } from "../rig/http.js";
import { CONFIG, SHOP, startRig, TOKEN } from "../rig/rig.js";

const browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-quic"] });
after(() => browser.close());

async function newPage(t, options) {
  const context = await browser.newContext(options);
  t.after(() => context.close());
  const page = await context.newPage();
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  page.on(
    "console",
    (message) => /Content Security Policy|Trusted/.test(message.text()) && errors.push(message.text()),
  );
  return { page, errors };
}

async function openDashboard(t, options) {
  const rig = await startRig(t, { isolates: 1, vars: { DASHBOARD_HOST: "localhost", MIN_VISITS_TO_CACHE: 1 } });
  const { page, errors } = await newPage(t, options);
  await page.goto(`http://localhost:${rig.port(0)}/`);
  return { rig, page, errors };
}

async function signIn(page, token = TOKEN) {
  await page.getByLabel("Admin token").fill(token);
  await page.keyboard.press("Enter");
}

test("with a site behind it, the dashboard is only on its own host, where no page is proxied", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { DASHBOARD_HOST: "admin.test" } });
  assert.match((await rig.get(0, "/api/dashboard")).json.detail, /DASHBOARD_HOST/);
  const there = { headers: { host: "ADMIN.test" } };
  assert.match(
    (await rig.get(0, "/api/dashboard", there)).headers["content-security-policy"],
    /^default-src 'none'; script-src 'sha256-/,
  );
  assert.equal((await rig.get(0, "/page", there)).status, 404);
  assert.equal(rig.origin.requests.length, 0);
  await rig.restart({ PAGE_ORIGIN_URL: undefined });
  assert.equal((await rig.get(0, "/api/dashboard")).status, 200);
});

test("the dashboard has empty and error states, and keeps the token in memory only", async (t) => {
  const { rig, page, errors } = await openDashboard(t);
  await signIn(page, "wrong");
  await page.getByRole("alert").getByText("not the admin token").waitFor();
  await signIn(page);
  for (const text of ["No answers yet", "No shops yet", "No keys yet", "No page visits yet"])
    await page.getByText(text).waitFor();
  assert.doesNotMatch(
    JSON.stringify([
      await page.context().storageState(),
      await page.evaluate(() => ({ ...sessionStorage })),
      page.url(),
    ]),
    /admin-token/,
  );

  await rig.fail({ d1: { mode: "fail" } });
  await page.getByRole("button", { name: "Refresh" }).click();
  await page.locator("#shops").getByText("D1 did not confirm").waitFor();
  await page.getByText("These figures are incomplete").waitFor();
  await page.reload();
  assert.ok(await page.getByLabel("Admin token").isVisible());
  assert.deepEqual(errors, []);
});

test("on a phone, in the dark and by keyboard, it shows untrusted text as text, explains and purges", async (t) => {
  const { rig, page, errors } = await openDashboard(t, { viewport: { width: 360, height: 700 }, colorScheme: "dark" });
  const markup = "<img src=x onerror=alert(1)>";
  await rig.get(0, CONFIG);
  await rig.get(0, "/api/heartbeat", {
    method: "POST",
    json: { shop: SHOP, version: markup, protections: { [markup]: true } },
  });
  await rig.get(0, `/${"long".repeat(30)}`);
  await rig.get(0, "/page");
  await signIn(page);
  await page.locator("#shops").getByText(`protections.${markup} is true`).waitFor();
  await page.locator("#hottest").getByText("shop.test/page").waitFor();
  assert.equal(await page.locator("img").count(), 0);
  assert.equal(await page.getByRole("meter", { name: "KV write budget" }).getAttribute("aria-valuenow"), "3");
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  assert.equal(await page.evaluate(() => getComputedStyle(document.body).backgroundColor), "rgb(16, 20, 24)");

  const typeInto = async (id) => {
    for (let presses = 0; presses < 20 && (await page.evaluate(() => document.activeElement.id)) !== id; presses++)
      await page.keyboard.press("Tab");
    await page.keyboard.type("http://shop.test/page\n");
  };
  await typeInto("explain-what");
  await page.getByText("Cached (fresh)").waitFor();
  await typeInto("purge-what");
  await page.getByText("Purged. It holds").waitFor();
  assert.equal((await rig.get(0, "/page")).reason, "purged");
  assert.deepEqual(errors, []);
});

async function openStorefront(t, prepare) {
  const rig = await startRig(t, { isolates: 1 });
  const weir = `http://localhost:${rig.port(0)}`;
  rig.origin.configs.set(SHOP, { protections: { copy: true } });
  const listener = 'addEventListener("weir:config", ({ detail }) => { document.title = JSON.stringify(detail) })';
  rig.origin.on("/", {
    body: `<script>${listener}</script><script async src="${weir}/api/client.js" data-shop="${SHOP}" data-version="2"></script>`,
  });
  const { page, errors } = await newPage(t);
  const heartbeats = [];
  page.on("request", (request) => request.url().endsWith("/heartbeat") && heartbeats.push(request));
  await prepare?.(page);
  const visit = async () => {
    await page.goto(rig.origin.url);
    await page.waitForFunction(() => document.title);
    // Queued behind the script's own timer for the heartbeat.
    await page.evaluate(() => new Promise((resolve) => setTimeout(resolve, 250)));
    return JSON.parse(await page.title());
  };
  return { rig, weir, page, errors, heartbeats, visit };
}

test("from another origin, the script loads the config, outlasts the network and beats once in 5 minutes", async (t) => {
  const { rig, page, errors, heartbeats, visit } = await openStorefront(t);
  assert.ok(gzipSync((await rig.get(0, "/api/client.js")).bytes).length <= 2000);
  const config = { protections: { copy: true } };
  assert.deepEqual(await visit(), { config, source: "network" });
  await until(async () => (await rig.admin(0, "GET", "/shops")).json.shops[0].report?.version === "2");

  await page.route("**/api/config*", (route) => route.abort());
  assert.deepEqual(await visit(), { config, source: "saved" });
  assert.equal(heartbeats.length, 1);

  await page.unrouteAll();
  await rig.admin(0, "PUT", `/records/config/${SHOP}`, { v: 2 });
  await page.clock.setSystemTime(Date.now() + 301_000);
  assert.deepEqual((await visit()).config, { v: 2 });
  await until(() => heartbeats.length === 2);
  assert.deepEqual(errors, []);
});

test("the script never breaks a page whose storage is blocked, and sendBeacon works as JSON", async (t) => {
  const blockStorage = () =>
    Object.defineProperty(window, "localStorage", {
      get() {
        throw new Error("blocked");
      },
    });
  const { rig, weir, page, errors, visit } = await openStorefront(t, (page) => page.addInitScript(blockStorage));
  assert.equal((await visit()).source, "network");
  assert.deepEqual(errors, []);
  const body = JSON.stringify({ shop: SHOP, version: "beacon" });
  await page.evaluate(
    ([url, body]) => navigator.sendBeacon(url, new Blob([body], { type: "application/json" })),
    [`${weir}/api/heartbeat`, body],
  );
  await until(async () => (await rig.admin(0, "GET", "/shops")).json.shops[0].report?.version === "beacon");
});
