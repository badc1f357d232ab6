import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { gzipSync } from "node:zlib";
import { Brake } from "../../scripts/cli/warm/brake.js";
import { addressOf, weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { startOrigin } from "../rig/origin.js";
import { HOUR, MINUTE, source, startRig } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

const BROWSER = {
  accept: "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
  "accept-language": "en-GB,en;q=0.5",
  "user-agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
  "sec-fetch-dest": "document",
  "sec-fetch-mode": "navigate",
};

const rig = await startRig({ after }, { isolates: 2 });
const home = addressOf(rig);
const folder = scratchFolder({ after });

const warm = (...args) => weir(rig, ["warm", ...args]);
const paths = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}/${index}`);
const at = (base, some) => some.map((path) => base + path);
const entries = (name, urls) => urls.map((url) => `<${name}><loc>${url}</loc></${name}>`).join("\n");
const urlset = (urls) => `<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">${entries("url", urls)}</urlset>`;
const index = (urls) => `<?xml version="1.0"?><sitemapindex>${entries("sitemap", urls)}</sitemapindex>`;
const serve = (origin, path, body, type = "application/xml") =>
  origin.on(path, { headers: { "content-type": type }, body });
const asked = (origin, prefix) => origin.requests.filter(({ path }) => path.startsWith(prefix));
const visit = (rig, isolate, path, headers) =>
  rig.get(isolate, path, { headers: { ...BROWSER, host: new URL(addressOf(rig)).host, ...headers } });

