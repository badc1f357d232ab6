// Reads the records of a collection that writes to Postgres. D1's copy of a row may be old or absent, so each is read.
import { setTimeout as sleep } from "node:timers/promises";
import { WeirError } from "weir/admin";
import { eachOf, progress } from "../progress.js";
import { storedRecords } from "./stored.js";

/** @import { Admin, Value } from "weir/admin" */

/** Before each round of reads. A stale record is refreshed after its answer is sent, so it takes another. */
const PAUSES_MS = [0, 200, 400, 800, 1600, 3200];

/** What even these reads cannot show. @param {string} collection */
export const unseenInWords = (collection) =>
  `${collection}: a change in Postgres within the max age that no purge announced is not seen`;

/** The values by id, with null where there is no row. An id is missing if Postgres did not answer for it. @param {Admin} admin @param {string} collection @param {string[]} ids */
async function readRows(admin, collection, ids) {
  const values = /** @type {Map<string, Value | null>} */ (new Map());
  const count = progress(`reading the rows of ${collection}`, ids.length);
  let due = ids;
  for (const pause of PAUSES_MS) {
    if (due.length === 0) break;
    await sleep(pause);
    const stale = /** @type {string[]} */ ([]);
    await eachOf(due, async (id) => {
      try {
        const value = await admin.get(collection, id);
        if (value.isStale) return stale.push(id);
        values.set(id, value);
      } catch (error) {
        const status = error instanceof WeirError ? error.status : undefined;
        if (status === 404) values.set(id, null);
        else if (status !== 502 && status !== 504) throw error;
      }
      return count();
    });
    due = stale;
  }
  return values;
}

/**
 * All the stored records, in which those with these ids are as Postgres has them. `unread` are those that may not be.
 * @param {Admin} admin @param {string} collection @param {number} limit of a page @param {string[]} ids
 */
export async function presentRecords(admin, collection, limit, ids) {
  const values = await readRows(admin, collection, ids);
  // The reads have brought the rows' labels to D1.
  const records = await storedRecords(admin, collection, limit);
  const aliases = new Set([...records.values()].flatMap((record) => record.aliases ?? []));
  for (const [id, value] of values) {
    const stored = records.get(id);
    if (value === null) records.delete(id);
    // D1 takes no fetched values when its quota is short.
    else if (stored ? stored.text !== undefined : !aliases.has(id))
      records.set(id, { ...(stored ?? { id, pushed: false }), text: value.text() });
  }
  return { records, unread: ids.filter((id) => !values.has(id)) };
}
