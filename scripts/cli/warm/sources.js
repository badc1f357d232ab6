// Says what each of `weir warm`'s arguments is: a page, or something that lists pages.
import { statSync } from "node:fs";
import { Stop } from "../../lib/commands.js";
import { plain } from "../print.js";
import { urlOf } from "./site.js";

/**
 * A `document` is read, and its text says whether it is a sitemap, a robots.txt or a list.
 * A `place` that is no URL is a file, or `-` for standard input.
 * @typedef {{ kind: "page", place: URL } | { kind: "document" | "list", place: URL | string }} Source
 */

/** Such as /robots.txt, /a.xml.gz, /sitemap, /sitemap.php and /?sitemap=index, but not /blog/sitemap-tips. */
const DOCUMENT_PATH = /\.(xml|gz|txt)\/?$|\/sitemaps?([-_]?index)?(\.(php|as[hp]x))?\/?$/i;
const DOCUMENT_QUERY = /[?&](sitemap=|(feed|route)=[^&]*sitemap)/i;
const HOST_AND_PATH = /^[\w-]+(\.[\w-]+)+(:\d+)?\//;

/** A pipe counts, and a folder does not: `/` and `/home` are pages. @param {string} path */
function isFile(path) {
  try {
    return !statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/** @param {string} given @param {URL} home what a path is on */
function placeOf(given, home) {
  if (given === "-" || isFile(given)) return given;
  const text = given.trim();
  const url = urlOf(HOST_AND_PATH.test(text) ? `https://${text}` : text, home);
  if (url) return url;
  if (/^\w+:\/\//.test(text)) throw new Stop("a URL must be a valid http or https one, with no user name or password");
  const hint = /^[a-z]:[/\\]/i.test(text) ? ". If Git Bash made that of a path, set MSYS_NO_PATHCONV=1" : "";
  throw new Stop(`"${plain(given)}" is no file, URL or path that starts with /${hint}`);
}

/**
 * A URL is judged by its name, since fetching each page to look at it would double the origin's work.
 * @param {string[]} given @param {{ sitemap?: string[], list?: string[] }} options @param {URL} home
 * @returns {Source[]}
 */
export function sourcesOf(given, { sitemap = [], list = [] }, home) {
  /** @param {URL | string} place @returns {Source} */
  const byName = (place) =>
    typeof place === "string" || DOCUMENT_PATH.test(place.pathname) || DOCUMENT_QUERY.test(place.search)
      ? { kind: "document", place }
      : { kind: "page", place };
  if ([...given, ...sitemap, ...list].filter((text) => text === "-").length > 1)
    throw new Stop("standard input can be read only once");
  return [
    ...given.map((text) => byName(placeOf(text, home))),
    ...sitemap.map((text) => ({ kind: /** @type {const} */ ("document"), place: placeOf(text, home) })),
    ...list.map((place) => ({ kind: /** @type {const} */ ("list"), place })),
  ];
}
