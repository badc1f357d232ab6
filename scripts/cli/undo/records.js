// Finds the records that were changed from some time on, and how to undo each change.
import { allOf } from "../connection.js";
import { unchangedSince } from "../layers/change.js";
import { ONLY_UPSERTED } from "../print.js";
import { eachOf } from "../progress.js";
import { changedAgain, isOfWave, NOT_IN_HISTORY } from "./wave.js";

/** @import { Admin, ChangedRecord, Collection } from "weir/admin" */
/** @import { Item, Verdict, Wave } from "./wave.js" */

const MAYBE_CREATED =
  "it looks new, but Postgres may have had this very row before, so undo never deletes it. If it is new, delete it there and purge it";

/** @param {Admin} admin @param {Collection} collection @param {ChangedRecord} changed @param {Wave} wave @returns {Verdict} */
function judge(admin, { name, writesSource }, { id, state, revision, etag, by }, wave) {
  const conditions = unchangedSince(etag);
  if (state === "repeated" && !wave.repeated) return changedAgain(by, true);
  if ((state === "undoable" || state === "repeated") && revision !== null) {
    const warning = writesSource && etag === null ? `${name}: of a deleted row, ${ONLY_UPSERTED}` : undefined;
    return { state: "undone", warning, undo: () => admin.rollback(name, id, revision, conditions) };
  }
  if (state === "created" || state === "repeated")
    return { state: "created", undo: () => admin.delete(name, id, conditions) };
  if (state === "undone") return { state: "already-undone" };
  return state === "changed-again" ? changedAgain(by, false) : NOT_IN_HISTORY;
}

/** Whether history shows no record before the wave's first change of it. @param {Admin} admin @param {Item} item @param {Wave} wave */
async function looksCreated(admin, { collection, name }, wave) {
  const revisions = await admin.history(collection, name);
  const index = revisions.findLastIndex((own) => isOfWave(own, wave) && own.by !== "origin" && !own.rollbackOf);
  return revisions[index]?.revision === 1 || revisions[index + 1]?.deleted === true;
}

/** @param {Admin} admin @param {Collection} collection @param {Wave} wave */
export async function changedRecords(admin, collection, wave) {
  const { since, by } = wave;
  const changed = await allOf("records", (paging) => admin.changes(collection.name, { since, by, ...paging }));
  /** @type {Item[]} */
  const items = changed.map((record) => ({
    collection: collection.name,
    kind: "record",
    name: record.id,
    ...judge(admin, collection, record, wave),
  }));
  await eachOf(
    items.filter(({ state }) => collection.writesSource && state === "not-restorable"),
    async (item) => {
      if (await looksCreated(admin, item, wave)) item.reason = MAYBE_CREATED;
    },
  );
  return items;
}
