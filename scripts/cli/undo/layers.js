// Finds the layers and schemas that were changed from some time on, and how to undo each change.
import { releaseInWords, unchangedSince } from "../layers/change.js";
import { OVERRIDE, SCHEMA } from "../layers/names.js";
import { changedAgain, isOfWave, NOT_IN_HISTORY } from "./wave.js";

/** @import { Admin, LayerRevision } from "weir/admin" */
/** @import { Item, Verdict, Wave } from "./wave.js" */

/** These are ways back themselves, the guard's and an earlier undo's among them. */
const WAYS_BACK = ["rollback", "take-back", "narrow"];
const RESIZING = ["widen", "narrow", "complete"];

/**
 * How the later revisions stand to the wave's first change.
 * @param {LayerRevision} change @param {LayerRevision[]} later
 * @returns {"none" | "repeated" | "others"} `none` also if its author only resized the release that it started
 */
function sequelOf(change, later) {
  const isOwn = (/** @type {LayerRevision} */ own) => own.by === change.by;
  if (later.every((own) => change.action === "release" && isOwn(own) && RESIZING.includes(own.action))) return "none";
  // A rollback to a value from before the change is someone's own decision.
  const values = [change, ...later.filter((own) => own.action !== "rollback")].map(({ etag }) => etag);
  const isRepeat = (/** @type {LayerRevision} */ own) =>
    own.action === "rollback" ? values.includes(own.etag) : isOwn(own) || own.by === "guard";
  return later.every(isRepeat) ? "repeated" : "others";
}

/**
 * By the Worker's rule for records: only a change that is still the latest is undone, unless the wave is `repeated`.
 * @param {Admin} admin @param {string} collection @param {string} name @param {LayerRevision[]} revisions newest first @param {Wave} wave
 * @returns {Verdict | undefined} undefined if the wave did not change it
 */
function judge(admin, collection, name, revisions, wave) {
  const index = revisions.findLastIndex((own) => isOfWave(own, wave) && !WAYS_BACK.includes(own.action));
  const [newest, change, before] = [revisions[0], revisions[index], revisions[index + 1]];
  if (!newest || !change) return undefined;
  if (name === OVERRIDE) return { state: "spared", reason: "the kill switch is only changed by hand" };
  if (!before && change.revision > 1) return NOT_IN_HISTORY;

  const [old, release] = [before?.release, newest.release];
  const [isValueBack, isOldRelease] = [newest.etag === (before?.etag ?? null), release?.etag === old?.etag];
  if (isValueBack && (!release || (isOldRelease && release.percent <= (old?.percent ?? 0))))
    return { state: "already-undone" };
  const sequel = sequelOf(change, revisions.slice(0, index));
  if (sequel === "others" || (sequel === "repeated" && !wave.repeated))
    return changedAgain(newest.by, sequel === "repeated");

  const isOnlyTheRelease = isValueBack || (sequel === "none" && ["release", "widen"].includes(change.action));
  if (release && old && isOldRelease && change.action !== "release")
    return isOnlyTheRelease
      ? { state: "undone", undo: () => admin.setRelease(collection, name, old.percent) }
      : { state: "spared", reason: "a rollback would end its release, which began earlier" };
  // One that had reached every shop was the layer's value, which does come back.
  const isLost = old && old.etag !== before?.etag && !(old.percent === 100 && old.started && !old.guard);
  const warning = isLost
    ? `${collection}, layer ${name}: its earlier release (${releaseInWords(old)}) stays gone`
    : undefined;
  if (release && isOnlyTheRelease)
    return { state: "undone", warning, undo: () => admin.takeBackRelease(collection, name) };

  const conditions = unchangedSince(newest.etag);
  if (before?.etag)
    return { state: "undone", warning, undo: () => admin.rollbackLayer(collection, name, before.revision, conditions) };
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
