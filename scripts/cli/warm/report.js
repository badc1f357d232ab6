// What a run of `weir warm` came to, as data for `--json` and in words.
import { counted, indented, someOf } from "../print.js";

/** @import { Collector, Skipped } from "./collect.js" */
/** @import { Audience, Run } from "./run.js" */

/** How long other locations may take to hear of a stored page. */
const SPREAD_MS = 120_000;

/**
 * A page counts once in each pass.
 * @param {Collector} found @param {number} passes @param {Run["results"]} results @param {number} now
 * @param {URL} home where Weir is called
 */
export function reportOf({ pages, skipped, isLimited }, passes, results, now, home) {
  const stored = results.filter((result) => result.stored);
  const urlsOf = (/** @type {typeof results} */ some) => [...new Set(some.map(({ url }) => url))];
  const headers = [...new Set(stored.flatMap(({ varies = [] }) => varies))];
  return {
    pages: pages.size,
    passes,
    hosts: [...new Set(stored.map(({ url }) => new URL(url).host))],
    fetched: stored.filter(({ reason }) => reason === "fetched").length,
    held: stored.filter(({ reason }) => reason === "held").length,
    notTried: pages.size * passes - results.length,
    notStored: results.filter((result) => !result.stored).map(({ stored: _, ...failure }) => failure),
    skipped,
    isLimited,
    varying: { headers, urls: urlsOf(stored.filter(({ varies }) => varies?.length)) },
    otherScheme: urlsOf(stored.filter(({ url }) => new URL(url).protocol !== home.protocol)),
    expiringSoon: urlsOf(stored.filter(({ freshUntil = "" }) => Date.parse(freshUntil) < now + SPREAD_MS)),
  };
}

/** Each cause once, the commonest first, with all its pages under it. @param {string} heading @param {({ url: string, reason: string, detail: string } & Audience)[]} items */
function byCause(heading, items) {
  /** @type {Map<string, string[]>} */
  const groups = new Map();
  for (const { url, reason, detail, language, country } of items) {
    const [cause, audience] = [`${reason}): ${detail}`, [language, country].filter(Boolean).join(", ")];
    if (!groups.has(cause)) groups.set(cause, []);
    groups.get(cause)?.push(audience ? `${url} (${audience})` : url);
  }
  return [...groups]
    .sort(([, one], [, other]) => other.length - one.length)
    .flatMap(([cause, urls]) => [`${heading} (${urls.length.toLocaleString("en")}, ${cause}`, ...indented(urls), ""]);
}

/** @param {Skipped[]} skipped */
export const skippedInWords = (skipped) => byCause("Skipped", skipped);

/** @param {ReturnType<typeof reportOf>} report */
export function reportInWords(report) {
  const { pages, passes, hosts, fetched, held, notTried, notStored, skipped, varying, expiringSoon } = report;
  const number = (/** @type {number} */ count) => count.toLocaleString("en");
  const stored = fetched + held;
  const whole =
    passes > 1 ? `${number(pages * passes)} (${counted(pages, "page")}, ${passes} passes)` : counted(pages, "page");
  const rest = Object.entries({ "Not stored": notStored.length, "Not tried": notTried, Skipped: skipped.length })
    .filter(([, count]) => count > 0)
    .map(([name, count]) => ` ${name}: ${number(count)}.`);
  const doubts = [
    varying.urls.length > 0 &&
      `Note: only visitors who send the same ${varying.headers.join(", ")} get hits on ${someOf(varying.urls)}.` +
        (varying.headers.includes("accept-language") ? " Each --language warms one more variant." : ""),
    report.otherScheme.length > 0 &&
      `Note: Weir was called on another scheme, whose visitors get no hits on ${someOf(report.otherScheme)}.`,
    expiringSoon.length > 0 &&
      `Note: fresh for under two more minutes, so not every location will have hits on ${someOf(expiringSoon)}.`,
  ].filter((doubt) => typeof doubt === "string");
  const mayBeSitemap = notStored.some(({ reason }) => reason === "content-type");
  return [
    ...byCause("Not stored", notStored),
    ...skippedInWords(skipped),
    `Stored ${number(stored)} of ${whole}${stored > 0 ? ` on ${someOf(hosts)}` : ""}: ${number(fetched)} fetched, ${number(held)} already held.${rest.join("")}`,
    ...(stored > 0 && doubts.length === 0 ? ["Within two minutes they are hits in every location."] : doubts),
    ...(mayBeSitemap ? ["If one that is not stored is a sitemap, give it with --sitemap."] : []),
    ...(report.isLimited ? ["--limit left out the rest."] : []),
  ];
}
