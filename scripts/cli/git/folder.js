// Reads the folder that `weir apply` takes and `weir pull` writes. Each collection has a folder in it, with any of
// schema.json, layers/NAME.json, records/ID.json and labels.json.
import { existsSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { isLayerName, layerName } from "../layers/names.js";
import { nameIn, recordId } from "./file-names.js";
import { readLabels } from "./labels.js";

/** @import { File, Files, SchemaFile } from "./files.js" */
/** @typedef {File & { labels: import("./labels.js").Labels }} RecordFile */
/**
 * What a collection's folder has. `layers` and `records` are undefined if it has no such folder.
 * @typedef {object} Contents
 * @property {string} name
 * @property {SchemaFile} [schema]
 * @property {Map<string, File>} [layers] by name
 * @property {Map<string, RecordFile>} [records] by id
 * @property {boolean} hasLabels
 */

const PARTS = ["schema.json", "layers", "records", "labels.json"];

/** @param {string} folder */
const namesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => !name.startsWith("."))
    .sort();
/** @param {string} path */
const isFolder = (path) => statSync(path).isDirectory();
/** @param {string} name */
const isJsonFile = (name) => /\.json$/i.test(name);
/** @param {string} name */
export const asLayer = (name) => (isLayerName(layerName(name)) ? layerName(name) : undefined);

/**
 * The paths of a folder's JSON files, by what their names stand for.
 * @param {string} folder @param {(name: string) => string | undefined} spell @param {string} what @param {Files} files
 */
export function pathsIn(folder, spell, what, files) {
  const paths = /** @type {Map<string, string>} */ (new Map());
  for (const fileName of existsSync(folder) ? namesIn(folder) : []) {
    const [path, name] = [join(folder, fileName), spell(nameIn(fileName) ?? "")];
    if (isFolder(path)) files.refuse(`${path}: a folder is not read here. A slash in an id is written %2F`);
    else if (!isJsonFile(fileName)) files.warnings.push(`${path} is skipped, since its name does not end in .json`);
    else if (name === undefined) files.refuse(`${path}: its name is not ${what}`);
    else if (paths.has(name)) files.refuse(`${path}: ${paths.get(name)} is for ${name} too`);
    else paths.set(name, path);
  }
  return paths;
}

/** @param {string} folder @param {string} name @param {Files} files @returns {Promise<Contents>} */
async function readCollection(folder, name, files) {
  const present = namesIn(folder);
  const has = (/** @type {string} */ part) => present.includes(part);
  // It is probably misspelt or misplaced, and what it holds would not be applied.
  for (const odd of present.filter(
    (part) => !PARTS.includes(part) && (isJsonFile(part) || isFolder(join(folder, part))),
  ))
    files.refuse(`${join(folder, odd)}: expected one of ${PARTS.join(", ")}`);

  const schema = has("schema.json") ? await files.schema(join(folder, "schema.json")) : undefined;
  const [layers, records] = [new Map(), new Map()];
  for (const [layer, path] of pathsIn(join(folder, "layers"), asLayer, "a layer's name", files)) {
    const file = files.layer(path);
    if (file) layers.set(layer, file);
  }
  const labels = has("labels.json") ? readLabels(name, join(folder, "labels.json"), files) : new Map();
  const what = name === "config" ? "a shop's host name" : "a record's id";
  const paths = pathsIn(join(folder, "records"), (id) => recordId(name, id), what, files);
  for (const [id, path] of paths) {
    const file = files.record(path);
    if (file) records.set(id, { ...file, labels: labels.get(id) ?? {} });
  }
  for (const id of labels.keys())
    if (!paths.has(id)) files.warnings.push(`the labels of ${name}/${id} are not applied, since it has no file`);
  return {
    name,
    schema,
    layers: has("layers") ? layers : undefined,
    records: has("records") ? records : undefined,
    hasLabels: has("labels.json"),
  };
}

/** What is wrong with it goes to `files`. @param {string} folder @param {Files} files */
export async function readFolder(folder, files) {
  const collections = /** @type {Contents[]} */ ([]);
  for (const name of namesIn(folder).filter((each) => isFolder(join(folder, each)))) {
    const path = join(folder, name);
    if (!namesIn(path).some((part) => PARTS.includes(part)))
      files.warnings.push(`${path} is skipped, since it has none of ${PARTS.join(", ")}`);
    else if (collections.some((other) => other.name === name.toLowerCase())) files.refuse(`${path}: it is there twice`);
    else collections.push(await readCollection(path, name.toLowerCase(), files));
  }
  if (collections.length === 0)
    files.refuse(
      `${folder}: expected a folder for each collection in it, such as config, with any of ${PARTS.join(", ")}`,
    );
  return collections;
}
