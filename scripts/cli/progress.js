// What the commands that make many calls share: progress, a few calls at a time, and how to go on after a failure.
import { WeirError } from "weir/admin";
import { say } from "../lib/commands.js";
import { moment, plain } from "./print.js";

const PAUSE_MS = 1000;
const CALLS_AT_ONCE = 4;

/** Gives a function that counts what is done, and says so at first and then once a second. @param {string} doing @param {number} [total] */
export function progress(doing, total) {
  let [done, shownAt] = [0, 0];
  return (count = 1) => {
    done += count;
    if (count === 0 || (done !== total && Date.now() < shownAt + PAUSE_MS)) return;
    shownAt = Date.now();
    say(plain(`${doing}: ${done.toLocaleString("en")}${total ? ` of ${total.toLocaleString("en")}` : ""}`));
  };
}

/**
 * Works on a few items at a time. After a failure it starts no more, and waits for those under way so that counts are right.
 * @template Item @param {Item[]} items @param {(item: Item) => Promise<unknown>} work
 */
export async function eachOf(items, work) {
  const [queue, failures] = [items.values(), /** @type {unknown[]} */ ([])];
  async function takeTurns() {
    for (const item of queue) {
      if (failures.length > 0) return;
      await work(item).catch((error) => failures.push(error));
    }
  }
  await Promise.all(Array.from({ length: CALLS_AT_ONCE }, takeTurns));
  if (failures.length > 0) throw failures[0];
}

/**
 * The same error, with how far the command came and when to go on.
 * @param {unknown} error @param {string} soFar @param {string} [how]
 */
export function interrupted(error, soFar, how = "Run it again") {
  if (!(error instanceof WeirError)) return error;
  const { code, status, retryAfter, errors, message } = error;
  const time = status === 429 && retryAfter ? new Date(Date.now() + 1000 * retryAfter).toISOString() : null;
  const when = time ? ` after ${moment(time)} UTC` : "";
  return new WeirError(code, `${soFar}. ${how}${when} to go on. The cause: ${message}`, status, retryAfter, errors);
}
