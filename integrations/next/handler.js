// An entry of Next's `cacheHandlers` that holds nothing. Next loads each entry as its server starts, copies it into
// a standalone build, and tells it of every revalidation.

// Next also bundles this file into edge routes. Their revalidations reach the Node server's cache, which is watched.
const revalidated = process.env.NEXT_RUNTIME === "edge" ? undefined : (await import("./start.js")).start();

export default {
  get: async () => undefined,
  set: async () => {},
  refreshTags: async () => {},
  getExpiration: async () => 0,
  /** How Next 16 tells of a revalidation. @param {string[]} tags */
  updateTags: async (tags) => revalidated?.(tags),
  /** How Next 15 does. @param {string[]} tags */
  expireTags: async (...tags) => revalidated?.(tags),
  /** Next 15.2 calls this on every request. */
  receiveExpiredTags: async () => {},
};
