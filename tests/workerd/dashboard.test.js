import assert from "node:assert/strict";
import { test } from "node:test";
import { newPage } from "../rig/browser.js";
import { CONFIG, SHOP, startRig, TOKEN } from "../rig/rig.js";

async function openDashboard(t, options, vars) {
  const rig = await startRig(t, {
    isolates: 1,
    vars: { DASHBOARD_HOST: "localhost", MIN_VISITS_TO_CACHE: 1, ...vars },
  });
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

test("the dashboard says that page caching is paused", async (t) => {
  const { rig, page } = await openDashboard(t);
  await rig.admin(0, "POST", "/weir/pause", { paused: true });
  await signIn(page);
  await page.getByText("page caching is paused, so every page").waitFor();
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
  await page.getByText("Cached. A fresh copy").waitFor();
  await typeInto("purge-what");
  await page.getByText("Purged. It holds").waitFor();
  assert.equal((await rig.get(0, "/page")).reason, "purged");
  await page.locator("#purges").getByText("url shop.test/page").waitFor();
  for (const [kind, what, said] of [
    ["shops", "fren.test", 'Weir knows no shop "fren.test"'],
    ["urls", "C:/Program Files/Git/about", "Git Bash"],
  ]) {
    await page.locator("#purge-kind").selectOption(kind);
    await page.locator("#purge-what").fill(what);
    await page.keyboard.press("Enter");
    await page.locator("#purge-result").getByText(said).waitFor();
  }
  await page.locator("#reasons").getByText("No tier holds it yet").waitFor();
  assert.deepEqual(errors, []);
});

test("a shop's page edits its config with If-Match, shows the change, and rolls back", async (t) => {
  const { rig, page, errors } = await openDashboard(t);
  const push = (body) =>
    rig.admin(0, "PUT", `/records/config/${SHOP}`, undefined, { body, headers: { "x-cache-alias": "fern.example" } });
  const stored = async () => (await rig.admin(0, "GET", "/records/config/fern.example")).text;
  const first = '{"id":12345678901234567890,"text":"<img src=x>, {a}","copy":true,"list":[]}';
  await push(first);
  page.on("dialog", (dialog) => dialog.accept());
  await signIn(page);
  await page.locator("#shops").getByRole("link", { name: SHOP }).click();
  const [editor, save] = [page.getByLabel("Config", { exact: true }), page.getByRole("button", { name: "Save" })];
  await page.getByText("Valid JSON", { exact: true }).waitFor();
  const shown = await editor.inputValue();
  assert.equal(
    shown,
    '{\n  "id": 12345678901234567890,\n  "text": "<img src=x>, {a}",\n  "copy": true,\n  "list": []\n}',
  );

  await editor.fill(`${shown},`);
  await page.getByText("Not valid JSON").waitFor();
  assert.ok(await save.isDisabled());
  await editor.fill(shown.replace("true", "false"));
  await save.click();
  await page.getByText("From revision 1 to 2").waitFor();
  assert.deepEqual(await page.locator("del, ins").allTextContents(), ['-   "copy": true,', '+   "copy": false,']);
  assert.equal(await stored(), shown.replace("true", "false"));

  await push('"theirs"');
  await editor.fill('"mine"');
  await save.click();
  await page.getByText("someone else has changed").waitFor();
  assert.deepEqual([await editor.inputValue(), await stored()], ['"mine"', '"theirs"']);
  await page.getByRole("button", { name: "Load the latest" }).click();
  await page.getByText("From revision 2 to 3").waitFor();
  await page.getByText("Valid JSON", { exact: true }).waitFor();
  await page.getByRole("button", { name: "Roll back to this: revision 1" }).click();
  await page.getByText("From revision 3 to 4").waitFor();
  assert.deepEqual([await editor.inputValue(), await stored()], [shown, first]);
  assert.deepEqual([await page.locator("img").count(), errors], [0, []]);
});

test("it creates and revokes keys and tokens, and takes a token for what that may do", async (t) => {
  const { rig, page, errors } = await openDashboard(t);
  page.on("dialog", (dialog) => dialog.accept());
  await signIn(page);
  await page.getByLabel("The key's shop").fill(SHOP);
  await page.getByRole("button", { name: "Create key" }).click();
  const publicKey = await page.locator("#new-key .secret").first().textContent();
  assert.equal((await rig.get(0, `${CONFIG}&key=${publicKey}`)).status, 200);
  await page.locator("#keys").getByRole("button", { name: "Revoke" }).click();
  await page.locator("#keys").getByText("Revoked").waitFor();
  assert.equal((await rig.get(0, `${CONFIG}&key=${publicKey}`)).status, 401);

  await page.getByLabel("The token's name").fill("<b>CMS</b>");
  await page.getByLabel("Only for these shops").fill(`${SHOP}, other.test`);
  await page.getByLabel("see stats").check();
  await page.getByRole("button", { name: "Create token" }).click();
  const token = await page.locator("#new-token .secret").textContent();
  const { page: limited } = await newPage(t);
  await limited.goto(page.url());
  await signIn(limited, token);
  await limited.locator("#shops").getByText(SHOP).waitFor();
  await limited.locator("#tokens").getByText("needs ADMIN_TOKEN").waitFor();
  await page.getByRole("button", { name: "Revoke the token <b>CMS</b>" }).click();
  await page.locator("#tokens").getByText("Revoked").waitFor();
  assert.deepEqual(errors, []);
});

test("it pages through 5,000 shops, and finds one by part of its name", async (t) => {
  const { rig, page } = await openDashboard(t);
  await rig.sql(`WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 5000)
    INSERT INTO shops (shop) SELECT printf('shop-%04d.test', n) FROM numbers`);
  await signIn(page);
  const links = page.locator("#shops a");
  await page.getByRole("button", { name: "Next shops" }).click();
  await page.getByText("shop-0026.test").waitFor();
  assert.equal(await links.count(), 25);
  await page.getByRole("button", { name: "Previous shops" }).click();
  await page.getByText("shop-0001.test").waitFor();
  await page.getByLabel("Search shops").fill(" 999.TEST");
  await page.getByText("shop-4999.test").waitFor();
  assert.deepEqual(
    await links.allTextContents(),
    [0, 1, 2, 3, 4].map((thousand) => `shop-${thousand}999.test`),
  );
  await page.getByLabel("Search shops").fill("%");
  await page.getByText("No shop has that").waitFor();
});

test("Postgres's statements have a gauge where a collection has a query", async (t) => {
  const { page } = await openDashboard(t, undefined, { COLLECTIONS: { plans: { query: "SELECT $1" } } });
  await signIn(page);
  assert.equal(await page.getByRole("meter", { name: "Postgres statements" }).getAttribute("aria-valuemax"), "100000");
});

test("it follows health's status, and shows each trouble with its mend", async (t) => {
  const { rig, page, errors } = await openDashboard(t);
  await page.getByText("● Working").waitFor();
  await rig.spend({ d1RowsWritten: 85_000 });
  await rig.advance(6000);
  await signIn(page);
  for (const text of [
    "● Degraded",
    "85% of today's D1 row writes are spent",
    "see what spends it",
    "Cost on the paid plan",
  ])
    await page.getByText(text).waitFor();
  assert.deepEqual(errors, []);
});
