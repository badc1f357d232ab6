// Which of a URL's answers a request gets: fragments, formats, and the places for variants.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { inTurn } from "../rig/http.js";
import { MINUTE, source, startRig } from "../rig/rig.js";

const rig = await startRig({ after }, { isolates: 2, vars: { MIN_VISITS_TO_CACHE: 1 } });
const { origin } = rig;
const get = (path, headers, isolate = 0) => rig.get(isolate, path, { headers });

test("a fragment library's further headers get an answer of their own, though Vary names only its first", async () => {
  for (const [first, further] of [
    ["hx-request", "hx-boosted"],
    ["hx-request", "hx-history-restore-request"],
    ["hx-request", "hx-target"],
    ["x-inertia", "x-inertia-partial-data"],
    ["x-pjax", "x-pjax-container"],
    ["x-up-version", "x-up-target"],
    ["x-alpine-request", "x-alpine-target"],
  ]) {
    const path = `/${further}`;
    origin.on(path, ({ headers }) => ({ headers: { vary: first }, body: headers[further] ? "further" : "first" }));
    const both = async () => [
      await get(path, { [first]: "true" }),
      await get(path, { [first]: "true", [further]: "true" }),
    ];
    await both();
    assert.deepEqual(
      (await both()).map(({ cache, text }) => `${cache} ${text}`),
      ["HIT first", "HIT further"],
      further,
    );
  }
});

test("an agent that prefers Markdown is not given the stored HTML, whatever Vary says", async () => {
  origin.on("/doc", ({ headers }) =>
    headers.accept?.startsWith("text/markdown")
      ? { headers: { "content-type": "text/markdown", vary: "Accept" }, body: "# Doc" }
      : { body: "<h1>Doc</h1>" },
  );
  const texts = [];
  for (const accept of [
    "text/html",
    "text/html, text/markdown;q=0.5",
    "text/markdown, text/html;q=0.9",
    "text/markdown",
  ])
    texts.push((await inTurn(2, () => get("/doc", { accept })))[1].text);
  assert.deepEqual(texts, ["<h1>Doc</h1>", "<h1>Doc</h1>", "# Doc", "# Doc"]);
  assert.equal((await get("/doc", { accept: "text/html" })).cache, "HIT");
});

test("browsers win a place from crawlers that took them all, in KV too, and then keep it", async () => {
  origin.on("/varied", { headers: { vary: "Accept" }, body: "page" });
  const crawl = (round) => inTurn(8, (index) => get("/varied", { accept: `text/html, crawler/${round}-${index}` }));
  const browser = { accept: "text/html,application/xhtml+xml,*/*;q=0.8" };
  await crawl(1);
  const visits = await inTurn(4, () => get("/varied", browser));
  assert.deepEqual(
    visits.map(({ reason }) => reason),
    ["too-many-variants", "not-held", "fresh", "fresh"],
  );
  assert.deepEqual(new Set((await crawl(2)).map(({ reason }) => reason)), new Set(["too-many-variants"]));
  await rig.advance(2 * MINUTE);
  assert.equal(source(await get("/varied", browser, 1)), "HIT kv");
});

test("with an origin under a path, a cookie's Path and htmx's redirect are the visitor's", async (t) => {
  const own = await startRig(t, { isolates: 1, vars: (url) => ({ PAGE_ORIGIN_URL: `${url}/store` }) });
  own.origin.on("/store/login", {
    headers: {
      "set-cookie": ["session=1; Path=/store; HttpOnly", "cart=2; path=/store/cart"],
      "hx-redirect": "/store/account",
    },
  });
  const { headers } = await own.get(0, "/login", { method: "POST" });
  assert.deepEqual(headers["set-cookie"].slice(0, 2), ["session=1; Path=/; HttpOnly", "cart=2; path=/cart"]);
  assert.equal(headers["hx-redirect"], "/account");
});
