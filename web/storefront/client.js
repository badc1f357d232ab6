// The storefront's client, behind both the tag and the module: it chooses the config that the page shows, and announces it.
import { fetchCopy, isSameConfig, saveCopy, savedCopy } from "./copies.js";
import { beat, describe } from "./heartbeat.js";
import { PATIENCE } from "./request.js";
import { openStorage } from "./storage.js";

/** @import { Options } from "../client-types.js" */
/** @import { Copy } from "./copies.js" */

/** How long after an event the heartbeat goes, in ms, so that the page can first say what it applied. */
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
  /** The first thing that was thrown since that event. @type {string | undefined} */
  let error;
  /** Settles when all the work that the page asked to be tracked has. @type {unknown} */
  let tracked;
  let isChecking = false;
  let reportTimer = 0;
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
  function reportSoon() {
    clearTimeout(reportTimer);
    const timer = setTimeout(async () => {
      await Promise.race([tracked, new Promise((resolve) => setTimeout(resolve, PATIENCE))]);
      const config = loaded?.config;
      if (timer !== reportTimer || !config || isChecking || isPreviewing() || isInThemeEditor()) return;
      const page = { protections: config.protections, ...weir.report };
      beat(`${api}heartbeat`, store, { shop, version }, page, { etag: shown.etag, error });
    }, REPORT_DELAY);
    reportTimer = timer;
  }

  /** @param {unknown} thrown */
  function fail(thrown) {
    if (error) return;
    error = describe(thrown);
    reportSoon();
  }

  /** @type {Weir.Client["track"]} */
  function track(work) {
    const about = loaded;
    tracked = Promise.allSettled([tracked, work]);
    return Promise.resolve(work).catch((thrown) => {
      // Work on an earlier config says nothing of the one that replaced it.
      if (!about || about === loaded) fail(thrown);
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
    const access = (checkIp && copy.access) || null;
    const isSame = isSameConfig(shown, copy) && JSON.stringify(access) === JSON.stringify(weir.access);
    const type = loaded && !isDraft ? "weir:update" : "weir:config";
    shown = copy;
    weir.text = copy.text;
    if (isSame && type === "weir:update") return;
    weir.config = JSON.parse(copy.text ?? "null");
    weir.access = access;
    loaded = { config: weir.config, source: copy.text ? source : "none", ...(checkIp && { access }) };
    error = undefined;
    resolveReady(loaded);
    announce(target, type);
  }

  /** Asks Weir. If that fails, the page keeps what it shows, or else gets the saved copy. */
  async function check() {
    isChecking = true;
    const copy = await fetchCopy(`${api}config?${query}`, checkIp);
    isChecking = false;
    if (isPreviewing()) return;
    if (copy) {
      saveCopy(store, copy);
      show(copy, "network");
    } else if (!loaded) show(savedCopy(store) ?? shown, "saved");
    reportSoon();
  }

  /** Shows the saved copy, and checks it if it is old. On a page that is shown again, another may have saved a later one. */
  function refresh() {
    if (isChecking || isPreviewing()) return;
    const saved = savedCopy(store);
    if (saved && (!loaded || isFresh(saved))) show(saved, "saved");
    if (isFresh(shown)) reportSoon();
    else check();
  }

  /** @type {Promise<Weir.Loaded>} */
  const ready = new Promise((resolve) => {
    resolveReady = resolve;
  });
  const then = ready.then.bind(ready);
  // biome-ignore lint/suspicious/noThenProperty: it is a promise already, and this has its callbacks tracked
  ready.then = (apply, otherwise) =>
    then(apply && ((first) => track(new Promise((resolve) => resolve(apply(first))))), otherwise);

  /** @type {Weir.Client} */
  const weir = {
    config: null,
    text: null,
    access: null,
    report: {},
    ready,
    fail,
    track,
    preview: (draft) => show({ text: JSON.stringify(draft ?? null), access: weir.access }, "preview"),
  };

  if (maxAge === undefined) check();
  else {
    // Not before the caller has the client, which its listeners may use.
    queueMicrotask(refresh);
    addEventListener("pageshow", (event) => event.persisted && refresh());
    document.addEventListener("visibilitychange", () => document.hidden || refresh());
  }

  /** Fires `weir:config` for a listener that has missed it. @param {EventTarget} late */
  const repeatFor = (late) => loaded && queueMicrotask(() => announce(late, "weir:config"));
  return { weir, repeatFor };
}
