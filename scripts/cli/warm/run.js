// Has the Worker fetch the pages, a few in each call, until all are done or there is a reason to stop.
import { setTimeout as sleep } from "node:timers/promises";
import { WeirError } from "weir/admin";
import { progress } from "../progress.js";
import { Brake, WHEN_QUOTA_HAS_ROOM } from "./brake.js";

/** @import { Admin, WarmResult } from "weir/admin" */
/** Whose variant a pass stores. @typedef {{ language?: string, country?: string }} Audience */
/** @typedef {{ batch: number, concurrency: number, delay: number }} Pace */
/** `halt` is present if it ended early. @typedef {{ results: (WarmResult & Audience)[], halt?: { error: WeirError, how?: string } }} Run */

/** @param {string[]} pages @param {Audience[]} audiences @param {number} size */
function* callsFor(pages, audiences, size) {
  for (const audience of audiences)
    for (let start = 0; start < pages.length; start += size) yield { urls: pages.slice(start, start + size), audience };
}

/** A refusal for a quota gives midnight as the time to go on, which is later than it need be. @param {WeirError} error */
const haltFor = (error) =>
  error.code === "quota-reserved"
    ? { error: new WeirError(error.code, error.message, error.status), how: WHEN_QUOTA_HAS_ROOM }
    : { error };

/**
 * Calls that are under way when it stops are waited for, so that the counts are right.
 * @param {Admin} admin @param {string[]} pages @param {Audience[]} audiences one for each pass @param {Pace} pace
 */
export async function warmAll(admin, pages, audiences, { batch, concurrency, delay }) {
  /** @type {Run} */
  const run = { results: [] };
  const [calls, brake] = [callsFor(pages, audiences, batch), new Brake()];
  const showProgress = progress("warming", pages.length * audiences.length);
  let needsRest = false;

  /** Gives nothing if the run has stopped. @param {string[]} urls @param {Audience} audience */
  async function call(urls, audience) {
    if (needsRest && !run.halt) await sleep(1000 * delay);
    if (run.halt) return [];
    try {
      const { results } = await admin.warm({ urls, ...audience });
      needsRest = delay > 0 && results.some(({ reason }) => reason !== "held");
      for (const result of results) {
        const halt = brake.after(result);
        if (halt) run.halt ??= { error: new WeirError(halt.code, halt.cause), how: halt.how };
      }
      return results.filter(({ reason }) => reason !== "not-tried");
    } catch (error) {
      if (!(error instanceof WeirError)) throw error;
      run.halt ??= haltFor(error);
      return [];
    }
  }

  async function takeTurns() {
    for (const { urls, audience } of calls) {
      const results = await call(urls, audience);
      const purged = results.filter(({ reason }) => reason === "purged").map(({ url }) => url);
      const again = purged.length > 0 ? await call(purged, audience) : [];
      for (const result of results)
        run.results.push({ ...(again.find(({ url }) => url === result.url) ?? result), ...audience });
      showProgress(results.length);
      if (run.halt) return;
    }
  }
  await Promise.all(Array.from({ length: concurrency }, takeTurns));
  return run;
}
