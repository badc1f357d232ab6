// Reads a JSON file as people save it, and says where one is not JSON.
import { readFileSync } from "node:fs";
import { buffer } from "node:stream/consumers";
import { printParseErrorCode, visit } from "jsonc-parser";
import { WeirError } from "weir/admin";

/** Shopify begins its themes' JSON files with one. */
const OPENING_COMMENT = /^\s*\/\*.*?\*\/\s*/s;
/** By the parser's names for them. @type {Record<string, string>} */
const CAUSES = {
  InvalidNumberFormat: "this is not a JSON number",
  PropertyNameExpected: "expected a field's name in double quotes",
  ValueExpected: "expected a value",
  ColonExpected: "expected a colon",
  CommaExpected: "expected a comma before this",
  CloseBraceExpected: "expected a closing }",
  CloseBracketExpected: "expected a closing ]",
  EndOfFileExpected: "there is more after the value's end",
  InvalidCommentToken: "JSON has no comments. Only one /* comment */ at the very start is skipped",
  UnexpectedEndOfString: "this string has no closing quote on its line",
  UnexpectedEndOfNumber: "this number is cut short",
  InvalidUnicode: "this string has a \\u without four hex digits",
  InvalidEscapeCharacter: "this string has an unknown escape; write a backslash as \\\\",
  InvalidCharacter: "this string has a tab or another control character; write it as an escape",
};

/** A value that is not JSON. It has the code that the Worker would give. @param {string} detail */
const notJson = (detail) => new WeirError("invalid-request", detail);

/** As in the Worker, UTF-16 is known by its mark, or by the zero byte of its first character. @param {Uint8Array} bytes @param {string} name */
function decode(bytes, name) {
  const [first, second] = bytes;
  const encoding = first === 0xff || second === 0 ? "utf-16le" : first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const loosely = new TextDecoder(encoding).decode(bytes);
    throw notJson(`${placeOf(name, loosely, loosely.indexOf("\ufffd"))}: not UTF-8 or UTF-16; save it as UTF-8`);
  }
}

/** @param {string} name @param {string} text @param {number} offset */
function placeOf(name, text, offset) {
  const lines = text.slice(0, offset).split(/\r\n|\r|\n/);
  return `${name}, line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}`;
}

/** Where text that is not JSON first goes wrong, and why. @param {string} text */
function faultIn(text) {
  /** @type {{ code: string, offset: number, length: number }[]} */
  const faults = [];
  visit(
    text,
    { onError: (code, offset, length) => faults.push({ code: printParseErrorCode(code), offset, length }) },
    { disallowComments: true },
  );
  const { code = "", offset = 0, length = 1 } = faults[0] ?? {};
  const [before, found] = [text.slice(0, offset).trimEnd(), text.slice(offset, offset + Math.min(length, 20))];
  if (text.trim() === "") return { offset, cause: "it is empty" };
  if (before.endsWith(",") && /^[}\]]/.test(found))
    return { offset: before.length - 1, cause: `a comma before the closing ${found}` };
  if (code !== "InvalidSymbol") return { offset, cause: CAUSES[code] ?? "this cannot be read" };
  if (found.startsWith("<<<<<<<")) return { offset, cause: "a merge conflict" };
  if (/^[\s\p{C}]/u.test(found))
    return { offset, cause: `the invisible character U+${found.charCodeAt(0).toString(16).padStart(4, "0")}` };
  return { offset, cause: `unexpected ${found}; names and text go in straight double quotes` };
}

/** The JSON in these bytes, spelt as it is there. @param {Uint8Array} bytes @param {string} name for messages */
export function jsonText(bytes, name) {
  const whole = decode(bytes, name);
  const text = whole.replace(OPENING_COMMENT, "");
  try {
    JSON.parse(text);
    return text;
  } catch {
    const { offset, cause } = faultIn(text);
    throw notJson(`${placeOf(name, whole, whole.length - text.length + offset)}: not valid JSON: ${cause}`);
  }
}

/** @param {string} file a path, or `-` for standard input */
export const readJson = async (file) =>
  file === "-" ? jsonText(await buffer(process.stdin), "standard input") : jsonText(readFileSync(file), file);
