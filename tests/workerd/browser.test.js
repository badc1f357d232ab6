import assert from "node:assert/strict";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { newPage } from "../rig/browser.js";
import { until } from "../rig/http.js";
import { SHOP, startRig } from "../rig/rig.js";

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
  assert.ok(gzipSync((await rig.get(0, "/api/client.js")).bytes).length < 3000);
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
