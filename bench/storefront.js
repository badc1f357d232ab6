// What a visitor waits for and what their pages cost, in Chromium, with Weir on another origin and far away.
import { setTimeout as sleep } from "node:timers/promises";
import { browser as findBrowser } from "../scripts/lib/setup.js";
import { median, printTable } from "./report.js";
import { launch, openStorefront, SHOP, startRig } from "./rig.js";

/** Added to each request to Weir, in ms. */
const LATENCY = 150;
const VISITORS = 5;
const PAGES = 10;
/** A visitor's time on a page, in ms: enough for its heartbeat. */
const STAY = 200 + 3 * LATENCY;
const HOUR = 3_600_000;

/** @typedef {Awaited<ReturnType<typeof openStorefront>>} Storefront */
/** @typedef {{ ms: number, trips: number, source: string }} View */

/** Each way's markup. @type {Record<string, (front: Storefront) => string>} */
const WAYS = {
  "A plain tag, and /check-ip-access": ({ relay, servedTag }) =>
    `${servedTag()}<script>fetch("${relay.api}/check-ip-access?shop=${SHOP}").catch(() => {})</script>`,
  "The app's own copy, with data-max-age and data-check-ip": ({ tag }) => tag('data-max-age="300" data-check-ip'),
};

/** Times the first event from just before the tag. */
const STOPWATCH = `<script>
  const from = performance.now();
  addEventListener("weir:config", ({ detail: { source } }) => { window.applied = { from, to: performance.now(), source } });
</script>`;

/** How many far requests, one after another, had ended by a moment. @param {{ startTime: number, responseEnd: number }[]} requests @param {number} moment */
function tripsBefore(requests, moment) {
  let [trips, lastEnd] = [0, 0];
  for (const { startTime, responseEnd } of requests.toSorted((a, b) => a.responseEnd - b.responseEnd)) {
    const isFar = responseEnd - startTime >= LATENCY;
    if (isFar && startTime >= lastEnd && responseEnd <= moment) [trips, lastEnd] = [trips + 1, responseEnd];
  }
  return trips;
}

/** Opens a page. Gives undefined if no event came in `patience` ms. @param {Storefront} front @param {string} markup @returns {Promise<View | undefined>} */
async function view({ open, page, relay }, markup, patience = 7000) {
  await open(STOPWATCH + markup, { waitUntil: "commit" });
  const applied = await page.waitForFunction("window.applied", null, { timeout: patience }).catch(() => undefined);
  if (!applied) return undefined;
  const { from, to, source } = await applied.jsonValue();
  await sleep(STAY);
  /** @type {{ name: string, startTime: number, responseEnd: number }[]} */
  const entries = await page.evaluate('performance.getEntriesByType("resource").map((entry) => entry.toJSON())');
  const awaited = entries.filter(({ name }) => name.startsWith(relay.api) && !name.includes("/check-ip-access"));
  return { ms: to - from, trips: tripsBefore(awaited, to), source };
}

/** One new visitor: ten pages, then one while Weir hangs, then one while it is down. @param {Storefront} front @param {string} markup */
async function visit(front, markup) {
  const { relay, page } = front;
  relay.latency = LATENCY;
  const views = [];
  for (let count = 0; count < PAGES; count++) views.push(await view(front, markup));
  const requests = relay.requests.length;

  // The saved config is now older than any max age here.
  await page.addInitScript(`{ const now = Date.now; Date.now = () => now() + ${HOUR} }`);
  relay.faults["*"] = "hang";
  const hanging = await view(front, markup);
  relay.faults["*"] = "drop";
  await (await page.context().newCDPSession(page)).send("Network.clearBrowserCache");
  const down = await view(front, markup, 1500);
  return { first: views[0], later: views.slice(1), requests, hanging, down };
}

/** @param {(View | undefined)[]} views */
const time = (views) => `${Math.round(median(views.map((view) => view?.ms ?? Infinity))).toLocaleString("en")} ms`;
/** @param {(View | undefined)[]} views */
const wait = (views) => `${time(views)} (${median(views.map((view) => view?.trips ?? Infinity))})`;

export async function storefront() {
  const [browser, rig] = await Promise.all([launch(findBrowser()), startRig(undefined, { isolates: 1 })]);
  try {
    rig.origin.configs.set(SHOP, { protections: { copy: true }, ipBlocking: { blockedCidrs: ["203.0.113.0/24"] } });
    await rig.get(0, `/api/config?shop=${SHOP}`);
    const columns = [];
    for (const markupOf of Object.values(WAYS)) {
      const visits = [];
      for (let count = 0; count < VISITORS; count++) {
        const front = await openStorefront(browser, rig);
        visits.push(await visit(front, markupOf(front)).finally(front.close));
      }
      columns.push({
        "Until the config applies, first view": wait(visits.map(({ first }) => first)),
        "The same, later views": wait(visits.flatMap(({ later }) => later)),
        "The same, while Weir hangs": time(visits.map(({ hanging }) => hanging)),
        "Worker requests for ten pages, with the IP check": Math.max(...visits.map(({ requests }) => requests)),
        "Visitors who get a config when Weir is down and their cache is empty": `${visits.filter(({ down }) => down?.source === "saved").length} of ${VISITORS}`,
      });
    }
    const cells = columns.map((column) => Object.values(column));
    printTable(
      `A storefront, with ${LATENCY} ms of latency to Weir. In brackets, the round trips to Weir in series.`,
      ["", ...Object.keys(WAYS)],
      Object.keys(columns[0] ?? {}).map((name, row) => [name, ...cells.map((column) => column[row] ?? "")]),
    );
  } finally {
    await Promise.all([browser.close(), rig.stop()]);
  }
}
