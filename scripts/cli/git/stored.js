// Reads what the Worker has of a collection, with each value as its text.
import { parseTree } from "jsonc-parser";
import { fieldsOf, sourceOf } from "../json/text.js";
import { SCHEMA } from "../layers/names.js";
import { progress } from "../progress.js";
import { fitsFileName } from "./file-names.js";

/** @import { Admin, BatchRecord, Release } from "weir/admin" */
/** A record. It has no `text` if its value is in R2 or is not JSON. @typedef {BatchRecord & { text?: string, isLarge?: boolean }} Stored */
/** A layer or the schema. It has no `text` if it has only a release. @typedef {{ text?: string, etag?: string, release: Release | null }} StoredLayer */

/** The layers that exist, by name, with the schema as `$schema`. @param {Admin} admin @param {string} collection */
export async function storedLayers(admin, collection) {
  const { layers, schema } = await admin.layers(collection);
  const found = /** @type {Map<string, StoredLayer>} */ (new Map());
  for (const { name, etag, release } of [...(schema ? [schema] : []), ...layers]) {
    // One that has reached every shop, and is not on trial, is the value in force.
    const underWay = release?.percent === 100 && release.started && !release.guard ? null : release;
    if (etag) {
      const value = await (name === SCHEMA ? admin.getSchema(collection) : admin.getLayer(collection, name));
      found.set(name, { text: value.text(), etag: value.etag, release: underWay });
    } else if (release) found.set(name, { release });
  }
  return found;
}

/** @param {Admin} admin @param {string} collection @param {number} limit of a page @returns {Promise<Map<string, Stored>>} by id */
export async function storedRecords(admin, collection, limit) {
  const [found, count] = [new Map(), progress(`reading ${collection}`)];
  for (let after = /** @type {string | null} */ (""); after !== null; ) {
    const text = await admin.exportPage(collection, { after: after || undefined, limit });
    /** @type {{ records: BatchRecord[], large: BatchRecord[], next: string | null }} */
    const { records, large, next } = JSON.parse(text);
    const nodes = fieldsOf(parseTree(text)).get("records")?.children ?? [];
    for (const [index, { value, base64, whitespace = ["", ""], ...record }] of records.entries()) {
      const node = fieldsOf(nodes[index]).get("value");
      found.set(record.id, { ...record, text: node && `${whitespace[0]}${sourceOf(text, node)}${whitespace[1]}` });
    }
    for (const record of large) found.set(record.id, { ...record, isLarge: true });
    count(records.length + large.length);
    after = next;
  }
  return found;
}

/** Why `pull` does not write a record, if it does not. `apply` then never deletes it for having no file. @param {Stored} stored */
export function whyLeftOut({ id, pushed, isLarge, text }) {
  if (pushed === false) return "fetched from its source";
  if (isLarge) return "in R2";
  if (text === undefined) return "not JSON";
  return fitsFileName(id) ? undefined : "its id is too long for a file's name";
}
