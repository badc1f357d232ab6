// Purges as people and tools really write them: each does what was meant, or is refused with the cause.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { weir } from "../rig/cli.js";
import { CONFIG, HOST, SHOP, startRig } from "../rig/rig.js";

const vars = { MIN_VISITS_TO_CACHE: 1, KV_DAILY_WRITES: 0, PURGE_FROM: "192.0.2.0/24, 2001:db8::7" };
const rig = await startRig({ after }, { isolates: 2, vars });
const PAGES = { "/about": "a", "/products/1": "b", "/products/*": "c", "/my%20page": "new in", "/news": "new" };
for (const [path, tag] of Object.entries(PAGES))
  rig.origin.on(path, { headers: { "cache-groups": `"${tag}"` }, body: path });
const ALL = [...Object.keys(PAGES), CONFIG];

/** What `purge` has purged, and its answer. */
async function purgedBy(purge) {
  for (const path of ALL) await rig.get(0, path);
  const [answer, purged] = [await purge(), []];
  for (const path of ALL) if ((await rig.get(0, path)).cache !== "HIT") purged.push(path);
  return { answer, purged };
}
const invalidate = (json) => rig.admin(0, "POST", "/invalidate", json);

test("wildcards, lists, quotes and a config's own URL purge what was meant, and the real name too", async () => {
  const products = ["/products/1", "/products/*"];
  const cases = [
    [{ urls: ["/*"] }, Object.keys(PAGES)],
    [{ urls: ["/products/*"] }, products],
    [{ urls: [`https://${HOST}/products/.*`] }, products],
    [{ urls: ["/about /news"] }, ["/about", "/news"]],
    [{ urls: [`https://${HOST}/about,\r\n${HOST}/news`] }, ["/about", "/news"]],
    [{ urls: ["/my page"] }, ["/my%20page"]],
    [{ urls: ['"/about"', "//news"] }, ["/about", "/news"]],
    [{ urls: [`https://weir.test${CONFIG}&key=1`] }, [CONFIG]],
    [{ urls: [`/api/records/config/${SHOP}`] }, [CONFIG]],
    [{ urls: [`${rig.origin.url}/config/${SHOP}`] }, [CONFIG]],
    [
      { urls: ["/about,/news", `https://${HOST}/img/w_100,dpr_2.0/a.png`], prefixes: ["/map/51.5,-0.12/"] },
      ["/about", "/news"],
    ],
    [{ prefixes: ["/about/* /products/*"] }, ["/about", ...products]],
    [{ tags: ["a b"] }, ["/about", "/products/1"]],
    [{ tags: ['"a", "new in"'] }, ["/about", "/my%20page"]],
    [{ tags: ["new in"] }, ["/my%20page", "/news"]],
    [{ tags: ['"new in"'] }, ["/my%20page"]],
    [{ tags: ['"a" "b"'] }, ["/about", "/products/1"]],
  ];
  for (const [json, expected] of cases) {
    const { answer, purged } = await purgedBy(() => invalidate(json));
    assert.deepEqual([answer.status, answer.json.warnings, purged], [200, undefined, expected], JSON.stringify(json));
  }
  const pairs = { tags: Array.from({ length: 400 }, (_, index) => `shelf-${index} item-${index}`) };
  assert.equal((await rig.admin(0, "POST", "/weir/purge-tags", pairs)).status, 200);
  const zone = () =>
    rig.admin(0, "POST", "/weir/zones/z/purge_cache", {
      files: [{ url: `https://${HOST}/products/*` }],
      tags: ['"a"'],
    });
  assert.deepEqual((await purgedBy(zone)).purged, ["/about", ...products]);
  assert.deepEqual((await purgedBy(() => weir(rig, ["purge", "/about /news", "--tag", '"b", "c"']))).purged, [
    "/about",
    ...products,
    "/news",
  ]);
});

