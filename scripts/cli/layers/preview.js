// Asks the Worker what a change of layers or of the schema would do to every record.
import { Stop } from "../../lib/commands.js";
import { collectionsOf } from "../connection.js";
import { counted, differenceInWords, firstOf, indented, violationInWords } from "../print.js";
import { progress } from "../progress.js";

/** @import { Admin, BrokenRecord, Collection, Preview, Proposal } from "weir/admin" */
/** @typedef {Omit<Preview, "next"> & { collection: string, hasSource: boolean }} Outlook */

const MOST_SAMPLES = 3;
const MOST_SHOWN = 20;

/** All the pages of a preview, added up. @param {Admin} admin @param {Collection} collection @param {Proposal} proposal */
export async function outlookOf(admin, { name, source }, proposal) {
  /** @type {Outlook} */
  const sum = {
    collection: name,
    hasSource: !!source,
    records: 0,
    changed: 0,
    unmerged: 0,
    named: {},
    samples: [],
    broken: [],
  };
  const named = /** @type {Map<string, number>} */ (new Map());
  const count = progress(`checking ${name}`);
  for (let after = /** @type {string | null} */ (""); after !== null; ) {
    const page = await admin.preview(name, proposal, { after: after || undefined });
    for (const figure of /** @type {const} */ (["records", "changed", "unmerged"])) sum[figure] += page[figure];
    for (const [layer, own] of Object.entries(page.named)) named.set(layer, (named.get(layer) ?? 0) + own);
    sum.samples = [...sum.samples, ...page.samples].slice(0, MOST_SAMPLES);
    sum.broken.push(...page.broken);
    count(page.records);
    after = page.next;
  }
  return { ...sum, named: Object.fromEntries(named) };
}

/** The same by the collection's name. @param {Admin} admin @param {string} collection @param {Proposal} proposal */
export async function checkProposal(admin, collection, proposal) {
  const [found] = (await collectionsOf(admin, [collection])).collections;
  if (!found) throw new Stop(`there is no collection ${collection}`);
  return outlookOf(admin, found, proposal);
}

/** How many records name a layer, which may be called `constructor`. @param {Outlook} outlook @param {string} layer */
export const timesNamed = ({ named }, layer) => (Object.hasOwn(named, layer) ? (named[layer] ?? 0) : 0);

/** @param {BrokenRecord[]} broken */
export const violationsOf = (broken) =>
  broken.flatMap(({ id, violations }) => violations.map((violation) => ({ id, ...violation })));

/** @param {string} heading @param {BrokenRecord[]} broken */
export const brokenInWords = (heading, broken) =>
  broken.length > 0 ? [heading, ...indented(firstOf(violationsOf(broken).map(violationInWords), MOST_SHOWN))] : [];

/** @param {Outlook} outlook */
export function outlookInWords({ collection, hasSource, records, changed, unmerged, samples, broken }) {
  const noun = collection === "config" ? "shop" : "record";
  const [fresh, known] = [broken.filter(({ isNew }) => isNew), broken.filter(({ isNew }) => !isNew)];
  return [
    `${changed.toLocaleString("en")} of ${counted(records, noun)} would be served another value.`,
    ...samples.flatMap(({ id, differences }) => indented([id, ...indented(differences.map(differenceInWords))])),
    ...(hasSource ? [`A ${noun} that has never been fetched is not counted.`] : []),
    ...(unmerged > 0
      ? [`No layer reaches ${counted(unmerged, noun)} with a value that is large or no JSON object.`]
      : []),
    ...brokenInWords(`${counted(fresh.length, noun)} would newly break the schema:`, fresh),
    ...brokenInWords(`${counted(known.length, noun)} broke the schema already:`, known),
  ];
}
