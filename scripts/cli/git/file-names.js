// Ids and layers' names as the names of files that every system can hold.
import { domainToASCII } from "node:url";

const LONGEST = 255;
/** Windows keeps these for devices, with any ending. */
const DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

/** @param {string} text */
const escaped = (text) => Buffer.from(text).toString("hex").toUpperCase().replaceAll(/../g, "%$&");

/** @param {string} id @param {RegExp} unsafe */
function spelt(id, unsafe) {
  const name = id.replaceAll(unsafe, escaped);
  return `${name.startsWith(".") || DEVICE.test(name) ? escaped(name.charAt(0)) + name.slice(1) : name}.json`;
}

/** Whether a file's name can hold this id, even with its capitals encoded. @param {string} id */
export const fitsFileName = (id) => spelt(id, /[^a-z\d_.@+-]/gu).length <= LONGEST;

/**
 * A name for a new file. Capitals are encoded only if a disk that ignores case would take it for another.
 * @param {string} id @param {Set<string>} taken the folder's names in lower case, to which it is added
 */
export function newFileName(id, taken) {
  const choices = [/[^\w.@+-]/gu, /[^a-z\d_.@+-]/gu].map((unsafe) => spelt(id, unsafe));
  // The id may have no capitals, while the one that took its name has.
  const name = choices.find((choice) => !taken.has(choice.toLowerCase())) ?? spelt(id, /^.|[^a-z\d_.@+-]/gu);
  taken.add(name.toLowerCase());
  return name;
}

/** What a file's name stands for, or undefined if its escapes are broken. @param {string} fileName */
export function nameIn(fileName) {
  try {
    return decodeURIComponent(fileName.replace(/\.json$/i, ""));
  } catch {
    return undefined;
  }
}

/** A shop in the Worker's spelling, or undefined if it is no host name. @param {string} given */
export function shopName(given) {
  const bare = given
    .trim()
    .toLowerCase()
    .replace(/^(https?:)?\/\//, "")
    .replace(/\.?\/*$/, "");
  const host = /^[ -~]*$/.test(bare) ? bare : domainToASCII(bare);
  return host.length <= 253 && host.split(".").every((label) => /^\w[\w-]{0,62}$/.test(label)) ? host : undefined;
}

/** An id in the Worker's spelling, or undefined if it would refuse it. @param {string} collection @param {string} given */
export function recordId(collection, given) {
  if (collection === "config") return shopName(given);
  const id = given.trim();
  const hasBadSegment = id.split(/[/\\]/).some((segment) => ["", ".", ".."].includes(segment));
  return Buffer.byteLength(id) > 256 || hasBadSegment || /[\p{Cc}\ufffd]/u.test(id) ? undefined : id;
}