test("what cannot be read is refused with the cause, and purges nothing", async () => {
  for (const [json, cause] of [
    [{ urls: ["/news", "C:/Program Files/Git/about"] }, /urls\[1\].*Git Bash.*MSYS_NO_PATHCONV/],
    [{ prefixes: ["c:\\msys64\\blog"] }, /Git Bash/],
    [{ urls: ["about.html"] }, /starts with \//],
    [{ urls: ["https://*.shop.test/about"] }, /host cannot have a \*/],
    [{ urls: ["/api/config"] }, /Weir's own.*shop: required/],
    [{ prefixes: ["/api/records/config"] }, /prefix covers only pages/],
  ]) {
    const { answer, purged } = await purgedBy(() => invalidate(json));
    assert.deepEqual([answer.status, purged], [400, []]);
    assert.match(answer.json.detail, cause);
  }
  const { code, errors } = await weir(rig, ["purge", "C:/Program Files/Git/about"]);
  assert.deepEqual([code, /Git Bash/.test(errors)], [1, true]);
});

test("a purge warns of a shop that Weir does not know, and of a * that it cannot take as meant", async () => {
  await rig.get(0, CONFIG);
  const warnings = async (json) => (await invalidate(json)).json.warnings?.join("\n");
  assert.equal(await warnings({ shops: [SHOP.toUpperCase()], records: [`config/${SHOP}`] }), undefined);
  assert.match(
    await warnings({ shops: [SHOP, "fren.myshopify.com"] }),
    /^Weir knows no shop "fren.myshopify.com"[^\n]+$/,
  );
  assert.match(
    (await rig.admin(0, "POST", "/invalidate-config", { shop: "fren.test" })).json.warnings[0],
    /no shop "fren.test"/,
  );
  assert.match(await warnings({ urls: ["/about?*"] }), /"\/about\?\*" has a \*, so every page under \/about is purged/);
  for (const json of [
    { urls: ["/api/*"] },
    { prefixes: ["/api"] },
    { urls: [`${rig.origin.url}/config/*`] },
    { prefixes: [`https://${HOST}/api/records/`] },
  ])
    assert.match(await warnings(json), /configs and records under \S+ are not purged/);
  assert.match(await warnings({ urls: [SHOP] }), /home page, and not as a shop/);
  assert.match(await warnings({ tags: ["product-*"] }), /no wildcards/);
  assert.match(await warnings({ urls: ["/products/fern-*"] }), /every page under \/products\/ is purged/);
  assert.match((await weir(rig, ["purge", "--shop", "fren.test"])).text, /\nWarning: Weir knows no shop "fren.test"/);
});

test("a PURGE from a listed address needs no token, and health notes one that was only passed on", async () => {
  const purge = (address, headers) => () =>
    rig.get(0, "/about", { method: "PURGE", headers: { "cf-connecting-ip": address, ...headers } });
  const note = async () => (await rig.get(1, "/api/health")).json.notes.find(({ detail }) => detail.includes("PURGE"));
  for (const address of ["192.0.2.9", "2001:db8::7"]) {
    const { answer, purged } = await purgedBy(purge(address));
    assert.deepEqual([answer.json.success, purged], [true, ["/about"]]);
  }
  assert.equal((await rig.admin(0, "GET", "/weir/audit?kind=purge")).json.entries[0].by, "PURGE_FROM");
  assert.deepEqual([await note(), rig.origin.requests.filter(({ method }) => method === "PURGE")], [undefined, []]);

  await purge("198.51.100.1", { "x-forwarded-for": "192.0.2.9" })();
  assert.equal(rig.origin.requests.at(-1).method, "PURGE");
  await rig.advance(3_600_000);
  assert.match((await note()).fix, /PURGE_FROM/);
  assert.match(JSON.stringify(await rig.logs()), /shop.test: from 198\.51\.100\.1/);
  const refused = await rig.get(0, "/api/invalidate", {
    method: "POST",
    json: { all: true },
    headers: { "cf-connecting-ip": "192.0.2.9" },
  });
  assert.equal(refused.status, 401);
});