function saved(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

/** A server on a host that the site does not have. */
async function otherServer(t) {
  const server = await startOrigin(Date.now, "localhost");
  t.after(server.close);
  return server;
}

test("300 pages from a robots.txt are hits elsewhere two minutes later, and again after a purge", async (t) => {
  const rig = await startRig(t);
  const [home, pages] = [addressOf(rig), paths("/p", 300)];
  serve(
    rig.origin,
    "/robots.txt",
    `User-agent: *\r\nDisallow: /cart\r\nsitemap: ${home}/index.xml # all\r\n`,
    "text/plain",
  );
  serve(rig.origin, "/index.xml", index(at(home, ["/a.xml.gz", "/nested.xml"])));
  serve(rig.origin, "/nested.xml", index(at(home, ["/index.xml", "/b.txt", "/a.xml.gz"])));
  serve(rig.origin, "/a.xml.gz", gzipSync(urlset(at(home, pages.slice(0, 200)))), "application/gzip");
  serve(rig.origin, "/b.txt", at(home, pages.slice(150)).join("\n"), "text/plain");
  const missesOn = async (isolate) => {
    const answers = await inTurn(300, (page) => visit(rig, isolate, pages[page]));
    return answers.filter(({ cache }) => cache !== "HIT").map(source);
  };

  const first = await weir(rig, ["warm", "/robots.txt"]);
  assert.match(first.text, /^Stored 300 of 300 pages on 127\.0\.0\.1:\d+: 300 fetched, 0 already held\.\nWithin two/);
  assert.match(first.errors, /warming: 2 of 300\n.*warming: 300 of 300\n$/s);
  assert.equal(first.code, 0);
  assert.equal(rig.origin.requests.length, 305, "each page and each sitemap once");
  assert.ok(rig.origin.requests.every(({ headers }) => !headers.authorization));
  await rig.advance(2 * MINUTE);
  assert.deepEqual(await missesOn(1), []);
  assert.equal(asked(rig.origin, "/p/").length, 300);

  await weir(rig, ["purge", "--all"]);
  assert.equal((await weir(rig, ["warm", `${home}/index.xml`, "--concurrency", "4", "--json"])).json.fetched, 300);
  await rig.advance(2 * MINUTE);
  assert.deepEqual([await missesOn(1), await missesOn(2)], [[], []]);
  assert.equal(asked(rig.origin, "/p/").length, 600);
});

test("pages are given by path or URL, are fetched one at a time, and not again while they are held", async () => {
  let [open, most] = [0, 0];
  for (const path of paths("/calm", 6))
    rig.origin.on(path, async () => {
      most = Math.max(most, ++open);
      await new Promise((resolve) => setTimeout(resolve, 20));
      open--;
      return { body: "<p>calm</p>" };
    });
  const limited = await warm(...paths("/calm", 6), "--limit", "4", "--delay", "0.01");
  assert.match(limited.text, /4 fetched, 0 already held.*--limit left out the rest/s);
  const { json, code } = await warm(...paths("/calm", 6), `${home}/calm/0#top`, "--json");
  assert.deepEqual([code, json.pages, json.fetched, json.held, json.stopped], [0, 6, 2, 4, null]);
  assert.deepEqual([asked(rig.origin, "/calm/").length, most], [6, 1]);
});

test("a list is read as people save it", async () => {
  const list = '# Pages\r\n\r\n  /café  \r\n"/b?x=1,2"\r\n/c # new\r\n/c#top\r\n';
  const wanted = `${at(home, ["/caf%C3%A9", "/b?x=1,2", "/c"]).join("\n")}\n`;
  const wide = Buffer.from(`\ufeff${list}`, "utf16le");
  for (const content of [`\ufeff${list}`, list.replaceAll("\n", ""), wide, Buffer.from(wide).swap16(), gzipSync(list)])
    assert.equal((await warm(saved("urls.txt", content), "--dry-run")).text, wanted);
  for (const args of [["-"], ["--list", "-"]])
    assert.equal((await weir(rig, ["warm", ...args, "--dry-run"], { input: wide })).text, wanted);
  assert.equal((await weir(rig, ["warm", "urls.txt", "--dry-run"], { cwd: folder })).text, wanted);
  assert.deepEqual(rig.origin.seen("/c"), []);

  const odd = await warm(saved("odd.txt", Buffer.from("Address\n/fine\n/a\t12\n/caf\xe9\n\x1b[2J\n", "latin1")));
  assert.match(odd.text, /Skipped \(3, not-a-url\).*\n {2}Address\n {2}\/a\\u000912\n {2}\\u001b\[2J\n/);
  assert.match(odd.text, /not UTF-8.*Stored 1 of 1 page .* Skipped: 4\./s);
  assert.equal(odd.code, 1);
});

test("a sitemap's entities, CDATA, prefixes and white space are read, and its images are no pages", async () => {
  const xml = `
    <?xml version="1.0" encoding="UTF-8"?><?xml-stylesheet href="/s.xsl"?><!-- <url><loc>/no</loc></url> -->
    <s:urlset xmlns:s="http://www.sitemaps.org/schemas/sitemap/0.9" xmlns:image="i" xmlns:video="v">
      <s:url><s:loc>
        ${home}/a?x=1&amp;y=&#50;
      </s:loc><image:image><image:loc>${home}/a.png</image:loc></image:image></s:url>
      <s:url><video:loc>${home}/v</video:loc><s:loc> <![CDATA[${home}/b?x=1&y=2]]> </s:loc></s:url>
    </s:urlset>`;
  for (const path of ["/feeds/pages", "/sitemap"]) serve(rig.origin, path, xml);
  for (const args of [[saved("pages", xml)], ["--sitemap", "/feeds/pages"], ["/sitemap"]])
    assert.deepEqual((await warm(...args, "--dry-run", "--json")).json.urls, at(home, ["/a?x=1&y=2", "/b?x=1&y=2"]));
  const asPage = await warm("/feeds/pages");
  assert.deepEqual([asPage.code, /give it with --sitemap/.test(asPage.text)], [1, true]);
});

test("a source that gives no pages is an error, and nothing is warmed", async (t) => {
  const server = await otherServer(t);
  const answers = {
    "answered 404": { status: 404 },
    "an HTML page": { body: "<!DOCTYPE html><html lang=en><p>Welcome" },
    "XML is broken at line 2": { body: urlset(["/never/1", "/never/2"]).slice(0, -9) },
    "begins with <rss>": { body: "<rss></rss>" },
    "nest too deeply": { body: `<urlset>${"<a>".repeat(40)}` },
    "nothing in it is a URL.*Not found": { body: "Not found" },
    "no Sitemap: line": { body: "User-agent: *\nDisallow:" },
    "gzip is damaged": { body: gzipSync(urlset(["/never/1"])).subarray(0, 30) },
    "unpacked, it is over 50 MB": { body: gzipSync(Buffer.alloc(51 * 2 ** 20, " ")) },
    ": it is over 50 MB": { body: Buffer.alloc(51 * 2 ** 20, " ") },
    "redirects more than 5 times": { status: 302, headers: { location: "sitemap.xml" } },
  };
  for (const [cause, answer] of Object.entries(answers)) {
    server.on("/sitemap.xml", answer);
    const { code, errors } = await warm("/never/0", `${server.url}/sitemap.xml`);
    assert.match(errors, new RegExp(`^weir: no pages can be read from ${server.url}/sitemap.xml.*${cause}`));
    assert.equal(code, 1);
  }
  assert.ok(server.requests.every(({ headers }) => !headers.authorization));
  assert.match((await warm("missing.txt")).errors, /"missing.txt" is no file, URL or path/);
  assert.match((await warm(saved("empty.xml", "<urlset/>"))).errors, /no page is listed/);
  assert.match((await warm()).errors, /nothing to warm/);
  assert.equal((await warm("/never/0", "--concurrency", "5", "--json")).json.error.code, "usage");
  assert.equal((await warm("/never/0", "--country", "Germany", "--json")).json.error.status, 400);
  assert.deepEqual(asked(rig.origin, "/never/"), []);
});

test("sitemaps that fail, nest too deeply or are too long are named, and the others are read", async (t) => {
  const server = await otherServer(t);
  const read = async (children, ...args) => {
    serve(server, "/index.xml", index(children));
    return (await warm(`${server.url}/index.xml`, "--dry-run", "--json", ...args)).json;
  };
  const skips = ({ skipped }) => skipped.map(({ url, reason }) => `${new URL(url).pathname} ${reason}`);
  for (let depth = 0; depth < 8; depth++) serve(server, `/deep/${depth}`, index([`/deep/${depth + 1}`]));
  server.on("/gone.xml", { status: 404 });
  serve(server, "/long.xml", urlset(paths("/l", 50_001)));
  serve(server, "/short.xml", urlset(["/s"]));
  const mixed = await read(["/gone.xml", "/deep/0", "/long.xml", "/short.xml"]);
  assert.deepEqual(skips(mixed), ["/gone.xml unreadable", "/deep/5 over-limit", "/long.xml over-limit"]);
  assert.deepEqual([mixed.urls.length, mixed.urls.at(-1)], [50_001, `${server.url}/s`]);

  assert.equal((await read(["/short.xml", "/unread.xml"], "--limit", "1")).isLimited, true);
  for (const path of paths("/down", 5)) server.on(path, { status: 503 });
  assert.deepEqual([(await read(paths("/down", 5))).skipped.length, asked(server, "/down/").length], [5, 3]);
  server.on("/busy.xml", { status: 429 });
  assert.match((await read(["/busy.xml", "/unread.xml"])).error.detail, /answered 429/);
  assert.deepEqual(server.seen("/unread.xml"), []);
});

test("pages, sitemaps and redirects on another host are named and not fetched, until --host has it", async (t) => {
  const other = await otherServer(t);
  const { host } = new URL(other.url);
  serve(other, "/child.xml", urlset([`${other.url}/theirs/2`]));
  serve(rig.origin, "/own.xml", urlset([`${home}/ours`, `${other.url}/theirs/0`, `//${host}/theirs/1`]));
  rig.origin.on("/moved.xml", { status: 302, headers: { location: `${other.url}/child.xml` } });
  serve(rig.origin, "/hosts.xml", index([`${home}/own.xml`, `${other.url}/child.xml`, `${home}/moved.xml`]));

  const { code, text } = await warm("/hosts.xml");
  const named = at(`  ${other.url}`, ["/theirs/0", "/theirs/1", "/child.xml"]).join("\n");
  assert.ok(text.includes(`add --host ${host}\n${named}\n`), text);
  assert.match(text, /redirects to .*--host.*\n.*moved\.xml\n\nStored 1 of 1 page/);
  assert.deepEqual([code, other.requests, asked(rig.origin, "/theirs/")], [1, [], []]);

  const allowed = await warm("/hosts.xml", "--host", host, "--json");
  assert.deepEqual([allowed.code, allowed.json.fetched, allowed.json.held], [0, 3, 1]);
  assert.equal((await warm(`${other.url}/child.xml`, "--json")).json.held, 1, "a sitemap's own host is the site's");
});

test("each page that is not stored is named under its cause", async () => {
  for (const path of paths("/private", 30)) rig.origin.on(path, { headers: { "cache-control": "private" }, body: "x" });
  rig.origin.on("/gone", { status: 404, body: "x" });
  rig.origin.on("/brief", { headers: { "cache-control": "max-age=20" }, body: "x" });
  const pages = ["/gone", "/good", "/brief", ...paths("/private", 30)];
  const { code, text } = await warm(...pages);
  assert.match(text, /^Not stored \(30, private\): The origin marks it private/);
  assert.ok(text.includes(at(`  ${home}`, paths("/private", 30)).join("\n")));
  assert.match(text, /answered 404.*\n.*\/gone\n\n.*short-lived.*\n.*\/brief\n\nStored 1 of 33 .* Not stored: 32\./);
  assert.equal(code, 1);
  const [{ url, reason, originStatus }] = (await warm("/gone", "--json")).json.notStored;
  assert.deepEqual([url, reason, originStatus], [`${home}/gone`, "status", 404]);
});

test("it stops after five origin errors in a row and at a 429, and a second run goes on", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const pages = paths("/e", 30);
  for (const path of pages.slice(3)) rig.origin.on(path, { status: 500 });
  const failed = await weir(rig, ["warm", ...pages]);
  assert.match(failed.errors, /stopped after 8 of 30 pages.*Run it again.*failed for 5 pages in a row/);
  assert.match(failed.text, /Not stored: 5\. Not tried: 22\./);
  assert.deepEqual([failed.code, rig.origin.seen("/e/8")], [1, []]);

  await rig.advance(5 * MINUTE);
  for (const path of pages) rig.origin.on(path, path === "/e/11" ? { status: 429 } : { body: "x" });
  const { json } = await weir(rig, ["warm", ...pages, "--json"]);
  assert.deepEqual([json.stopped.code, json.held, json.fetched, json.notTried], ["origin-busy", 3, 8, 18]);

  await rig.advance(5 * MINUTE);
  for (const path of pages.slice(11)) rig.origin.on(path, /[13579]$/.test(path) ? { status: 500 } : { body: "x" });
  const scattered = (await weir(rig, ["warm", ...pages, "--json"])).json;
  assert.deepEqual([scattered.stopped, scattered.notStored.length], [null, 10]);
});

test("it stops at a pause, at a failing reserve and before a quota", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const run = () => weir(rig, ["warm", ...paths("/q", 10), "--json"]);
  await weir(rig, ["pause"]);
  const paused = (await run()).json;
  assert.deepEqual([paused.stopped.code, paused.notTried], ["paused", 8]);
  await weir(rig, ["resume"]);

  await rig.fail({ gate: { mode: "fail" } });
  const failing = (await run()).json;
  assert.deepEqual([failing.stopped.code, failing.notTried], ["reserve-failed", 6]);
  await rig.fail({});

  await rig.spend({ objectRequests: 50_000 });
  await rig.advance(5 * MINUTE);
  await weir(rig, ["stats"]);
  const refused = await run();
  assert.match(refused.errors, /stopped after 0 of 10 pages.*Run it again later today/);
  assert.deepEqual([refused.code, refused.json.stopped.code, rig.origin.requests], [1, "quota-reserved", []]);
  await rig.advance(10 * HOUR);
  assert.equal((await run()).json.fetched, 10, "the pace has room again on the same day");
});

