// The storefront's client, behind both the tag and the module: it chooses the config that the page shows, and announces it.
import { fetchCopy, isSameConfig, laterOf, saveCopy, savedCopy } from "./copies.js";
import { beat, describe } from "./heartbeat.js";
import { PATIENCE } from "./request.js";
import { openStorage } from "./storage.js";

/** @import { Options } from "../client-types.js" */
/** @import { Copy } from "./copies.js" */

/** How long after an event, and the work on it, the heartbeat goes, in ms, so that the page can first say what it applied. */
const REPORT_DELAY = 200;

/** The API's address, ending in a slash. One that is no URL fails later, as a request. @param {string | URL} url */
function apiAt(url) {
  const folder = String(url).replace(/\/*$/, "/");
  try {
    return new URL(folder, document.baseURI).href;
  } catch {
    return folder;
  }
}

/** @param {number} ms */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

const isInThemeEditor = () => /** @type {{ designMode?: boolean } | undefined} */ (window.Shopify)?.designMode;

/** Starts to load the config. @param {Options} options */
export function start({ url, shop: givenShop, key, version, maxAge, checkIp, target = window }) {
  const api = apiAt(url);
  const shop = givenShop || (window.Shopify?.shop ?? location.hostname);
  const query = new URLSearchParams({
    ...(givenShop !== "" && { shop }),
    ...(key && { key }),
    ...(checkIp && { "check-ip": "true" }),
  });
  const store = openStorage(`weir:${api}:${shop}:`);

  /** The copy that the page shows. @type {Copy} */
  let shown = { text: null };
  /** What the latest event gave. @type {Weir.Loaded | undefined} */
  let loaded;
  /** How many configs the page has been given. Another verdict alone does not count. */
  let configCount = 0;
  /** The first thing that was thrown since the latest of them. @type {string | undefined} */
  let error;
  /** Settles when all the work that the page asked to be tracked has. @type {unknown} */
  let tracked;
  /** The check that is under way. @type {Promise<Copy | undefined> | undefined} */
  let checking;
  /** Counts the calls of `reportSoon`, of which only the latest sends. */
  let reportCount = 0;
  /** @type {(loaded: Weir.Loaded) => void} */
  let resolveReady;

  const isPreviewing = () => loaded?.source === "preview";

  /** A time in the future counts as old, and so does any time if `maxAge` is no number. @param {Copy} copy */
  function isFresh({ at = 0, access }) {
    const age = Date.now() - at;
    const lacksVerdict = checkIp && access === undefined;
    return age >= 0 && age < Number(maxAge) * 1000 && !lacksVerdict && !isInThemeEditor();
  }

  /** Sends the heartbeat once the page has had its say, unless a check is under way: that one ends with its own. */
  async function reportSoon() {
    const turn = ++reportCount;
    let isOverdue = false;
    const patience = sleep(PATIENCE).then(() => {
      isOverdue = true;
    });
    // Work may lead to more work, as when a script that was waited for adds a listener that tracks its own.
    let awaited;
    do {
      awaited = tracked;
      // Only the first error is reported, so there is nothing to wait for after it.
      if (!error) await Promise.race([awaited, patience]);
      await sleep(REPORT_DELAY);
    } while (awaited !== tracked && !isOverdue && !error);
    const config = loaded?.config;
    if (turn !== reportCount || !config || checking || isPreviewing() || isInThemeEditor()) return;
    const page = { protections: config.protections, ...weir.report };
    beat(`${api}heartbeat`, store, { shop, version }, page, { etag: shown.etag, error });
  }

  /** @param {unknown} thrown */
  function fail(thrown) {
    if (error) return;
    error = describe(thrown);
    reportSoon();
  }

  /** @type {Weir.Client["track"]} */
  function track(work) {
    const about = configCount;
    tracked = Promise.allSettled([tracked, work]);
    return Promise.resolve(work).catch((thrown) => {
      // Work on an earlier config says nothing of the one that replaced it.
      if (!about || about === configCount) fail(thrown);
      throw thrown;
    });
  }

  /**
   * Fires an event. The browser reports what a listener throws as an `error` event before the dispatch returns,
   * so an error in that time is the listener's, and no other is.
   * @param {EventTarget} to @param {string} type
   */
  function announce(to, type) {
    const blame = (/** @type {ErrorEvent} */ event) => fail(event.error ?? event.message);
    addEventListener("error", blame);
    to.dispatchEvent(new CustomEvent(type, { detail: loaded }));
    removeEventListener("error", blame);
  }

  /** Gives the page a copy, unless it has the same already or shows a draft. @param {Copy} copy @param {Weir.Loaded["source"]} source */
  function show(copy, source) {
    const isDraft = source === "preview";
    if (isPreviewing() && !isDraft) return;
    // A tag without the IP check may have saved this copy. The page then keeps the verdict that it has.
    const { access: verdict = weir.access } = copy;
    const access = (checkIp && verdict) || null;
    const isNewConfig = !loaded || !isSameConfig(shown, copy);
    const isSame = !isNewConfig && JSON.stringify(access) === JSON.stringify(weir.access);
    const type = loaded && !isDraft ? "weir:update" : "weir:config";
    shown = copy;
    weir.text = copy.text;
    if (isSame && type === "weir:update") return;
    weir.config = JSON.parse(copy.text ?? "null");
    weir.access = access;
    loaded = { config: weir.config, source: copy.text ? source : "none", ...(checkIp && { access }) };
    if (isNewConfig) {
      configCount++;
      error = undefined;
    }
    // Those who wait get the first config, and those who ask later get the latest.
    resolveReady(loaded);
    weir.ready = withTrackedCallbacks(Promise.resolve(loaded));
    announce(target, type);
  }

  /** Asks Weir, and shows the latest of its answer, the saved copy and the one that is shown. */
  async function check() {
    const own = fetchCopy(`${api}config?${query}`, checkIp, shown.text ?? savedCopy(store)?.text);
    checking = own;
    const answer = await own;
    if (checking !== own) return;
    checking = undefined;
    if (isPreviewing()) return;
    if (answer) saveCopy(store, answer);
    const known = laterOf(shown, savedCopy(store));
    // Without a max age, a page gets its own answer whatever other pages have saved.
    if (answer && (maxAge === undefined || laterOf(known, answer) === answer)) show(answer, "network");
    // A saved refusal may have been of another page's key, so it does not stand in for an answer.
    else show({ access: answer?.access, ...(answer || known.text ? known : shown) }, "saved");
    reportSoon();
  }

  /** Shows the saved copy, and checks it if it is old. On a page that is shown again, another may have saved a later one. */
  function refresh() {
    if (isPreviewing()) return;
    const known = laterOf(shown, savedCopy(store));
    if (known.text) show(known, "saved");
    if (checking) return;
    // After another page's refusal, this one asks for itself.
    if (loaded && known.at === shown.at && isFresh(shown)) reportSoon();
    else check();
  }

  /** Has the heartbeat wait for the promise's `then` callbacks, and report what they throw. @param {Promise<Weir.Loaded>} promise */
  function withTrackedCallbacks(promise) {
    const then = promise.then.bind(promise);
    // biome-ignore lint/suspicious/noThenProperty: it is a promise already
    promise.then = (apply, otherwise) =>
      then(apply && ((given) => track(new Promise((resolve) => resolve(apply(given))))), otherwise);
    return promise;
  }

  /** @type {Weir.Client} */
  const weir = {
    config: null,
    text: null,
    access: null,
    report: {},
    ready: withTrackedCallbacks(
      new Promise((resolve) => {
        resolveReady = resolve;
      }),
    ),
    fail,
    track,
    preview: (draft) => show({ text: JSON.stringify(draft ?? null), access: weir.access }, "preview"),
  };

  if (maxAge === undefined) check();
  else {
    // Not before the caller has the client, which its listeners may use.
    queueMicrotask(refresh);
    // The page may come back much later. That check's answer would be old by then, or its time would have run out.
    addEventListener("pagehide", () => {
      checking = undefined;
    });
    addEventListener("pageshow", (event) => event.persisted && refresh());
    document.addEventListener("visibilitychange", () => document.hidden || refresh());
  }

  /** Fires `weir:config` for a listener that has missed it. @param {EventTarget} late */
  function repeatFor(late) {
    const missed = loaded;
    // If a draft is shown meanwhile, the listener hears that instead.
    if (missed) queueMicrotask(() => missed === loaded && announce(late, "weir:config"));
  }

  return { weir, repeatFor };
}
