// Watches Next's caches without replacing them, so the default one and an app's own handlers work as before.
// Only this file knows the private names in Next's server. If they change, no page's tags are learnt, and every
// revalidation purges every page.
import { loadedFiles } from "./loaded-files.js";

/**
 * @typedef {object} Watcher
 * @property {(key: string, nextTags: string) => void} used A page was read from the cache, or written to it.
 * @property {(nextTags: string[]) => void} revalidated One of the caches has dropped these tags.
 * @property {(key: string) => void} regenerated `res.revalidate` has stored a new page.
 *
 * @typedef {{ kind?: string, headers?: Record<string, unknown> } | null} Value
 * @typedef {{ isOnDemandRevalidate?: boolean }} Cache
 */

/** Next makes a cache for each request, and puts it in this global. */
const REQUEST_CACHE = "__incrementalCache";
const USE_CACHE_HANDLERS = Symbol.for("@next/cache-handlers-set");
const SERVER_FILE = "dist/server/next-server.js";

/**
 * Calls `listener` once each call of the method has ended, before its caller goes on.
 * @param {object} target @param {string} name @param {(args: unknown[], result: unknown) => void} listener
 */
function afterEachCall(target, name, listener) {
  const method = Reflect.get(target, name);
  if (typeof method !== "function") return;
  /** @this {unknown} an instance, if `target` is a prototype @param {unknown[]} args */
  async function watchedMethod(...args) {
    let result;
    try {
      result = await method.apply(this ?? target, args);
      return result;
    } finally {
      listener(args, result);
    }
  }
  Reflect.set(target, name, watchedMethod);
}

/**
 * In Next 15.4 and 15.5, a route reads and writes its page through a second cache, which is put in no global. It
 * makes that itself, so each route is watched as the server finds it.
 * @param {(cache: Cache | undefined) => void} listener
 */
function onEachRouteCache(listener) {
  const routes = new WeakSet();
  for (const { exports } of loadedFiles(SERVER_FILE))
    afterEachCall(exports.default?.prototype ?? {}, "findPageComponents", (_, found) => {
      const route = /** @type {{ components?: { routeModule?: object } } | null} */ (found)?.components?.routeModule;
      if (!route || routes.has(route)) return;
      routes.add(route);
      afterEachCall(route, "getIncrementalCache", (_, cache) => listener(/** @type {Cache | undefined} */ (cache)));
    });
}

/** @param {Watcher} watcher */
export function watchNextCache({ used, revalidated, regenerated }) {
  const watched = new WeakSet();
  const dropped = (/** @type {unknown[]} */ [tags]) => revalidated([tags].flat().map(String));

  /** @param {unknown} key @param {Value | undefined} value */
  function noteTags(key, value) {
    const tags = value?.headers?.["x-next-cache-tags"];
    if (typeof tags === "string") used(String(key), tags);
    // The Pages Router has no tags. A null is a page that was not found.
    else if (value === null || value?.kind === "PAGES" || value?.kind === "REDIRECT") used(String(key), "");
  }

  /** @param {object} handler a handler of "use cache" */
  function watchHandler(handler) {
    if (watched.has(handler)) return;
    watched.add(handler);
    afterEachCall(handler, "updateTags", dropped);
    // Next 15's name. A handler of 15.2 has no `refreshTags`, and expires whatever tags a request's header lists, so
    // any visitor could send purges. There, the cache's own `revalidateTag` waits for the handlers.
    if ("refreshTags" in handler) afterEachCall(handler, "expireTags", (tags) => dropped([tags.flat()]));
  }

  /** @param {Cache | undefined} cache */
  function watch(cache) {
    if (!cache || watched.has(cache)) return;
    watched.add(cache);
    afterEachCall(cache, "revalidateTag", dropped);
    afterEachCall(cache, "get", ([key], entry) => noteTags(key, /** @type {{ value: Value }} */ (entry)?.value));
    afterEachCall(cache, "set", ([key, given]) => {
      const value = /** @type {Value} */ (given);
      if (!cache.isOnDemandRevalidate) noteTags(key, value);
      else if (value?.kind !== "FETCH") regenerated(String(key));
    });
    // A slow handler of "use cache" could otherwise give its old data to the page that Weir fetches next.
    for (const handler of Reflect.get(globalThis, USE_CACHE_HANDLERS) ?? []) watchHandler(handler);
  }

  onEachRouteCache(watch);

  let latest = Reflect.get(globalThis, REQUEST_CACHE);
  Object.defineProperty(globalThis, REQUEST_CACHE, {
    configurable: true,
    get: () => latest,
    set(cache) {
      latest = cache;
      watch(cache);
    },
  });
}
