// Finds the records that were changed from some time on, and how to undo each change.
import { allOf } from "../connection.js";
import { unchangedSince } from "../layers/change.js";

/** @import { Admin, ChangedRecord } from "weir/admin" */
/** @import { Item, Wave } from "./command.js" */

/** @param {Admin} admin @param {string} collection @param {ChangedRecord} changed @returns {Pick<Item, "state" | "reason" | "undo">} */
function judge(admin, collection, { id, state, revision, etag }) {
  const conditions = unchangedSince(etag);
  if (state === "undoable" && revision !== null)
    return { state: "undone", undo: () => admin.rollback(collection, id, revision, conditions) };
  if (state === "created") return { state, undo: () => admin.delete(collection, id, conditions) };
  if (state === "undone") return { state: "already-undone" };
  if (state === "changed-again") return { state: "spared", reason: "it has changed again" };
  return { state: "not-restorable", reason: "history does not have what it was" };
}

/** @param {Admin} admin @param {string} collection @param {Wave} wave @returns {Promise<Item[]>} */
export async function changedRecords(admin, collection, wave) {
  const changed = await allOf("records", (paging) => admin.changes(collection, { ...wave, ...paging }));
  return changed.map((record) => ({
    collection,
    kind: "record",
    name: record.id,
    ...judge(admin, collection, record),
  }));
}
