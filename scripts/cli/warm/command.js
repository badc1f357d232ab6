// `weir warm`: its options, and its steps from the sources to the report.
import { InvalidArgumentError } from "commander";
import { parseAddress } from "../../../integrations/admin/transport.js";
import { Stop, say } from "../../lib/commands.js";
import { commaList, connect, remoteCommand, repeated, wholeNumber } from "../connection.js";
import { counted, plain, print } from "../print.js";
import { interrupted } from "../progress.js";
import { Collector } from "./collect.js";
import { reportInWords, reportOf, skippedInWords } from "./report.js";
import { warmAll } from "./run.js";
import { hostList, Site } from "./site.js";
import { sourcesOf } from "./sources.js";

/** @import { Command } from "commander" */
/** @import { Connection } from "../connection.js" */
/** @import { Pace } from "./run.js" */
/**
 * @typedef {Connection & Pace & { sitemap?: string[], list?: string[], hottest?: number, host?: string[],
 *   language?: string[], country?: string[], limit?: number, dryRun?: boolean }} Options
 */

const LONGEST_DELAY_SECONDS = 60;

/** @param {number} most */
const fromOneTo = (most) => (/** @type {string} */ given) => {
  const count = wholeNumber(given);
  if (count >= 1 && count <= most) return count;
  throw new InvalidArgumentError(most === Infinity ? "Expected 1 or more." : `Expected 1 to ${most}.`);
};

/** @param {string} given */
function seconds(given) {
  const [, number] = /^(\d*\.?\d+)s?$/.exec(given.trim()) ?? [];
  if (Number(number) <= LONGEST_DELAY_SECONDS) return Number(number);
  throw new InvalidArgumentError(`Expected seconds, such as 0.5, and at most ${LONGEST_DELAY_SECONDS}.`);
}

/** One for each language in each country. @param {Options} options */
function audiencesOf({ language = [], country = [] }) {
  const orDefault = (/** @type {string[]} */ given) => (given.length > 0 ? [...new Set(given)] : [undefined]);
  return orDefault(language).flatMap((language) => orDefault(country).map((country) => ({ language, country })));
}

/** The hottest come first, so that a run which stops early has done those. @param {string[]} given @param {Options} options */
async function findPages(given, options) {
  const site = new Site(parseAddress(options.url), options.host ?? []);
  const sources = sourcesOf(given, options, site.home);
  if (sources.length === 0 && !options.hottest)
    throw new Stop("nothing to warm: give a sitemap, a robots.txt, a list, a page or --hottest");
  for (const { kind, place } of sources) if (kind === "document" && place instanceof URL) site.addHostOf(place);

  const found = new Collector(site, options.limit);
  if (options.hottest) {
    const urls = await connect(options).hottest(options.hottest);
    const count = urls.length > 0 ? `only ${counted(urls.length, "page")}` : "no page";
    if (urls.length < options.hottest) say(`--hottest: the reserve has ${count} with recent visits`);
    for (const url of urls) found.addPage(url);
  }
  for (const source of sources) await found.addSource(source);
  if (found.pages.size + found.skipped.length === 0 && sources.length > 0)
    throw new Stop("nothing to warm: no page is listed there");
  return found;
}

/** Only the URLs go to standard output, so that it can be saved as a list. @param {Collector} found @param {Options} options */
function printDryRun({ pages, skipped, isLimited }, options) {
  if (options.json || pages.size > 0) print(options, { urls: [...pages], skipped, isLimited }, ({ urls }) => urls);
  if (!options.json && skipped.length > 0) console.error(skippedInWords(skipped).map(plain).join("\n"));
  say(`${counted(pages.size, "page")} would be warmed${isLimited ? "; --limit left out the rest" : ""}`);
}

/** @param {string[]} given @param {Options} options */
async function warm(given, options) {
  // Before any sitemap is read, so that a missing token is named at once.
  const admin = options.dryRun ? undefined : connect(options);
  const found = await findPages(given, options);
  if (found.skipped.length > 0) process.exitCode = 1;
  if (!admin) return printDryRun(found, options);

  const audiences = audiencesOf(options);
  const { results, halt } = await warmAll(admin, [...found.pages], audiences, options);
  // Such as a wrong token or option. There is nothing to report, and running it again would not help.
  if (halt && results.length === 0 && halt.error.status !== 429) throw halt.error;

  const report = reportOf(found, audiences.length, results, Date.now(), parseAddress(options.url));
  const soFar = `it stopped after ${results.length.toLocaleString("en")} of ${counted(found.pages.size * audiences.length, "page")}, and those that are stored are not fetched again`;
  const stopped = halt && {
    code: halt.error.code,
    detail: /** @type {Error} */ (interrupted(halt.error, soFar, halt.how)).message,
  };
  print(options, { ...report, stopped: stopped ?? null }, reportInWords);
  if (stopped) say(plain(stopped.detail));
  if (stopped || report.notStored.length > 0) process.exitCode = 1;
}

/** @param {Command} program */
export function addWarmCommand(program) {
  remoteCommand(program, "warm [sources...]", "store pages for every location, from sitemaps, lists or their URLs")
    .option("--sitemap <url|file>", "a sitemap or robots.txt, whatever its name; may be repeated", repeated)
    .option("--list <file>", "a URL or path on each line, or - for standard input; may be repeated", repeated)
    .option("--hottest <count>", "the most visited pages, up to 1000", fromOneTo(1000))
    .option("--host <hosts>", "further hosts of the site's", hostList)
    .option("--language <language>", "an Accept-Language to warm for; may be repeated", repeated)
    .option("--country <codes>", "with VARY_COUNTRY, the countries to warm for", commaList)
    .option("--limit <count>", "only the first so many pages", fromOneTo(Infinity))
    .option("--delay <seconds>", "a rest after each call that went to the origin", seconds, 0)
    .option("--concurrency <count>", "calls at a time, up to 4", fromOneTo(4), 1)
    .option("--batch <count>", "pages in a call, up to 10; the free plan's CPU time allows few", fromOneTo(10), 2)
    .option("--dry-run", "list the pages, and warm none")
    .addHelpText(
      "after",
      "\nA source is a sitemap or robots.txt (a URL, path or file), a file with a URL or path on each line,\n- for standard input, or a page's URL or path.",
    )
    .action(warm);
}
