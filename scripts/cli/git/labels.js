// A collection's labels.json: each record's layers, shop, tags and aliases, by its id.
import { isObject } from "../json/text.js";
import { DEFAULTS, isLayerName, layerName, OVERRIDE } from "../layers/names.js";
import { recordId, shopName } from "./file-names.js";

/** @import { Files } from "./files.js" */
/** @import { Stored } from "./stored.js" */
/** @typedef {{ layers?: string[], shop?: string | null, tags?: string[], aliases?: string[], contentType?: string }} Labels */

export const KINDS = /** @type {const} */ (["layers", "shop", "tags", "aliases"]);
const FIELDS = [...KINDS, "contentType"];

/** @param {string} kind @param {unknown} given @param {number} most @param {(name: string) => string} spell */
function listOf(kind, given, most, spell) {
  const names = typeof given === "string" ? [given] : given;
  if (!Array.isArray(names) || !names.every((name) => typeof name === "string" && /^[^,\p{Cc}]+$/u.test(name.trim())))
    throw new Error(`${kind}: expected a list of names without commas`);
  if (names.length > most) throw new Error(`${kind}: at most ${most}, got ${names.length}`);
  return [...new Set(names.map(spell))];
}

/** One record's labels in the Worker's spelling, so that they compare with what it has. @param {string} collection @param {string} id @param {unknown} given */
function labelsOf(collection, id, given) {
  if (!isObject(given)) throw new Error('expected an object, such as {"layers": ["pro"]}');
  const unknown = Object.keys(given).find((field) => !FIELDS.includes(field));
  if (unknown !== undefined) throw new Error(`unknown field "${unknown}"; expected ${FIELDS.join(", ")}`);
  const { layers, shop, tags, aliases, contentType } = given;
  const lower = (/** @type {string} */ name) => name.trim().toLowerCase();
  const alias = (/** @type {string} */ name) => (name.includes(".") && shopName(name)) || lower(name);

  /** @type {Labels} */
  const labels = {};
  if (layers !== undefined)
    labels.layers = listOf("layers", layers, 8, layerName).filter((name) => name !== DEFAULTS && name !== OVERRIDE);
  const odd = labels.layers?.find((name) => !isLayerName(name));
  if (odd !== undefined) throw new Error(`layers: "${odd}" is not a layer's name`);
  if (tags !== undefined) labels.tags = listOf("tags", tags, Number.POSITIVE_INFINITY, lower);
  if (aliases !== undefined) labels.aliases = listOf("aliases", aliases, 32, alias).filter((name) => name !== id);
  if (shop !== undefined) {
    const owner = shop === null ? null : typeof shop === "string" ? shopName(shop) : undefined;
    if (owner === undefined) throw new Error("shop: expected a host name");
    if (collection !== "config") labels.shop = owner;
    else if (owner !== id) throw new Error("shop: a config belongs to the shop that is its id");
  }
  if (typeof contentType === "string" && /[/+]json\b/i.test(contentType)) labels.contentType = contentType;
  else if (contentType !== undefined) throw new Error("contentType: expected a JSON type");
  return labels;
}

/** @param {string} collection @param {string} path @param {Files} files @returns {Map<string, Labels>} */
export function readLabels(collection, path, files) {
  const [found, all] = [new Map(), JSON.parse(files.json(path)?.text ?? "{}")];
  if (!isObject(all)) files.refuse(`${path}: expected an object, with each record's labels under its id`);
  for (const [key, given] of Object.entries(isObject(all) ? all : {})) {
    try {
      const id = recordId(collection, key);
      if (id === undefined || found.has(id)) throw new Error(id ? "it is there twice" : "this is not a record's id");
      found.set(id, labelsOf(collection, id, given));
    } catch (error) {
      files.refuse(`${path}: "${key}": ${/** @type {Error} */ (error).message}`);
    }
  }
  return found;
}

/** The labels that pushes gave a record. Those from its origin stay out of the folder, so that they remain the origin's. @param {string} collection @param {Stored} stored @returns {Labels} */
export function pushedLabels(collection, stored) {
  const isOwn = (/** @type {typeof KINDS[number]} */ kind) =>
    stored[kind]?.length && !stored.originLabels?.includes(kind) && !(kind === "shop" && collection === "config");
  const labels = Object.fromEntries(KINDS.filter(isOwn).map((kind) => [kind, stored[kind]]));
  return /^application\/json\b/i.test(stored.contentType ?? "")
    ? labels
    : { ...labels, contentType: stored.contentType };
}

/** The file, with a line for each record so that git's diffs and merges go by record. @param {Map<string, Labels>} labels */
export function labelsText(labels) {
  const ids = [...labels.keys()].filter((id) => Object.keys(labels.get(id) ?? {}).length > 0).sort();
  const lines = ids.map((id) => `\n  ${JSON.stringify(id)}: ${JSON.stringify(labels.get(id))}`);
  return `{${lines.join(",")}\n}\n`;
}
