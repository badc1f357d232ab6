// What the test files of the storefront script share: one browser, one Weir, and a shop's config that each test sets anew.
import { after } from "node:test";
import { until } from "./http.js";
import { SHOP, startRig } from "./rig.js";
import { launch, openStorefront, RECORDER } from "./storefront.js";

const browser = await launch();
export const rig = await startRig(undefined, { isolates: 1, vars: { CONFIG_ORIGIN_URL: undefined } });
after(() => Promise.all([browser.close(), rig.stop()]));

export const [V1, V2] = [{ protections: { copy: true } }, { protections: { copy: false } }];

/** Pushes the shop's config, as a value or as text, and gives the ETag that a storefront gets with it. */
export async function push(config) {
  const body = typeof config === "string" ? config : JSON.stringify(config);
  await rig.admin(0, "PUT", `/records/config/${SHOP}`, undefined, {
    body,
    headers: { "content-type": "application/json" },
  });
  return (await rig.get(0, `/api/config?shop=${SHOP}`)).headers.etag;
}

/** Counts the page's fetches and short timers, so that a test can wait until the script has nothing left to do. */
function countWork() {
  const { fetch, setTimeout, clearTimeout } = window;
  const work = new Set();
  window.isIdle = () => work.size === 0;
  window.fetch = (...given) => {
    const answer = fetch(...given);
    work.add(answer);
    const body = answer.then((response) => response.clone().text());
    // A little longer, for the script to read its own copy of the body.
    body.catch(() => {}).then(() => setTimeout(() => work.delete(answer), 30));
    return answer;
  };
  window.setTimeout = (job, ms = 0) => {
    const timer = setTimeout(() => {
      setTimeout(() => work.delete(timer));
      job();
    }, ms);
    if (ms < 1000) work.add(timer);
    return timer;
  };
  window.clearTimeout = (timer) => {
    work.delete(timer);
    clearTimeout(timer);
  };
  const now = Date.now;
  Date.now = () => now() + Number(document.cookie.match(/ahead=(-?\d+)/)?.[1] ?? 0);
}

/** A new visitor's storefront, with `V1` as the shop's config. */
export async function storefront(t) {
  const etag = await push(V1);
  const front = await openStorefront(browser, rig);
  t.after(front.close);
  const { page, relay } = front;
  await page.addInitScript(countWork);
  let ahead = 0;
  const events = () => page.evaluate(() => window.events);
  const seen = (route) => relay.requests.filter((request) => request.route === route);
  /** Waits for the first event and for all that follows from it, and gives the page's events. */
  async function settled() {
    await until(() => page.evaluate(() => window.events.length > 0 && window.isIdle()));
    return events();
  }
  return {
    ...front,
    etag,
    events,
    seen,
    settled,
    heartbeats: () => seen("heartbeat").map(({ body }) => JSON.parse(body)),
    async visit(markup, options) {
      await front.open(RECORDER + markup, options);
      return settled();
    },
    /** Moves the browser's clock. */
    advance(ms) {
      ahead += ms;
      return page.context().addCookies([{ name: "ahead", value: String(ahead), url: front.site.url }]);
    },
    /** Holds Weir's answers on a route until the function that it gives is called. */
    hold(route) {
      const { promise, resolve } = Promise.withResolvers();
      relay.faults[route] = () => promise;
      return () => resolve();
    },
    showTab: () => page.evaluate(() => void document.dispatchEvent(new Event("visibilitychange"))),
    stored: () => page.evaluate(() => ({ ...localStorage })),
  };
}

/** An event as the recorder keeps it. */
export const first = (config, source, more) => ({ type: "weir:config", config, source, ...more });
export const update = (config, source, more) => ({ type: "weir:update", config, source, ...more });