test("a long run stops when it has caught up with the day's pace", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  // At 10:00 the pace allows about 37,300 calls.
  await rig.spend({ objectRequests: 37_000 });
  const { json } = await weir(rig, ["warm", "-", "--json"], { input: paths("/long", 2000).join("\n") });
  assert.deepEqual([json.stopped.code, json.fetched > 0, json.notTried > 0], ["quota-reserved", true, true]);
  assert.deepEqual([json.fetched + json.notTried, rig.origin.requests.length], [2000, json.fetched]);
});

test("one page that the quota has no room for stops it, and three that the reserve has none for", () => {
  const codes = (...reasons) => {
    const brake = new Brake();
    return reasons.map((reason) => brake.after({ reason })?.code ?? "-").join(" ");
  };
  const full = "reserve-full";
  assert.equal(codes("quota"), "quota");
  assert.equal(codes(full, full, "fetched", full, "private", full, full), `- - - - - - ${full}`);
});

test("a page that is purged while it is fetched is tried once more", async () => {
  const purging = (times) => async (request) => {
    if (rig.origin.seen(request.path).length <= times)
      await rig.admin(0, "POST", "/invalidate", { urls: [request.path] });
    return { body: "x" };
  };
  rig.origin.on("/once", purging(1));
  rig.origin.on("/always", purging(10));
  const { json } = await warm("/once", "/always", "--json");
  assert.deepEqual([json.fetched, json.notStored.map(({ reason }) => reason)], [1, ["purged"]]);
  assert.deepEqual([rig.origin.seen("/once").length, rig.origin.seen("/always").length], [2, 2]);
});

