// The schema of what storefronts get: a record's, less its private fields.
import { isObject, stepsOf } from "../json/text.js";
import { resolve, vet } from "./vet.js";

/** @import { Keywords } from "./vet.js" */

/** They say nothing of a type. Some may hold a `$ref` that is only data, and `tsType` would be copied into the code. */
const LEFT_OUT = ["$schema", "$id", "id", "default", "examples", "nullable", "tsType", "tsEnumNames", "extends"];

/**
 * A copy of a schema without the field at these steps. Other fields may refer to the same schemas, and keep theirs.
 * @param {unknown} schema @param {string[]} steps @param {(reference: unknown) => unknown} follow @returns {unknown}
 */
function without(schema, steps, follow) {
  const [step, ...rest] = steps;
  if (!isObject(schema) || step === undefined) return schema;
  const { $ref, title, ...copy } = schema;
  const here = (/** @type {unknown} */ inner) => without(inner, steps, follow);
  const below = (/** @type {unknown} */ inner) => (rest.length > 0 ? without(inner, rest, follow) : false);
  // The Worker hides a field whatever its letter case.
  const isMeant = (/** @type {string} */ name) => step === "*" || name.toLowerCase() === step.toLowerCase();
  const eachIn = (/** @type {unknown} */ map, /** @type {(name: string) => boolean} */ isChosen) =>
    Object.fromEntries(
      Object.entries(map ?? {})
        .filter(([name]) => rest.length > 0 || !isChosen(name))
        .map(([name, inner]) => [name, isChosen(name) ? below(inner) : inner]),
    );

  if ($ref !== undefined) copy.allOf = [follow($ref), copy.allOf ?? []].flat();
  for (const keyword of ["allOf", "anyOf", "oneOf"])
    if (Array.isArray(copy[keyword])) copy[keyword] = copy[keyword].map(here);
  for (const keyword of ["then", "else"]) if (keyword in copy) copy[keyword] = here(copy[keyword]);
  if (copy.properties) copy.properties = eachIn(copy.properties, isMeant);
  if (Array.isArray(copy.required) && rest.length === 0) copy.required = copy.required.filter((name) => !isMeant(name));
  // One type stands for all of a map's values or a list's items, so what is private in one is left out of all.
  if (copy.patternProperties && step === "*") copy.patternProperties = eachIn(copy.patternProperties, () => true);
  if (copy.additionalProperties && (step === "*" || rest.length > 0))
    copy.additionalProperties = below(copy.additionalProperties);
  if (step === "*" || (/^\d+$/.test(step) && rest.length > 0)) {
    if (copy.items) copy.items = below(copy.items);
    if (Array.isArray(copy.prefixItems)) copy.prefixItems = copy.prefixItems.map(below);
  }
  return copy;
}

/** @param {string} text a schema that the Worker takes @param {string[]} privateFields JSON pointers @returns {Keywords} */
export function publicSchema(text, privateFields) {
  const root = JSON.parse(text);
  const schemas = vet(root);
  // Each reference gets a definition of its own, since it may lead into a part that is left out.
  const [names, definitions] = [new Map(), /** @type {Keywords} */ ({})];
  for (const schema of [...schemas].filter((each) => "$ref" in each)) {
    const target = resolve(root, schema.$ref);
    if (!names.has(target)) {
      const plain = (stepsOf(String(schema.$ref)).at(-1) ?? "").replaceAll(/\W|^_+/g, "") || "Nested";
      names.set(target, plain in definitions ? `${plain}${names.size}` : plain);
      definitions[names.get(target)] = target;
    }
    schema.$ref = `#/$defs/${names.get(target)}`;
  }
  for (const schema of schemas) for (const keyword of [...LEFT_OUT, "$defs", "definitions"]) delete schema[keyword];
  const follow = (/** @type {unknown} */ reference) => resolve({ $defs: definitions }, reference);
  const shown = privateFields.reduce((schema, pointer) => without(schema, stepsOf(pointer), follow), root);
  return structuredClone({ ...(isObject(shown) ? shown : {}), $defs: definitions });
}
