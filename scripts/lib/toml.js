// Edits the text of a TOML file, so that its comments and layout stay. It knows only tables that have a
// `[header]`, so a caller that may meet inline tables or dotted keys parses the result to check it.

const KEY = String.raw`(?:[\w-]+|"[^"\n]*"|'[^'\n]*')`;
const HEADER = String.raw`^[ \t]*\[\[?[ \t]*(${KEY}(?:[ \t]*\.[ \t]*${KEY})*)[ \t]*\]\]?[ \t]*(?:#.*)?$`;
/** Strings and comments are matched too, so that a line inside a long string is not taken for a header. */
const HEADER_OR_TEXT = new RegExp(String.raw`${HEADER}|"""[^]*?"""|'''[^]*?'''|"(?:\\.|[^"\n])*"|'.*?'|#.*`, "gm");

/** A table's name as a header has it. @param {string[]} path */
export const tableName = (path) => path.map((key) => (/^[\w-]+$/.test(key) ? key : JSON.stringify(key))).join(".");

/** The file cut before each header. The first part is the top level, whose name is empty. @param {string} toml */
function tablesIn(toml) {
  const text = toml.replace(/^\uFEFF/, "");
  const headers = [...text.matchAll(HEADER_OR_TEXT)].flatMap(({ index, 1: dotted }) => {
    const path = dotted?.match(new RegExp(KEY, "g"))?.map((key) => key.replace(/^["']|["']$/g, ""));
    return path ? [{ index, name: tableName(path) }] : [];
  });
  return [{ index: 0, name: "" }, ...headers].map(({ index, name }, place) => ({
    name,
    text: text.slice(index, headers[place]?.index),
  }));
}

/**
 * Sets a key of one table, in place of its line or commented example. A missing table is added at the end.
 * @param {string} toml @param {string[]} path empty for the top level
 * @param {string} key @param {string | boolean} value
 */
export function withKey(toml, path, key, value) {
  const line = `${key} = ${JSON.stringify(value)}`;
  const tables = tablesIn(toml);
  const table = tables.find(({ name }) => name === tableName(path));
  if (!table) return `${toml}\n[${tableName(path)}]\n${line}\n`;

  const patterns = [`^[ \\t]*["']?${key}["']?\\s*=.*$`, `^# ${key} =.*$`].map((pattern) => new RegExp(pattern, "m"));
  const place = patterns.find((pattern) => pattern.test(table.text));
  if (place) table.text = table.text.replace(place, () => line);
  else if (path.length === 0) table.text = `${line}\n${table.text}`;
  else table.text = table.text.replace(/^.*/, (header) => `${header}\n${line}`);
  return tables.map(({ text }) => text).join("");
}

/**
 * Adds a key to that one of the `[[path]]` tables which has this `binding`, if there is one.
 * @param {string} toml @param {string[]} path @param {string} binding @param {string} key @param {string} value
 */
export function withBindingKey(toml, path, binding, key, value) {
  const place = new RegExp(`^[ \\t]*binding\\s*=\\s*["']${binding}["'].*$`, "m");
  const add = (/** @type {string} */ line) => `${line}\n${key} = ${JSON.stringify(value)}`;
  return tablesIn(toml)
    .map(({ name, text }) => (name === tableName(path) ? text.replace(place, add) : text))
    .join("");
}
