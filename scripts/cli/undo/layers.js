// Finds the layers and schemas that were changed from some time on, and how to undo each change.
import { unchangedSince } from "../layers/change.js";
import { OVERRIDE, SCHEMA } from "../layers/names.js";

/** @import { Admin, LayerRevision } from "weir/admin" */
/** @import { Item, Wave } from "./command.js" */

/** These are ways back themselves, the guard's and an earlier undo's among them. */
const WAYS_BACK = ["rollback", "take-back", "narrow"];

/**
 * By the Worker's rule for records: only a change that is still the latest is undone.
 * @param {Admin} admin @param {string} collection @param {string} name @param {LayerRevision[]} revisions newest first @param {Wave} wave
 * @returns {Pick<Item, "state" | "reason" | "undo"> | undefined} undefined if the wave did not change it
 */
function judge(admin, collection, name, revisions, { since, by }) {
  const index = revisions.findLastIndex(
    (own) =>
      Date.parse(own.at) >= Date.parse(since) &&
      !WAYS_BACK.includes(own.action) &&
      (by === undefined || by.toLowerCase() === own.by.toLowerCase()),
  );
  const [newest, change, before] = [revisions[0], revisions[index], revisions[index + 1]];
  if (!newest || !change) return undefined;
  if (name === OVERRIDE) return { state: "spared", reason: "the kill switch is only changed by hand" };
  if (!before && change.revision > 1) return { state: "not-restorable", reason: "history does not have what it was" };

  const [old, release] = [before?.release, newest.release];
  const isReleaseBack = !release || (release.etag === old?.etag && release.percent <= old.percent);
  if (newest.etag === (before?.etag ?? null) && isReleaseBack) return { state: "already-undone" };
  if (newest !== change) return { state: "spared", reason: "it has changed again" };
  if (change.action === "release") return { state: "undone", undo: () => admin.takeBackRelease(collection, name) };
  if (change.action === "widen" && old)
    return { state: "undone", undo: () => admin.setRelease(collection, name, old.percent) };
  if (release) return { state: "spared", reason: "a rollback would end its release, which began earlier" };

  const conditions = unchangedSince(newest.etag);
  if (before?.etag)
    return { state: "undone", undo: () => admin.rollbackLayer(collection, name, before.revision, conditions) };
  // A rollback to having no value shows in history as a way back, which no later run undoes.
  if (before)
    return { state: "created", undo: () => admin.rollbackLayer(collection, name, before.revision, conditions) };
  const remove = () =>
    name === SCHEMA ? admin.deleteSchema(collection, conditions) : admin.deleteLayer(collection, name, conditions);
  return { state: "created", undo: remove };
}

/** The schema is first. @param {Admin} admin @param {string} collection @param {Wave} wave */
export async function changedLayers(admin, collection, wave) {
  const { layers, schema } = await admin.layers(collection);
  const items = /** @type {Item[]} */ ([]);
  for (const { name, at } of [...(schema ? [schema] : []), ...layers]) {
    if (Date.parse(at) < Date.parse(wave.since)) continue;
    const verdict = judge(admin, collection, name, await admin.layerHistory(collection, name), wave);
    if (verdict) items.push({ collection, kind: name === SCHEMA ? "schema" : "layer", name, ...verdict });
  }
  return items;
}
