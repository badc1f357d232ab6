// `weir doctor URL`: what it finds in a page.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { addressOf, weir } from "../rig/cli.js";
import { HOST, startRig } from "../rig/rig.js";

const rig = await startRig({ after }, { isolates: 1 });
const { origin } = rig;
const sound = { "cdn-cache-control": "max-age=600", "cache-groups": '"page"' };

/** The page's checks that want something done, each with its words. */
async function findings(path, answer, own = rig) {
  own.origin.on(path, answer);
  const before = own.origin.requests.length;
  const { checks } = (await weir(own, ["doctor", `http://${HOST}${path}`, "--json"])).json;
  assert.ok(own.origin.requests.length - before <= 10, "a few requests");
  const found = checks.filter(({ name, result }) => name.startsWith("page-") && ["warning", "failed"].includes(result));
  return Object.fromEntries(found.map(({ name, detail, fix }) => [name, `${detail} ${fix}`]));
}

async function assertOnly(name, words, ...page) {
  const found = await findings(...page);
  assert.deepEqual(Object.keys(found), [name]);
  assert.match(found[name], words);
}

test("a sound page has no finding, though it changes with every request or lies behind a redirect", async () => {
  assert.deepEqual(await findings("/sound", () => ({ headers: sound, body: `<script nonce="${randomUUID()}">` })), {});
  assert.deepEqual(await findings("/moved", { status: 301, headers: { location: "/sound" } }), {});
});

test("it names links to the origin's host", () =>
  assertOnly("page-links", /2 of its links name.*localhost.*X-Forwarded-Host/, "/links", {
    headers: sound,
    body: `<a href="${origin.url}/a"> ${JSON.stringify(origin.url).replaceAll("/", "\\/")} ${origin.url}0`,
  }));

test("it names a page that differs by language or device, unless Vary says so", async () => {
  const byLanguage = (more) => (request) => ({
    headers: { ...sound, ...more },
    body: `${randomUUID()} ${request.headers["accept-language"].startsWith("de") ? "Hallo" : "Hello"}`,
  });
  await assertOnly("page-language", /language without Vary.*VARY_HEADERS.*SITE_LANGUAGES/, "/hello", byLanguage());
  assert.deepEqual(await findings("/hello", byLanguage({ vary: "Accept-Language" })), {});
  await assertOnly("page-device", /device without Vary.*VARY_HEADERS/, "/menu", ({ headers }) => ({
    headers: sound,
    body: `<nav class="${headers["user-agent"].includes("Mobile") ? "burger" : "wide"}">`,
  }));
});

test("it names a lifetime that is missing, zero or endless, and a page that is not stored", async () => {
  for (const [headers, words] of [
    [{}, /no lifetime.*86400 s.*CACHE_TTL/],
    [{ "cache-control": "max-age=0" }, /OVERRIDE_ZERO_TTL/],
    [{ "cache-control": "max-age=31536000" }, /MAX_TTL/],
    [{ vary: "*" }, /not stored.*vary-star/],
    [{ "set-cookie": "id=1" }, /not stored.*sets a cookie/],
  ])
    await assertOnly("page-lifetime", words, "/life", { headers: { "cache-groups": '"a"', ...headers }, body: "page" });
});

test("it names the framework, until SITE_PRESET does", async (t) => {
  const pages = {
    wordpress: { headers: { ...sound, link: '</wp-json/>; rel="https://api.w.org/"' }, body: "page" },
    nextjs: { headers: sound, body: '<script src="/_next/static/a.js"></script><img src="/wp-content/a.png">' },
    astro: { headers: sound, body: '<meta name="generator" content="Astro v7">' },
    django: { headers: sound, body: '<input name="csrfmiddlewaretoken">' },
  };
  for (const [preset, page] of Object.entries(pages))
    await assertOnly("page-framework", new RegExp(`set SITE_PRESET to ${preset}`), "/made", page);
  const own = await startRig(t, { isolates: 1, vars: { SITE_PRESET: "astro" } });
  assert.deepEqual(await findings("/made", pages.astro, own), {});
});

test("it names the site's routes that Weir shadows", async (t) => {
  const own = await startRig(t, { isolates: 1 });
  for (const path of ["/api/health", "/api/usage", "/api/cart"])
    own.origin.on(path, { headers: { "content-type": "application/json" }, body: "{}" });
  const page = { headers: sound, body: 'fetch("/api/cart"); fetch("/api/usage?day=1")' };
  await assertOnly("page-routes", /own \/api\/usage and \/api\/health,.*API_PREFIX/, "/", page, own);
});

