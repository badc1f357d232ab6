// A wave is the changes that `weir undo` is asked to undo. This is what its records and its layers share.
import { allOf } from "../connection.js";

/** With `repeated`, what the same author changed again is undone too. @typedef {{ since: string, by?: string, repeated?: boolean }} Wave */
/**
 * What becomes of something that the wave changed.
 * @typedef {object} Verdict
 * @property {"undone" | "deleted" | "created" | "already-undone" | "spared" | "not-restorable"} state once the run is over
 * @property {string} [reason]
 * @property {boolean} [repeated] whether it is spared only for lack of --repeated
 * @property {string} [warning] what undoing it does not bring back
 * @property {() => Promise<{ warnings: string[] } | boolean>} [undo]
 */
/** @typedef {Verdict & { collection: string, kind: "record" | "layer" | "schema", name: string }} Item */

/** @type {Verdict} */
export const NOT_IN_HISTORY = { state: "not-restorable", reason: "history does not have what it was" };

/** @param {string | null} by @param {boolean} repeated @returns {Verdict} */
export const changedAgain = (by, repeated) => ({
  state: "spared",
  reason: `${by ?? "someone"} changed it again`,
  repeated,
});

/** @param {{ at: string, by: string | null }} revision @param {Wave} wave */
export const isOfWave = (revision, { since, by }) =>
  Date.parse(revision.at) >= Date.parse(since) && (by === undefined || by.toLowerCase() === revision.by?.toLowerCase());

/** Who last changed each thing that was changed from this time on. @param {import("weir/admin").Admin} admin @param {string[]} collections @param {string} since */
export async function authorsSince(admin, collections, since) {
  const authors = /** @type {Set<string>} */ (new Set());
  for (const collection of collections) {
    const { layers, schema } = await admin.layers(collection);
    const shared = [...(schema ? [schema] : []), ...layers].filter((layer) => isOfWave(layer, { since }));
    const records = await allOf("records", (paging) => admin.changes(collection, { since, ...paging }));
    for (const { by } of [...shared, ...records]) if (by && by !== "origin") authors.add(by);
  }
  return [...authors].sort();
}
