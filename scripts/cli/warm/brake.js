// Decides from the results so far when warming must stop, for the sake of the origin or of a quota.

/** @import { WarmResult } from "weir/admin" */
/** Why a run ended early, and the start of a sentence that says how to go on. @typedef {{ code: string, cause: string, how: string }} Halt */

const ORIGIN_ERRORS_IN_A_ROW = 5;
const RESERVE_FAILURES_IN_A_ROW = 3;

/** The quotas are paced, so room can come back long before they are reset. */
export const WHEN_QUOTA_HAS_ROOM = "Run it again later today, or after 00:00 UTC,";

/** Counts failures in a row. */
export class Brake {
  #originErrors = 0;
  #reserveFailures = 0;

  /** Takes each result as it comes, and gives the reason to stop if there is one. @param {WarmResult} result @returns {Halt | undefined} */
  after({ reason, detail, originStatus }) {
    // A held page ends a row too. Otherwise a second run would stop at a few broken pages that lie far apart.
    this.#originErrors = reason === "origin-error" ? this.#originErrors + 1 : 0;
    if (reason === "reserve-failed" || reason === "reserve-full") this.#reserveFailures++;
    else if (reason === "fetched" || reason === "held") this.#reserveFailures = 0;

    if (originStatus === 429)
      return { code: "origin-busy", cause: "The origin answered 429.", how: "Run it again later, with a --delay," };
    if (reason === "paused") return { code: reason, cause: detail, how: "Run it again after `weir resume`" };
    if (reason === "quota") return { code: reason, cause: detail, how: WHEN_QUOTA_HAS_ROOM };
    if (this.#reserveFailures >= RESERVE_FAILURES_IN_A_ROW) return { code: reason, cause: detail, how: "Run it again" };
    if (this.#originErrors >= ORIGIN_ERRORS_IN_A_ROW) {
      const cause = `The origin failed for ${ORIGIN_ERRORS_IN_A_ROW} pages in a row.`;
      return { code: reason, cause, how: "Run it again once the origin is well, or without those pages," };
    }
    return undefined;
  }
}
