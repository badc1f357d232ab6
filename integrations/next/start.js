// Joins the parts, once for each server.
import { createAdmin } from "../admin/index.js";
import { AnswerTagger } from "./answers.js";
import { watchNextCache } from "./next-cache.js";
import { PurgeQueue } from "./purges.js";
import { serverTags, tagOfPage, tagsToPurge, UNKNOWN } from "./tags.js";

/** While a deploy rolls out, the old server can still give Weir pages. */
const HANDOVER_SECONDS = [1, 4, 15, 60, 300];
const ATTEMPT_TIMEOUT_MS = 10_000;

/** @param {string} message */
const log = (message) => console.warn(`weir/next: ${message}`);

function connect() {
  const { WEIR_URL: url, WEIR_TOKEN: token } = process.env;
  if (!url || !token) return log(`${url ? "WEIR_TOKEN" : "WEIR_URL"} is not set, so nothing will be purged`);
  try {
    return createAdmin({ url, token, retries: 0, timeoutMs: ATTEMPT_TIMEOUT_MS });
  } catch (error) {
    return log(`WEIR_URL cannot be used, so nothing will be purged (${/** @type {Error} */ (error).message})`);
  }
}

/** @returns {((nextTags: string[]) => void) | undefined} what to call on a revalidation, if purges are sent */
export function start() {
  const { NEXT_PHASE, NODE_ENV, __NEXT_DEV_SERVER } = process.env;
  if (NEXT_PHASE === "phase-production-build" || NODE_ENV === "development" || __NEXT_DEV_SERVER) return;
  const admin = connect();
  if (!admin) return;

  const purges = new PurgeQueue(admin, log);
  const { own, others } = serverTags();
  /** @type {NodeJS.Timeout[]} */
  let handover = [];
  function takeOver() {
    for (const timer of handover) clearTimeout(timer);
    handover = HANDOVER_SECONDS.map((seconds) => setTimeout(() => purges.add(others), seconds * 1000).unref());
  }

  const answers = new AnswerTagger(own, () => {
    // Traffic may be switched to a server long after its start.
    purges.add(others);
    takeOver();
  });
  /** @param {string[]} nextTags */
  function revalidated(nextTags) {
    // Next 15.2 reports an empty list after a route or action that revalidated nothing.
    if (nextTags.length > 0) purges.add(tagsToPurge(nextTags));
  }
  watchNextCache({
    used: (key, nextTags) => answers.note(key, nextTags),
    revalidated,
    regenerated: (key) => purges.add([UNKNOWN, tagOfPage(key)]),
  });

  // By prefix, since pages from before this moment may have no tags.
  purges.addEveryPage();
  takeOver();
  return revalidated;
}
