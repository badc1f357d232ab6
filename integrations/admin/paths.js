// Names as parts of the API's paths.
import { invalid } from "./transport.js";

/** A URL would drop or climb out of such a segment, and so name something else. @param {string} name */
export function segment(name) {
  if (typeof name !== "string" || ["", ".", ".."].includes(name.trim()))
    throw invalid(`expected a name, got ${JSON.stringify(name)}`);
  return encodeURIComponent(name);
}

/** @param {string} collection @param {string} id */
export const pathOf = (collection, id) => `${segment(collection)}/${segment(id)}`;

/** @param {string} collection @param {string} id */
export const historyPath = (collection, id) => `/weir/history/${pathOf(collection, id)}`;

/** @param {string} collection @param {string} name a layer's, or `$schema` */
export const layerHistoryPath = (collection, name) => `/weir/layer-history/${pathOf(collection, name)}`;
