// Request bodies that hold JSON as it was given, so that keys keep their order and numbers their spelling.
import { invalid } from "./transport.js";

/** @import { BatchRecord, Proposal } from "./types.js" */

/** Text and bytes are JSON already. They are checked, since they go inside other JSON. @param {unknown} value @param {string} name */
function textOf(value, name) {
  if (typeof value !== "string" && !(value instanceof Uint8Array)) return JSON.stringify(value);
  try {
    const text = typeof value === "string" ? value : new TextDecoder("utf-8", { fatal: true }).decode(value);
    JSON.parse(text);
    return text;
  } catch {
    throw invalid(`${name}: expected JSON`);
  }
}

/** An object with one more field, whose value is JSON already. @param {object} fields @param {string} name @param {string | undefined} text */
function withField(fields, name, text) {
  const others = JSON.stringify(fields);
  return text === undefined ? others : `${others.slice(0, -1)}${others === "{}" ? "" : ","}"${name}":${text}}`;
}

/** @param {BatchRecord} record */
export function recordText(record) {
  if (record?.json === undefined) return JSON.stringify(record ?? null);
  const { json, ...fields } = record;
  if (fields.value !== undefined) throw invalid(`${record.id}: give value or json, not both`);
  const text = textOf(json, `${record.id}: json`);
  const whitespace = [text.slice(0, text.length - text.trimStart().length), text.slice(text.trimEnd().length)];
  return withField({ ...(whitespace.join("") && { whitespace }), ...fields }, "value", text.trim());
}

/** @param {BatchRecord[]} records */
export const batchText = (records) =>
  Array.isArray(records) ? `{"records":[${records.map(recordText).join(",")}]}` : JSON.stringify({ records });

/** @param {Proposal} proposal */
export function proposalText({ layers = [], schema }) {
  const changes = layers.map(({ value, ...fields }) => withField(fields, "value", textOf(value, fields.name)));
  return `{"layers":[${changes.join(",")}]${schema === undefined ? "" : `,"schema":${textOf(schema, "schema")}`}}`;
}
