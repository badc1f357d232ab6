// Checks values against a JSON Schema with Ajv, and gives the pointers that the Worker gives.
import { WeirError } from "weir/admin";
import { isObject, pointerTo } from "../json/text.js";
import { vet } from "./vet.js";

/** @import { CodeKeywordDefinition, ErrorObject } from "ajv" */
/** @import { Violation } from "weir/admin" */
/**
 * @typedef {object} Schema
 * @property {(value: unknown) => Violation[]} ofValue where a whole value breaks it
 * @property {(value: unknown) => Violation[]} ofLayer where a layer breaks it, whatever it is merged with
 */

/** The most bytes of a layer or a schema. */
export const LARGEST_LAYER = 64 << 10;
/** Ajv acts on these, and the Worker does not. */
const AJV_ONLY = ["$schema", "$id", "$async", "id", "nullable"];
/** Below these, whether a keyword applies depends on other fields. */
const CONDITIONS = ["if", "dependentSchemas", "dependencies", "unevaluatedProperties"];

/** The Worker takes escapes such as `\_`, which JavaScript refuses in Unicode mode. @param {string} pattern @param {string} flags */
function regExp(pattern, flags) {
  try {
    return new RegExp(pattern, flags);
  } catch {
    return new RegExp(pattern);
  }
}

/** @param {object | boolean} source @param {string[]} ignored keywords */
async function compile(source, ignored) {
  const { Ajv2020 } = await import("ajv/dist/2020.js");
  const ajv = new Ajv2020({
    strict: false,
    allErrors: true,
    verbose: true,
    validateFormats: false,
    ownProperties: true,
    // Otherwise 19.99 is no multiple of 0.01.
    multipleOfPrecision: 6,
    logger: false,
    code: { regExp: Object.assign(regExp, { code: "regExp" }) },
  });
  if (!ajv.validateSchema(source)) {
    const [first] = ajv.errors ?? [];
    throw new Error(`not a valid JSON Schema at "${first?.instancePath}": ${first?.message}`);
  }
  for (const keyword of ignored) ajv.removeKeyword(keyword);
  // Ajv also lists why each alternative failed. The Worker names only the value that fits none.
  for (const keyword of ["anyOf", "oneOf", "contains"]) {
    const definition = /** @type {CodeKeywordDefinition} */ (ajv.getKeyword(keyword));
    const { code } = definition;
    definition.code = (context, type) => {
      const report = context.error.bind(context);
      context.error = (_, ...details) => {
        context.reset();
        report(false, ...details);
      };
      code(context, type);
    };
  }
  const validate = ajv.compile(source);
  const isRepeat = (/** @type {ErrorObject} */ error) => error.keyword === "if" || error.propertyName !== undefined;
  return (/** @type {unknown} */ value) =>
    (validate(value) ? [] : (validate.errors ?? [])).filter((error) => !isRepeat(error));
}

/** A field that is missing or unknown is a violation at that field's own pointer. @param {ErrorObject} error @returns {Violation} */
function worded({ instancePath: pointer, keyword, params, message }) {
  const unknown = params.additionalProperty ?? params.unevaluatedProperty;
  if (params.missingProperty !== undefined)
    return { pointer: pointerTo(pointer, params.missingProperty), detail: "required, and missing" };
  if (unknown !== undefined) return { pointer: pointerTo(pointer, unknown), detail: "the schema allows no such field" };
  if (keyword === "items") return { pointer: `${pointer}/${params.limit}`, detail: "the schema allows no such item" };
  if (keyword === "enum") return { pointer, detail: `expected one of ${JSON.stringify(params.allowedValues)}` };
  if (keyword === "const") return { pointer, detail: `expected ${JSON.stringify(params.allowedValue)}` };
  if (keyword === "false schema") return { pointer, detail: "the schema allows nothing here" };
  return { pointer, detail: `it ${message}` };
}

/** Whether no other layer could mend it, as one can by adding fields to an object. @param {ErrorObject} error */
const isCertain = ({ keyword, data }) =>
  ["type", "false schema", "additionalProperties"].includes(keyword) || !isObject(data);

/** @param {string} text JSON @param {string} name for messages @returns {Promise<Schema>} */
export async function compileSchema(text, name) {
  try {
    if (Buffer.byteLength(text) > LARGEST_LAYER) throw new Error(`a schema may have ${LARGEST_LAYER >> 10} KiB`);
    const source = JSON.parse(text);
    for (const schema of vet(source)) for (const keyword of AJV_ONLY) delete schema[keyword];
    const [whole, unconditional] = [await compile(source, []), await compile(source, CONDITIONS)];
    return {
      ofValue: (value) => whole(value).map(worded),
      ofLayer: (value) => unconditional(value).filter(isCertain).map(worded),
    };
  } catch (error) {
    throw new WeirError("invalid-schema", `${name}: ${/** @type {Error} */ (error).message}`);
  }
}