test("each language and country has a pass, and pages that vary or soon expire get a note", async (t) => {
  const rig = await startRig(t, { isolates: 2, startAt: Date.now(), vars: { VARY_COUNTRY: true } });
  rig.origin.on("/words", ({ headers }) => ({
    headers: { vary: "Accept-Language" },
    body: headers["accept-language"],
  }));
  const passes = await weir(rig, ["warm", "/words", "--language", "de", "--language", "fr", "--country", "CH,BE"]);
  assert.match(passes.text, /^Stored 4 of 4 \(1 page, 4 passes\).*4 fetched.*\nNote: .*same accept-language.*\/words/);
  assert.deepEqual(
    rig.origin.seen("/words").map(({ headers }) => `${headers["accept-language"]} ${headers["weir-country"]}`),
    ["de CH", "de BE", "fr CH", "fr BE"],
  );
  rig.origin.on("/news", { headers: { "cache-control": "max-age=90" }, body: "x" });
  const { code, text } = await weir(rig, ["warm", "/news", "/lasting"]);
  assert.match(text, /\nNote: fresh for under two more minutes.* on \S+\/news\.\n$/);
  assert.deepEqual([code, /Within two minutes/.test(text + passes.text)], [0, false]);
});

test("--hottest warms the most visited pages on any host, and says if there are fewer", async (t) => {
  const rig = await startRig(t, { isolates: 2, vars: { MIN_VISITS_TO_CACHE: 1 } });
  const none = await weir(rig, ["warm", "--hottest", "5"]);
  assert.deepEqual([none.code, /has no page with recent visits/.test(none.errors)], [0, true]);
  await weir(rig, ["warm", "http://shop.test/hot", "http://shop.test/mild", "/unvisited", "--host", "shop.test"]);
  await rig.advance(2 * MINUTE);
  await rig.get(1, "/mild");
  await inTurn(4, (visitor) => rig.get(visitor % 2, "/hot", { headers: { "cf-connecting-ip": `192.0.2.${visitor}` } }));
  await rig.advance(MINUTE);
  await weir(rig, ["purge", "--all"]);
  assert.equal((await weir(rig, ["warm", "--hottest", "1", "--dry-run"])).text, "http://shop.test/hot\n");
  const { code, text, errors } = await weir(rig, ["warm", "--hottest", "1000"]);
  assert.match(errors, /only 2 pages with recent visits/);
  assert.deepEqual([code, /^Stored 2 of 2 pages on shop\.test: 2 fetched/.test(text)], [0, true]);
});

test("--host takes every subdomain, and pages on another scheme than Weir's are pointed out", async () => {
  const urls = ["https://a.shops.test/", "https://b.shops.test/", "https://noshops.test/"];
  const { text } = await warm(...urls, "--host", "*.shops.test");
  assert.match(text, /Stored 2 of 2 pages.*Skipped: 1\./);
  assert.match(text, /another scheme, whose visitors get no hits on https:\/\/a\.shops\.test/);
  assert.doesNotMatch(text, /hits in every location/);
});
