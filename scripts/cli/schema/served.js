// What a record is served as once its layers are merged in, and where that breaks a schema. It is only for checks:
// the values are parsed, so their numbers may be rounded.
import { isObject, stepsOf } from "../json/text.js";
import { DEFAULTS, OVERRIDE } from "../layers/names.js";

/** @import { Violation } from "weir/admin" */
/** @import { Schema } from "./validator.js" */
/** A value, and the layer that gives it. The record's own has none. @typedef {{ layer?: string, value: unknown }} Given */

/** The later wins. Objects merge by key, and anything else replaces. @param {unknown} earlier @param {unknown} later @returns {unknown} */
function merge(earlier, later) {
  if (!isObject(earlier) || !isObject(later)) return later;
  // In a Map, a key such as `__proto__` is like any other.
  const fields = new Map(Object.entries(earlier));
  for (const [name, value] of Object.entries(later)) fields.set(name, merge(fields.get(name), value));
  return Object.fromEntries(fields);
}

/** The last to give the merged value at a pointer, or the array that it is in. @param {Given[]} given @param {string} pointer */
function giverOf(given, pointer) {
  let here = given;
  for (const step of stepsOf(pointer)) {
    if (!isObject(here.at(-1)?.value)) break;
    here = here
      .slice(here.findLastIndex(({ value }) => !isObject(value)) + 1)
      .flatMap(({ layer, value }) =>
        isObject(value) && Object.hasOwn(value, step) ? [{ layer, value: value[step] }] : [],
      );
  }
  return here.at(-1);
}

/** @param {Schema} schema @param {Given[]} given @returns {Violation[]} */
const blamed = (schema, given) =>
  schema.ofValue(given.map(({ value }) => value).reduce(merge)).map((violation) => {
    const layer = giverOf(given, violation.pointer)?.layer;
    return layer === undefined ? violation : { ...violation, layer };
  });

/** Whether one of them is the same fault at the same place. @param {Violation[]} violations @param {Violation} other */
const hasLike = (violations, other) =>
  violations.some(({ pointer, detail }) => pointer === other.pointer && detail === other.detail);

/**
 * Where a record breaks the schema as it is served, or would once the override is lifted.
 * @param {Schema} schema @param {Map<string, unknown>} layers the values by name
 * @param {string[]} named the record's own layers @param {unknown} own its value
 */
export function servedViolations(schema, layers, named, own) {
  if (!isObject(own)) return schema.ofValue(own);
  const present = (/** @type {string[]} */ names) =>
    names.filter((layer) => layers.has(layer)).map((layer) => ({ layer, value: layers.get(layer) }));
  const below = [...present([DEFAULTS, ...named]), { value: own }];
  const whole = blamed(schema, [...below, ...present([OVERRIDE])]);
  if (!layers.has(OVERRIDE)) return whole;
  // A field that only the override supplies is not missed, since the record is served with it.
  const found = blamed(schema, below).filter((each) => giverOf(below, each.pointer) || hasLike(whole, each));
  return [...found, ...whole.filter((each) => !hasLike(found, each)).map((each) => ({ ...each, isOfOverride: true }))];
}
