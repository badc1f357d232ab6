// Tables and sentences for people, and JSON for scripts.
import { isUtf8 } from "node:buffer";
import { Stop } from "../lib/commands.js";

/** @typedef {string | number | null | undefined} Cell */

/** Others' text must not steer the terminal. @param {string} text */
export const plain = (text) =>
  text.replaceAll(
    /[\p{Cc}\p{Bidi_Control}]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** @param {string | null} time */
export const moment = (time) => time && `${time.slice(0, 10)} ${time.slice(11, 19)}`;

/** @param {string[]} headings @param {Cell[][]} rows @param {string} whenEmpty */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return [whenEmpty];
  const texts = [headings, ...rows].map((row) =>
    row.map((cell) => (typeof cell === "number" ? cell.toLocaleString("en") : plain(cell ?? "-"))),
  );
  const widths = headings.map((_, column) => texts.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0));
  const pad = (/** @type {string} */ text, /** @type {number} */ column) =>
    text[typeof rows[0]?.[column] === "number" ? "padStart" : "padEnd"](widths[column] ?? 0);
  return texts.map((row) => row.map(pad).join("  ").trimEnd());
}

/** @template Answer @param {{ json?: boolean }} options @param {Answer} answer @param {(answer: Answer) => string[]} inWords */
export function print({ json }, answer, inWords) {
  console.log(json ? JSON.stringify(answer, null, 2) : inWords(answer).map(plain).join("\n"));
}

/** Such as "1 record" or "3,000 records". @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** The first lines of a list, and how many more it has. @param {string[]} lines @param {number} most */
export const firstOf = (lines, most) =>
  lines.length <= most
    ? lines
    : [...lines.slice(0, most), `And ${(lines.length - most).toLocaleString("en")} more; --json lists them all.`];

/** The first few names, for one line. @param {string[]} names */
export const someOf = (names) =>
  names.slice(0, 5).join(", ") + (names.length > 5 ? ` and ${(names.length - 5).toLocaleString("en")} more` : "");

/** What a rollback cannot do for a row that was deleted in Postgres. */
export const ONLY_UPSERTED = "only the columns that `upsert` writes come back";

/** @param {string[]} lines */
export const indented = (lines) => lines.map((line) => `  ${line}`);

/** @param {string[]} warnings */
export const warningsInWords = (warnings) =>
  firstOf(
    warnings.map((warning) => `Warning: ${warning}`),
    20,
  );

/** @param {import("weir/admin").RecordViolation} violation */
export const violationInWords = ({ id, pointer, layer, detail }) =>
  `${id ? `${id}: ` : ""}${pointer || "the whole value"}${layer ? ` (from the layer ${layer})` : ""}: ${detail}`;

/** @param {import("weir/admin").Difference} difference */
export const differenceInWords = ({ pointer, before, after }) =>
  `${pointer || "the whole value"}: ${before ?? "(none)"} -> ${after ?? "(none)"}`;

/** A value for a pipe or file, byte for byte, or for a person. @param {import("weir/admin").Value} value @param {boolean | undefined} asJson */
export function printValue({ bytes, contentType, etag, text }, asJson) {
  if (asJson) {
    const isJson = /[/+]json\b/i.test(contentType) && isUtf8(bytes);
    // The value goes in as text, so that its numbers keep their digits.
    const content = isJson ? `"value": ${text().trim()}` : `"base64": "${Buffer.from(bytes).toString("base64")}"`;
    console.log(`{"etag": ${JSON.stringify(etag)}, "contentType": ${JSON.stringify(contentType)}, ${content}}`);
  } else if (!process.stdout.isTTY) process.stdout.write(bytes);
  else if (isUtf8(bytes))
    console.log(
      text()
        .replaceAll(/[^\t\r\n]+/g, plain)
        .trimEnd(),
    );
  else throw new Stop(`the value is ${contentType}, not text; redirect it to a file`);
}
