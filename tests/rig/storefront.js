// A storefront in Chromium, with Weir on another origin. Tests and the benchmark share it.
// Requests are counted and spoiled by a relay in front of Weir: Playwright's own routing hides preflights and turns the cache off.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { root } from "./bundle.js";
import { listen, send } from "./http.js";
import { startOrigin } from "./origin.js";
import { SHOP } from "./rig.js";

/** Chromium with its back/forward cache, which Playwright turns off. */
export const launch = (executablePath = process.env.CHROMIUM) =>
  chromium.launch({ executablePath, args: ["--disable-quic"], ignoreDefaultArgs: ["--disable-back-forward-cache"] });

/** Keeps each event in `events`. */
export const RECORDER = `<script>
  window.events = [];
  for (const type of ["weir:config", "weir:update"])
    addEventListener(type, ({ detail }) => events.push({ type, ...detail }));
</script>`;

export const javascript = (body) => ({ headers: { "content-type": "text/javascript" }, body });

async function startRelay(rig) {
  const relay = {
    /** Each request as `{ method, route, query, body, status }`. The status is set once Weir has answered. */
    requests: [],
    /** By route, or "*": "drop", "hang", `{ status, headers, body }`, or a function that may give one or be waited for. */
    faults: {},
    latency: 0,
    visitor: "198.51.100.1",
    close() {
      server.closeAllConnections();
      server.close();
    },
  };
  const server = createServer(async (incoming, response) => {
    const { method, url } = incoming;
    const { pathname, search } = new URL(url, "http://relay");
    const body = Buffer.concat(await incoming.toArray().catch(() => []));
    const request = { method, route: pathname.replace("/api/", ""), query: search, body: body.toString() };
    relay.requests.push(request);
    const given = relay.faults[request.route] ?? relay.faults["*"];
    const fault = typeof given === "function" ? await given(response) : given;
    if (fault === "hang") return;
    if (fault === "drop") return response.destroy();
    if (fault) return response.writeHead(fault.status, { ...OPEN, ...fault.headers }).end(fault.body);
    if (relay.latency) await new Promise((resolve) => setTimeout(resolve, relay.latency));
    const headers = { ...incoming.headers, "accept-encoding": "identity", "cf-connecting-ip": relay.visitor };
    const answer = await send(rig.port(0), url, { method, headers, body }).catch(() => undefined);
    if (!answer) return response.destroy();
    request.status = answer.status;
    response.writeHead(answer.status, answer.headers).end(answer.bytes);
  });
  return Object.assign(relay, { api: `http://localhost:${await listen(server)}/api` });
}

const OPEN = { "access-control-allow-origin": "*" };

/** A new visitor, and a storefront for them that carries the script as `/weir.js`. */
export async function openStorefront(browser, rig) {
  const [relay, site, context] = await Promise.all([startRelay(rig), startOrigin(), browser.newContext()]);
  const page = await context.newPage();
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  site.on("/weir.js", javascript(readFileSync(join(root, "web/client.js"))));
  let views = 0;
  return {
    relay,
    site,
    page,
    errors,
    /** The tag for the script that Weir serves. */
    servedTag: (attributes = "") =>
      `<script async src="${relay.api}/client.js" data-shop="${SHOP}" ${attributes}></script>`,
    /** The tag for the storefront's own copy. Of an attribute that is given twice, the first counts. */
    tag: (attributes = "", loading = "async") =>
      `<script ${loading} src="/weir.js" ${attributes} data-url="${relay.api}" data-shop="${SHOP}"></script>`,
    /** Goes to a new page with this markup. */
    open(markup, { headers, waitUntil } = {}) {
      const path = `/pages/${++views}`;
      site.on(path, { headers, body: `<!doctype html><meta charset="utf-8">${markup}` });
      return page.goto(site.url + path, { waitUntil });
    },
    async close() {
      await context.close();
      relay.close();
      site.close();
    },
  };
}
