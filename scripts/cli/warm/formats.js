// Tells an XML sitemap, a robots.txt and a list apart by their text, and gives the addresses in each.
import sax from "sax";
import { Unreadable } from "./load.js";

/** @typedef {{ holds: "pages" | "sitemaps", addresses: string[] }} Contents */

/** By a sitemap's root element: the element of each entry, and what the entries are. */
const ROOTS = new Map([
  ["urlset", { entry: "url", holds: /** @type {const} */ ("pages") }],
  ["sitemapindex", { entry: "sitemap", holds: /** @type {const} */ ("sitemaps") }],
]);
/** A sitemap with all its extensions nests five elements deep. */
const DEEPEST_ELEMENT = 32;
const HTML = /<(!doctype\s+html|html|head|body)[\s>]/i;
const ROBOTS_FIELD = /^(user-agent|sitemap|allow|disallow)\s*:/i;

/** @param {string} text @returns {Contents} */
function inXml(text) {
  const parser = sax.parser(true);
  const [open, addresses] = [/** @type {string[]} */ ([]), /** @type {string[]} */ ([])];
  /** @type {Contents["holds"] | undefined} */
  let holds;
  let [wanted, address] = ["", ""];
  // Only an entry's own `loc` counts. An image's or a video's lies deeper, or has another prefix.
  const isInAddress = () => open.length === 3 && `${open[1]} ${open[2]}` === wanted;

  parser.onopentag = ({ name }) => {
    if (open.push(name) > DEEPEST_ELEMENT) throw new Unreadable("its elements nest too deeply for a sitemap");
    if (open.length > 1) return;
    const prefix = name.slice(0, name.indexOf(":") + 1);
    const root = ROOTS.get(name.slice(prefix.length));
    if (!root) throw new Unreadable(`it begins with <${name}>, and a sitemap with <urlset> or <sitemapindex>`);
    [holds, wanted] = [root.holds, `${prefix}${root.entry} ${prefix}loc`];
  };
  parser.ontext = parser.oncdata = (part) => {
    if (isInAddress()) address += part;
  };
  parser.onclosetag = () => {
    if (isInAddress()) {
      addresses.push(address.trim());
      address = "";
    }
    open.pop();
  };
  parser.onerror = ({ message }) => {
    throw new Unreadable(`its XML is broken at line ${parser.line + 1}: ${message.split("\n")[0]}`);
  };
  parser.write(text).close();
  if (!holds) throw new Unreadable("its XML has no elements");
  return { holds, addresses };
}

/** The lines that say something. A `#` inside a URL begins its fragment, and no comment. @param {string} text */
const linesOf = (text) =>
  (text.match(/[^\r\n]+/g) ?? []).map((line) => line.replace(/(^|\s)#.*/s, "").trim()).filter(Boolean);

/** One address on each line. A spreadsheet may have put it in quotes. @param {string} text @returns {Contents} */
export const inList = (text) => ({
  holds: "pages",
  addresses: linesOf(text).map((line) => line.replace(/^"(.*)"$/s, "$1")),
});

/** @param {string} text @returns {Contents} */
export function contentsOf(text) {
  if (text.trimStart().startsWith("<")) {
    try {
      return inXml(text);
    } catch (error) {
      throw HTML.test(text.slice(0, 1024)) ? new Unreadable("it is an HTML page, and no sitemap") : error;
    }
  }
  const lines = linesOf(text);
  if (!lines.some((line) => ROBOTS_FIELD.test(line))) return inList(text);
  const addresses = lines.flatMap((line) => /^sitemap\s*:\s*(.+)/i.exec(line)?.[1] ?? []);
  if (addresses.length === 0) throw new Unreadable("it is a robots.txt with no Sitemap: line");
  return { holds: "sitemaps", addresses };
}