test("it names a redirect loop, and fails, given nothing but the page's URL", async (t) => {
  const own = await startRig(t, { isolates: 1 });
  own.origin.on("/a", { status: 302, headers: { location: "/b" } });
  own.origin.on("/b", { status: 302, headers: { location: `${own.origin.url}/a` } });
  const { code, text } = await weir(undefined, ["doctor", `${addressOf(own)}/a`]);
  assert.equal(code, 1);
  assert.match(text, /PROBLEM +page-redirects: a redirect loop: \S+\/a -> \S+\/b -> \S+\/a\n.*X-Forwarded-Host/);
});

test("it follows a browser's way between www and the bare host, and with the cookies that it is given", async () => {
  await assertOnly("page-redirects", /loop: .*www\.shop\.test/, "/hosts", ({ headers }) => ({
    status: 301,
    headers: { location: `http://${headers["x-forwarded-host"] === HOST ? "www." : ""}${HOST}/hosts` },
  }));
  const again = { status: 302, headers: { location: "/again", "set-cookie": "seen=1; Path=/" } };
  await assertOnly("page-redirects", /redirect loop/, "/again", again);
  const once = ({ headers }) => (headers.cookie === "seen=1" ? { headers: sound, body: "page" } : again);
  assert.equal((await findings("/again", once))["page-redirects"], undefined);
});

test("it names a stored redirect that differs by language", () =>
  assertOnly("page-language", /language without Vary/, "/start", ({ headers }) => ({
    status: 302,
    headers: { ...sound, location: `/${headers["accept-language"].slice(0, 2)}/` },
  })));

test("it sends no token to a page's host that was not given as the Worker's", async () => {
  // Loopback, in a spelling that the command does not know for this machine's.
  const address = `http://[::ffff:7f00:1]:${rig.port(0)}`;
  const { code, text } = await weir(undefined, ["doctor", `${address}/sound`]);
  assert.equal(code, 1);
  assert.ok(text.includes(`add --url ${address} if that is your Worker`), text);
});

test("it names a page that cannot stand in for a failing origin, and never advises s-maxage", async (t) => {
  const page = (rule) => ({ headers: { "cache-control": rule, "cache-groups": '"page"' }, body: "page" });
  await assertOnly("page-outage", /s-maxage.*ALWAYS_ONLINE/, "/shared", page("s-maxage=600"));
  assert.deepEqual(await findings("/shared", page("s-maxage=600, stale-if-error=600")), {});
  assert.doesNotMatch(Object.values(await findings("/plain", { body: "page" })).join(), /s-maxage/);
  const online = await startRig(t, { isolates: 1, vars: { ALWAYS_ONLINE: true } });
  assert.deepEqual(await findings("/shared", page("s-maxage=600"), online), {});
});

test("it names the framework's setting if forms are refused, and sends nothing that an action could take", async () => {
  const frameworks = [
    ['__reactRouterContext "hasAction": false</html>', "POST /form", 400, 405, /allowedActionOrigins/],
    ['<link href="./_app/immutable/a.js">', "POST /_app/weir-doctor", 403, 404, /HOST_HEADER=x-forwarded-host/],
    ["csrfmiddlewaretoken", "PATCH /form", 403, 405, /USE_X_FORWARDED_HOST/],
  ];
  for (const [body, trial, refused, passed, setting] of frameworks) {
    const forms = async (status) => {
      const answer = ({ method, headers }) =>
        method === "GET"
          ? { headers: sound, body }
          : { status: headers.origin === `http://${HOST}` ? status : 500, body: "CSRF" };
      origin.on(trial.split(" ")[1], answer);
      return (await findings("/form", answer))["page-forms"];
    };
    assert.match(await forms(refused), new RegExp(`refuses every form from http://${HOST}.*${setting.source}`));
    assert.equal(await forms(passed), undefined);
    assert.equal(origin.requests.findLast(({ method }) => method !== "GET").path, trial.split(" ")[1]);
  }
  origin.requests.length = 0;
  const withAction = { headers: sound, body: '__reactRouterContext "hasAction": false, "hasAction": true</html>' };
  assert.match((await findings("/form", withAction))["page-forms"], /no form could be tried.*allowedActionOrigins/);
  assert.ok(origin.requests.every(({ method }) => method === "GET"));
});
