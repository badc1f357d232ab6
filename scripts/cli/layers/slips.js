// Changes of layers that the Worker takes, but that are probably not meant. Pure.
import { Stop } from "../../lib/commands.js";
import { counted, plain } from "../print.js";
import { DEFAULTS, OVERRIDE } from "./names.js";

const MOST_TYPOS = 2;

/** Whether so many letters added, dropped or replaced make one word of the other. @param {string} one @param {string} other @param {number} edits @returns {boolean} */
function isWithin(one, other, edits) {
  if (edits < 0) return false;
  if (!one || !other) return one.length + other.length <= edits;
  const [rest, otherRest] = [one.slice(1), other.slice(1)];
  if (one[0] === other[0]) return isWithin(rest, otherRest, edits);
  return (
    isWithin(rest, other, edits - 1) || isWithin(one, otherRest, edits - 1) || isWithin(rest, otherRest, edits - 1)
  );
}

/** Whether a layer reaches records that do not name it. @param {string} name */
export const appliesToAll = (name) => name === DEFAULTS || name === OVERRIDE;

/** The refusal of a slip that `--force` allows. @param {string} cause a sentence with its last mark */
export const unlessForced = (cause) =>
  new Stop(plain(`nothing was changed, since ${cause} --force goes on all the same`));

/** Throws if a new layer's name is nearly `override` or `defaults`. @param {string} name */
export function refuseNearMiss(name) {
  const meant = [OVERRIDE, DEFAULTS].find((own) => own !== name && isWithin(name, own, MOST_TYPOS));
  if (meant) throw unlessForced(`a layer ${name} reaches only the records that name it. Did you mean ${meant}?`);
}

/** @param {number} count @param {string} name the layer's */
export const stillNamed = (count, name) => `${counted(count, "record")} still name${count === 1 ? "s" : ""} ${name}`;

/**
 * Gives the warnings about one layer's change, or throws if it needs `--force`.
 * @param {import("weir/admin").Proposal} proposal @param {import("weir/admin").Layer | null | undefined} present
 * @param {number} count how many records name it @param {boolean | undefined} isForced
 */
export function slipsOf({ layers: [change] = [] }, present, count, isForced) {
  if (!change || change.takeBack || appliesToAll(change.name)) return [];
  const [{ name, value }, exists] = [change, !!(present?.etag || present?.release)];
  if (value && !exists) {
    if (!isForced) refuseNearMiss(name);
    return count === 0 ? [`the layer is new, and no record names ${name}, so it reaches none yet`] : [];
  }
  if (value !== null || !exists || count === 0) return [];
  if (!isForced) throw unlessForced(`${stillNamed(count, name)}.`);
  return [stillNamed(count, name)];
}
