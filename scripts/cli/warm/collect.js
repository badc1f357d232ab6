// Gathers the pages to warm from their sources: each once, in the order found, and only on the site's hosts.
import { Stop } from "../../lib/commands.js";
import { plain } from "../print.js";
import { progress } from "../progress.js";
import { contentsOf, inList } from "./formats.js";
import { load, Unreadable } from "./load.js";
import { elsewhereInWords, urlOf } from "./site.js";

/** @import { Site } from "./site.js" */
/** @import { Source } from "./sources.js" */
/**
 * A page, sitemap or line that was left out. `url` is the text as it was found, if that is no URL.
 * @typedef {{ url: string, reason: "other-host" | "not-a-url" | "unreadable" | "over-limit", detail: string }} Skipped
 */

/** Of one run, those that are skipped included. */
const MOST_PAGES = 200_000;
/** What the sitemap protocol allows one file. */
const MOST_IN_A_SITEMAP = 50_000;
const MOST_SITEMAPS = 1000;
/** How many indexes, or a robots.txt, may lie above a sitemap. */
const DEEPEST_SITEMAP = 5;
const MOST_MINUTES = 15;
const MOST_FAILURES_IN_A_ROW = 3;
const LONGEST_QUOTE = 200;

const quote = (/** @type {string} */ text) => (text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}…` : text);
const nameOf = (/** @type {URL | string} */ place) => (place === "-" ? "standard input" : String(place));

/** The pages that were found, and what was left out. */
export class Collector {
  /** @type {Set<string>} */
  pages = new Set();
  /** Whether `--limit` has left out pages, or sitemaps that may have had more. */
  isLimited = false;
  /** @type {Map<string, Skipped>} */
  #skipped = new Map();
  /** @type {Set<string>} */
  #sitemaps = new Set();
  #failuresInARow = 0;
  #deadline = Date.now() + MOST_MINUTES * 60_000;
  #showProgress = progress("sitemaps read");
  #site;
  #limit;

  /** @param {Site} site @param {number} [limit] the most pages to take */
  constructor(site, limit = Infinity) {
    this.#site = site;
    this.#limit = limit;
  }

  get skipped() {
    return [...this.#skipped.values()];
  }

  /** One that cannot be read is an error, since the user named it. @param {Source} source */
  async addSource({ kind, place }) {
    if (kind === "page") return this.#addAddress(place.href, place, "pages", 0);
    if (place instanceof URL && this.#sitemaps.has(place.href)) return;
    try {
      await this.#read(place, 0, kind === "list" ? inList : contentsOf);
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      throw new Stop(plain(`no pages can be read from ${nameOf(place)}: ${error.message}`));
    }
  }

  /** Takes a page whatever its host. @param {string} url */
  addPage(url) {
    if (this.pages.size < this.#limit) this.pages.add(url);
    else if (!this.pages.has(url)) this.isLimited = true;
  }

  /** @param {string} url @param {Skipped["reason"]} reason @param {string} detail */
  #skip(url, reason, detail) {
    this.#skipped.set(url, { url, reason, detail });
  }

  /** @param {URL | string} place @param {number} depth */
  async #read(place, depth, parse = contentsOf) {
    if (place instanceof URL) this.#sitemaps.add(place.href);
    const { text, base } = await load(place, this.#site);
    const { holds, addresses } = parse(text);
    const [first] = addresses;
    if (first !== undefined && !addresses.some((address) => urlOf(address, base)))
      throw new Unreadable(`nothing in it is a URL, or a path that starts with /. It begins: ${quote(first)}`);
    if (place instanceof URL) this.#showProgress();

    const most = place instanceof URL ? MOST_IN_A_SITEMAP : Infinity;
    if (addresses.length > most)
      this.#skip(nameOf(place), "over-limit", `Only a sitemap's first ${most.toLocaleString("en")} URLs are read.`);
    for (const address of addresses.slice(0, most)) {
      if (this.isLimited) return;
      if (this.pages.size + this.#skipped.size >= MOST_PAGES) {
        const detail = `Not read to its end: one run takes ${MOST_PAGES.toLocaleString("en")} URLs.`;
        return this.#skip(nameOf(place), "over-limit", detail);
      }
      await this.#addAddress(address, base, holds, depth);
    }
  }

  /** @param {string} address @param {URL} base @param {"pages" | "sitemaps"} holds @param {number} depth of the source that has it */
  async #addAddress(address, base, holds, depth) {
    const url = urlOf(address, base);
    if (address.includes("\ufffd")) this.#skip(quote(address), "not-a-url", "It is not UTF-8. Save the file as UTF-8.");
    else if (!url) this.#skip(quote(address), "not-a-url", "It is no URL, and no path that starts with /.");
    else if (!this.#site.has(url)) this.#skip(url.href, "other-host", elsewhereInWords(url));
    else if (holds === "pages") this.addPage(url.href);
    else if (!this.#sitemaps.has(url.href)) await this.#follow(url, depth + 1);
  }

  /** A sitemap that another names. If it cannot be read, the others still are. @param {URL} url @param {number} depth */
  async #follow(url, depth) {
    this.isLimited ||= this.pages.size >= this.#limit;
    if (this.isLimited) return;
    const bound = this.#boundAt(depth);
    if (bound) return this.#skip(url.href, "over-limit", `This sitemap was not read: ${bound}.`);
    try {
      await this.#read(url, depth);
      this.#failuresInARow = 0;
    } catch (error) {
      if (!(error instanceof Unreadable)) throw error;
      const { status = 200, message } = error;
      this.#failuresInARow = status === 0 || status >= 500 ? this.#failuresInARow + 1 : 0;
      this.#skip(url.href, "unreadable", `This sitemap gave no pages: ${message}.`);
      if (status === 429) throw new Stop(plain(`${url} answered 429, so nothing was warmed. Run it again later`));
    }
  }

  /** Why no further sitemap is read at this depth, if that is so. @param {number} depth */
  #boundAt(depth) {
    if (depth > DEEPEST_SITEMAP) return `it lies under more than ${DEEPEST_SITEMAP} indexes`;
    if (this.#sitemaps.size >= MOST_SITEMAPS) return `one run reads ${MOST_SITEMAPS.toLocaleString("en")}`;
    if (this.#failuresInARow >= MOST_FAILURES_IN_A_ROW) return `${MOST_FAILURES_IN_A_ROW} in a row failed before it`;
    if (Date.now() > this.#deadline) return `the others took ${MOST_MINUTES} minutes`;
    return undefined;
  }
}
