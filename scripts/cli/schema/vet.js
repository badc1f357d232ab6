// Refuses the schemas that the Worker refuses, as src/layers/schema/vet.rs does, short of working out their cost.
import { isObject, stepsOf } from "../json/text.js";

/** @typedef {Record<string, unknown>} Keywords */

const DIALECT = "json-schema.org/draft/2020-12/schema";
const MOST_PATTERNS = 100;
const MOST_LEVELS = 300;
/** The keywords whose schemas apply to the same value as the schema that has them. */
const OF_SAME_VALUE = ["allOf", "anyOf", "oneOf", "not", "if", "then", "else", "dependentSchemas", "dependencies"];
const OF_FIELDS = ["properties", "patternProperties", "additionalProperties", "unevaluatedProperties", "propertyNames"];
const OF_ITEMS = ["prefixItems", "items", "additionalItems", "contains", "unevaluatedItems"];
const WITH_SCHEMAS = [...OF_SAME_VALUE, ...OF_FIELDS, ...OF_ITEMS, "$defs", "definitions", "contentSchema"];
/** Those that hold an object of schemas, rather than one or a list. */
const MAPS = ["properties", "patternProperties", "dependentSchemas", "dependencies", "$defs", "definitions"];

/** @param {Keywords} schema @param {string[]} keywords */
const subschemas = (schema, keywords) =>
  keywords
    .flatMap((keyword) => (MAPS.includes(keyword) ? Object.values(schema[keyword] ?? {}) : schema[keyword]))
    .filter(isObject);

/** What a `$ref` of the form `#/pointer` leads to. @param {unknown} root @param {unknown} reference @returns {unknown} */
export function resolve(root, reference) {
  if (typeof reference !== "string" || !/^#(\/|$)/.test(reference)) return undefined;
  const into = (/** @type {unknown} */ part, /** @type {string} */ step) =>
    typeof part === "object" && part !== null && Object.hasOwn(part, step) ? Reflect.get(part, step) : undefined;
  return stepsOf(decodeURIComponent(reference.slice(1))).reduce(into, root);
}

/** @param {string} pattern */
function vetPattern(pattern) {
  // Escapes and classes are passed over whole, so that `\(?=` and `[(?=]` are not taken for look-around.
  const parts = pattern.match(/\\[1-9k]|\\.|\[(?:\\.|[^\]\\])*\]|\(\?<?[=!]/gs) ?? [];
  if (parts.some((part) => /^(\\[1-9k]|\()/.test(part)))
    throw new Error(`a pattern may have no look-around or back-reference, got ${JSON.stringify(pattern)}`);
}

/** @param {unknown} root @param {Set<Keywords>} schemas */
function vetCircles(root, schemas) {
  const cleared = new Set();
  /** @param {Keywords} schema @param {Keywords[]} trail */
  function follow(schema, trail) {
    if (trail.includes(schema)) throw new Error("its references go round in a circle without going into the value");
    if (cleared.has(schema)) return;
    for (const inner of [resolve(root, schema.$ref), ...subschemas(schema, OF_SAME_VALUE)].filter(isObject))
      follow(inner, [...trail, schema]);
    cleared.add(schema);
  }
  for (const schema of schemas) follow(schema, []);
}

/** Throws if the Worker would refuse it, and otherwise gives every schema that is in it. @param {unknown} root */
export function vet(root) {
  const schemas = /** @type {Set<Keywords>} */ (new Set());
  if (typeof root === "boolean") return schemas;
  if (!isObject(root)) throw new Error("expected an object");
  if ("$schema" in root && !String(root.$schema).replace(/#+$/, "").endsWith(DIALECT))
    throw new Error(`$schema: expected https://${DIALECT}, or none, got ${JSON.stringify(root.$schema)}`);

  const targets = new Set([root]);
  /** Gives how many levels of schemas it has. @param {Keywords} schema @returns {number} */
  function lookAt(schema) {
    schemas.add(schema);
    const unsupported = ["$dynamicRef", "$recursiveRef", ...(schema === root ? [] : ["$id", "$schema"])];
    const keyword = unsupported.find((name) => name in schema);
    if (keyword) throw new Error(`${keyword} is not supported inside a schema; use $defs, and $ref with #/$defs/NAME`);
    const target = resolve(root, schema.$ref);
    if ("$ref" in schema && target === undefined)
      throw new Error(
        `$ref: expected a pointer to a part of this schema, such as #/$defs/NAME, got ${JSON.stringify(schema.$ref)}. Nothing is fetched`,
      );
    if (isObject(target)) targets.add(target);
    return 1 + Math.max(0, ...subschemas(schema, WITH_SCHEMAS).map(lookAt));
  }
  let levels = 0;
  for (const target of targets) {
    levels += lookAt(target);
    if (levels > MOST_LEVELS)
      throw new Error(`it and the schemas that it refers to have over ${MOST_LEVELS} levels together`);
  }

  const patterns = [...schemas]
    .flatMap(({ pattern, patternProperties }) => [pattern, ...Object.keys(patternProperties ?? {})])
    .filter((pattern) => typeof pattern === "string");
  if (patterns.length > MOST_PATTERNS) throw new Error(`it has over ${MOST_PATTERNS} patterns`);
  for (const pattern of patterns) vetPattern(pattern);
  vetCircles(root, schemas);
  return schemas;
}
