// Which addresses belong to the site that is being warmed.
import { InvalidArgumentError } from "commander";
import { parseAddress } from "../../../integrations/admin/transport.js";
import { commaList } from "../connection.js";

/** Cloudflare takes no longer URL. */
const LONGEST_URL = 16_384;

/**
 * The URL that a full address or a path stands for, without its fragment. Undefined if the text is neither.
 * @param {string} text @param {URL} base what a path is on
 */
export function urlOf(text, base) {
  // The URL parser would drop a tab or a line break, and so join two columns or lines into one address.
  if (!/^(https?:\/\/|\/)\P{Cc}*$/iu.test(text) || !URL.canParse(text, base.href)) return undefined;
  const url = new URL(text, base);
  url.hash = "";
  return url.username || url.password || url.href.length > LONGEST_URL ? undefined : url;
}

/** Parses `--host`, which takes names, or URLs as people paste them. @param {string} given @param {string[]} [earlier] */
export function hostList(given, earlier = []) {
  try {
    return [...earlier, ...commaList(given).map((host) => parseAddress(host).host)];
  } catch {
    throw new InvalidArgumentError("Expected a host, such as www.shop.example.");
  }
}

/** The hosts that pages and sitemaps may be on. */
export class Site {
  #hosts;
  #named;

  /** @param {URL} home where Weir is called @param {string[]} named by `--host`; one without a port stands for any, and `*.` for any subdomain */
  constructor(home, named) {
    this.home = home;
    this.#hosts = new Set([home.host, ...named]);
    this.#named = named;
  }

  /** @param {URL} url */
  addHostOf(url) {
    this.#hosts.add(url.host);
  }

  /** @param {URL} url */
  has(url) {
    const isUnder = (/** @type {string} */ name) => name.startsWith("*.") && url.hostname.endsWith(name.slice(1));
    return this.#hosts.has(url.host) || this.#named.some((name) => name === url.hostname || isUnder(name));
  }
}

/** Why an address is left alone, and what would change that. @param {URL} url */
export const elsewhereInWords = ({ host }) =>
  `${host} is not one of the site's hosts. If it should be, add --host ${host}`;
