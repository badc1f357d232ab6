// The heartbeat: when one is sent, and what it says.
import { request } from "./request.js";

/** @import { Store } from "./storage.js" */
/** @typedef {{ etag?: string, error?: string }} Outcome The config that was applied, and what applying it threw. */
/** @typedef {"retry" | "failure" | "other error" | "recovery"} News A reason to send early about the same config. */
/**
 * @typedef {object} Sent What is stored beside the outcome that this browser last sent.
 * @property {boolean} [isLost] It was news, and Weir did not take it.
 * @property {Partial<Record<News, number>>} [counts] How often each kind of news has been sent.
 */

/** The time between heartbeats that have no news, in ms. */
const PERIOD = 300_000;
/** How often one kind of news is sent early, until the config changes or a period ends with no news. */
const MOST_EARLY = 3;
const MOST_ERROR_CHARACTERS = 300;
/** A little under what Weir takes. */
const MOST_BYTES = 16_000;

/** Anything that was thrown, as bounded text without URLs' queries, which may hold secrets. @param {unknown} thrown */
export function describe(thrown) {
  let text = "";
  try {
    text = String(thrown instanceof Error ? thrown : (Object(thrown).message ?? thrown));
  } catch {}
  return (
    text
      // The next pattern would be slow on a very long text.
      .slice(0, 10 * MOST_ERROR_CHARACTERS)
      .replace(/(\/[^\s?#]*)[?#]\S*|\?\S*=\S*/g, "$1")
      .slice(0, MOST_ERROR_CHARACTERS)
      // Half of a surrogate pair is not text, and Weir would refuse the whole body.
      .replace(/\p{Cs}/gu, "") || "Error"
  );
}

/** @param {Outcome & Sent} last @param {string | undefined} error @returns {News | undefined} */
function newsSince(last, error) {
  if (last.isLost) return "retry";
  if (error === last.error) return undefined;
  if (!last.error) return "failure";
  return error ? "other error" : "recovery";
}

/** The page's fields are left out if they are too large, or are not JSON. @param {object} own @param {object} page @param {Outcome} weir */
function toBody(own, page, weir) {
  const last = { timestamp: Date.now(), weir };
  try {
    const body = JSON.stringify({ ...own, ...page, ...last });
    if (new Blob([body]).size < MOST_BYTES) return body;
  } catch {}
  return JSON.stringify({ ...own, ...last });
}

/**
 * Sends a heartbeat if the outcome is new for this browser, or a period has passed.
 * @param {string} url @param {Store} store
 * @param {object} own the script's fields @param {object} page the page's fields @param {Outcome} outcome
 */
export async function beat(url, store, own, page, outcome) {
  const now = Date.now();
  const isDue = !(Math.abs(now - store.read("beat")) < PERIOD);
  /** @type {Outcome & Sent} */
  const last = store.read("sent") ?? {};
  const isNewConfig = outcome.etag !== last.etag;
  const news = isNewConfig ? undefined : newsSince(last, outcome.error);
  const count = (news && last.counts?.[news]) ?? 0;
  // A failure needs no bound of its own, since it follows a recovery. So a page that alternates ends on its error.
  const isEarly = isNewConfig || news === "failure" || (news && count < MOST_EARLY);
  if (!isDue && !isEarly) return;

  // Noted before it is sent, since the visitor may leave before the answer, and other tabs must not repeat it.
  const sent = { ...outcome, counts: news && { ...last.counts, [news]: count + 1 } };
  // Without storage it cannot know what it has sent, and would send one for each page.
  if (!(store.write("sent", sent) || isDue) || !store.write("beat", now)) return;
  const init = { method: "POST", body: toBody(own, page, outcome), keepalive: true };
  // Leaving the page rejects the request too, though it still arrives. The timer then never fires.
  const response = await request(url, init).catch(() => new Promise((resolve) => setTimeout(resolve, 50)));
  if (!response?.ok && (isNewConfig || news) && store.read("beat") === now)
    store.write("sent", { ...sent, isLost: true });
}
