// Copies of a shop's config: the one that Weir gives now, and the one that this browser saved.
import { request } from "./request.js";

/** @import { Store } from "./storage.js" */
/**
 * @typedef {object} Copy
 * @property {string | null} text The config's JSON. Null if Weir refused, or nothing is known.
 * @property {string} [etag]
 * @property {Weir.Access | null} [access] Left out if it was not asked for.
 * @property {number} [at] When Weir was asked for it. An answer may be read long after it was given.
 */

/**
 * Whether Weir itself says that the shop is gone, or that this page may not read it.
 * Its errors are RFC 9457 problems that have no type of their own, and a `code` instead.
 * @param {Response} response @param {Record<string, unknown>} body
 */
const isRefusal = ({ status, headers }, body) =>
  [401, 403, 404].includes(status) &&
  headers.get("content-type")?.includes("problem+json") &&
  body.type === "about:blank" &&
  body.status === status &&
  typeof body.code === "string";

/**
 * Asks Weir. Gives undefined for anything but a config or Weir's own refusal: an outage, a proxy's 403, a captive portal.
 * So is a config that may lack its layers, unless the page has no other.
 * @param {string} url @param {boolean | undefined} checkIp @param {unknown} hasOther @returns {Promise<Copy | undefined>}
 */
export async function fetchCopy(url, checkIp, hasOther) {
  try {
    const at = Date.now();
    const response = await request(url);
    const { ok, headers } = response;
    const text = await response.text();
    const body = JSON.parse(text);
    const access = checkIp ? JSON.parse(headers.get("weir-access") ?? "null") : undefined;
    // Without its layers it counts as old, so that the next page asks again.
    const isWhole = !headers.has("weir-layers");
    if (ok && (isWhole || !hasOther))
      return { text, etag: headers.get("etag") ?? undefined, access, at: isWhole ? at : 1 };
    if (isRefusal(response, body)) return { text: null, access, at };
  } catch {}
}

/** The saved copy or refusal, if there is a sound one. @param {Store} store @returns {Copy | undefined} */
export function savedCopy(store) {
  // Earlier scripts saved the bare config. Every save removes that, so if it is there, it is the later of the two.
  const bare = store.read("config");
  const copy = bare === undefined ? store.read("copy") : { text: JSON.stringify(bare) };
  try {
    if (copy.text === null || (typeof copy.text === "string" && JSON.parse(copy.text) !== null)) return copy;
  } catch {}
}

/** A time in the future counts as the oldest, or a clock that was once wrong would keep its copy for ever. @param {Copy} copy */
const timeOf = ({ at = 0 }) => (at <= Date.now() ? at : 0);

/** The copy that was asked for later, or `other` if neither was. @param {Copy} copy @param {Copy | undefined} other */
export const laterOf = (copy, other) => (other && timeOf(other) >= timeOf(copy) ? other : copy);

/**
 * Saves Weir's answer, unless another page has saved a later one.
 * A refusal takes the config's place, so that an earlier answer cannot undo it.
 * @param {Store} store @param {Copy} copy
 */
export function saveCopy(store, copy) {
  if (laterOf(savedCopy(store) ?? copy, copy) !== copy) return;
  store.write("config");
  store.write("copy", copy);
}

/** Whether two copies hold the same config. @param {Copy} old @param {Copy} copy */
export const isSameConfig = (old, copy) =>
  // A bare config, which has no time, was parsed and written again when it was saved.
  old.text === copy.text || (!old.at && old.text === JSON.stringify(JSON.parse(copy.text ?? "null")));
