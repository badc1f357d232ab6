// Copies of a shop's config: the one that Weir gives now, and the one that this browser saved.
import { request } from "./request.js";

/** @import { Store } from "./storage.js" */
/**
 * @typedef {object} Copy
 * @property {string | null} text The config's JSON. Null if Weir refused, or nothing is known.
 * @property {string} [etag]
 * @property {Weir.Access | null} [access] Left out if it was not asked for.
 * @property {number} [at] When Weir gave it.
 */

/** The codes with which Weir says that the shop is gone, or that this page may not read it. */
const REFUSALS =
  /^(not-(found|filterable)|key-(required|unknown|revoked|expired)|wrong-shop|bad-signature|origin-not-allowed)$/;

/**
 * Asks Weir. Gives undefined for anything but a config or Weir's own refusal: an outage, a proxy's 403, a captive portal.
 * @param {string} url @param {boolean | undefined} checkIp @returns {Promise<Copy | undefined>}
 */
export async function fetchCopy(url, checkIp) {
  try {
    const response = await request(url);
    const { ok, headers } = response;
    const text = await response.text();
    const body = JSON.parse(text);
    const at = Date.now();
    const access = checkIp ? JSON.parse(headers.get("weir-access") ?? "null") : undefined;
    if (ok) return { text, etag: headers.get("etag") ?? undefined, access, at };
    if (headers.get("content-type")?.includes("problem+json") && REFUSALS.test(body.code))
      return { text: null, access, at };
  } catch {}
}

/** The saved copy, if there is a sound one. @param {Store} store @returns {Copy | undefined} */
export function savedCopy(store) {
  // Earlier scripts saved the bare config. Every save removes that, so if it is there, it is the later of the two.
  const bare = store.read("config");
  const copy = bare === undefined ? store.read("copy") : { text: JSON.stringify(bare) };
  try {
    if (typeof copy.text === "string" && JSON.parse(copy.text) !== null) return copy;
  } catch {}
}

/** Saves Weir's answer. A refusal leaves nothing saved. @param {Store} store @param {Copy} copy */
export function saveCopy(store, copy) {
  store.write("config");
  store.write("copy", copy.text && copy);
}

/** Whether two copies hold the same config. @param {Copy} old @param {Copy} copy */
export const isSameConfig = (old, copy) =>
  // A bare config, which has no time, was parsed and written again when it was saved.
  old.text === copy.text || (!old.at && old.text === JSON.stringify(JSON.parse(copy.text ?? "null")));
