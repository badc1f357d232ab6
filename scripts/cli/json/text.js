// Compares JSON by its text, so that a number's spelling counts and a large one is not rounded.
import { parseTree } from "jsonc-parser";

/** @import { Node } from "jsonc-parser" */
/** @import { Difference } from "weir/admin" */

const LONGEST_SHOWN = 200;

/** @param {unknown} value @returns {value is Record<string, unknown>} */
export const isObject = (value) => typeof value === "object" && value !== null && !Array.isArray(value);

/** @param {string} pointer @param {string} name */
export const pointerTo = (pointer, name) => `${pointer}/${name.replaceAll("~", "~0").replaceAll("/", "~1")}`;

/** @param {string} pointer */
export const stepsOf = (pointer) =>
  pointer
    .split("/")
    .slice(1)
    .map((step) => step.replaceAll("~1", "/").replaceAll("~0", "~"));

/** @param {string} text */
const compact = (text) => text.replaceAll(/("[^"\\]*(?:\\.[^"\\]*)*")|\s+/g, "$1");

/** Whether two values differ at most in white space, which editors and git's line endings change. @param {string} one @param {string} other */
export const isSameJson = (one, other) => one === other || compact(one) === compact(other);

/** An object's fields. A name that is repeated has its last value. @param {Node | undefined} node @returns {Map<string, Node | undefined>} */
export const fieldsOf = (node) => new Map(node?.children?.map(({ children }) => [children?.[0]?.value, children?.[1]]));

/** @param {string} text @param {Node} node */
export const sourceOf = (text, { offset, length }) => text.slice(offset, offset + length);

/** The fields in which two values differ. The order of keys is not among them. @param {string} before @param {string} after */
export function differences(before, after) {
  const shown = (/** @type {string | null} */ text) =>
    text && text.length > LONGEST_SHOWN ? `${text.slice(0, LONGEST_SHOWN)}…` : text;
  /** @param {Node | undefined} old @param {Node | undefined} next @param {string} pointer @returns {Difference[]} */
  function compare(old, next, pointer) {
    if (old?.type === "object" && next?.type === "object") {
      const [olds, nexts] = [fieldsOf(old), fieldsOf(next)];
      return [...new Set([...olds.keys(), ...nexts.keys()])].flatMap((name) =>
        compare(olds.get(name), nexts.get(name), pointerTo(pointer, name)),
      );
    }
    const [from, to] = [old ? compact(sourceOf(before, old)) : null, next ? compact(sourceOf(after, next)) : null];
    return from === to ? [] : [{ pointer, before: shown(from), after: shown(to) }];
  }
  return compare(parseTree(before), parseTree(after), "");
}
