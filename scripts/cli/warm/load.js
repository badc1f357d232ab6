// Gets the text of a sitemap, robots.txt or list from a URL, a file or standard input, within limits.
import { createReadStream } from "node:fs";
import { gunzipSync } from "node:zlib";
import { elsewhereInWords, urlOf } from "./site.js";

/** @import { Site } from "./site.js" */

/** What the sitemap protocol allows one file, unpacked. */
const LARGEST_MB = 50;
const LARGEST_BYTES = LARGEST_MB * 2 ** 20;
const MOST_REDIRECTS = 5;
const PATIENCE_SECONDS = 60;
const HEADERS = { "user-agent": "Weir-Warm", accept: "application/xml, text/xml, text/plain, */*;q=0.8" };

/** A source that gives no pages. The message says why, and leaves the source's name to the caller. */
export class Unreadable extends Error {
  /** @param {string} why @param {number} [status] the server's, if that was the cause; 0 if it did not answer */
  constructor(why, status) {
    super(why);
    this.status = status;
  }
}

/** @param {AsyncIterable<Uint8Array> | Uint8Array[]} stream */
async function bytesOf(stream) {
  const chunks = [];
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > LARGEST_BYTES) throw new Unreadable(`it is over ${LARGEST_MB} MB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Follows redirects within the site. No request has the token. @param {URL} first @param {Site} site */
async function download(first, site) {
  const signal = AbortSignal.timeout(1000 * PATIENCE_SECONDS);
  for (let [url, redirects] = [first, 0]; redirects <= MOST_REDIRECTS; redirects++) {
    const response = await fetch(url, { headers: HEADERS, redirect: "manual", signal });
    const { status, body } = response;
    if (status === 200) return { bytes: await bytesOf(body ?? []), base: url };
    await body?.cancel();
    const location = status >= 300 && status < 400 ? response.headers.get("location") : null;
    if (location === null) throw new Unreadable(`it answered ${status}`, status);
    const next = URL.canParse(location, url.href) && urlOf(new URL(location, url).href, url);
    if (!next) throw new Unreadable("it redirects to something that is no web address");
    if (!site.has(next)) throw new Unreadable(`it redirects to ${next}, and ${elsewhereInWords(next)}`);
    url = next;
  }
  throw new Unreadable(`it redirects more than ${MOST_REDIRECTS} times`);
}

/** @param {Error & { code?: string }} error from `fetch` or the file system @param {URL | string} place */
function failureOf(error, place) {
  if (error instanceof Unreadable) return error;
  if (typeof place === "string")
    return new Unreadable(error.code === "ENOENT" ? "there is no such file" : error.message);
  if (error.name === "TimeoutError") return new Unreadable(`it did not arrive within ${PATIENCE_SECONDS} s`, 0);
  const cause = /** @type {{ code?: string } | undefined} */ (error.cause)?.code;
  return new Unreadable(`it could not be fetched${cause ? ` (${cause})` : ""}`, 0);
}

/** Gzip is known by its first bytes, since a `.gz` is often served unpacked. @param {Buffer} bytes */
function unpacked(bytes) {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: LARGEST_BYTES });
  } catch (error) {
    const isTooLarge = error instanceof RangeError;
    throw new Unreadable(isTooLarge ? `unpacked, it is over ${LARGEST_MB} MB` : "its gzip is damaged or cut short");
  }
}

/** UTF-16 is known by its mark, or by the zero byte of its first character. @param {Buffer} bytes */
function decoded(bytes) {
  const [first, second] = bytes;
  const encoding = first === 0xff || second === 0 ? "utf-16le" : first === 0xfe || first === 0 ? "utf-16be" : "utf-8";
  return new TextDecoder(encoding).decode(bytes);
}

/**
 * A source's text, and the URL that its paths are on. Bytes that are not text become U+FFFD.
 * @param {URL | string} place a URL, a file, or `-` for standard input @param {Site} site
 */
export async function load(place, site) {
  const read = async () =>
    typeof place === "string"
      ? { bytes: await bytesOf(place === "-" ? process.stdin : createReadStream(place)), base: site.home }
      : download(place, site);
  const { bytes, base } = await read().catch((error) => Promise.reject(failureOf(error, place)));
  return { text: decoded(unpacked(bytes)), base };
}
