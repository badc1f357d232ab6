// Makes one change of a layer, a release or a schema: the check, the write, and what is said of it.
import { Option } from "commander";
import { WeirError } from "weir/admin";
import { Stop, say } from "../../lib/commands.js";
import { collectionsOf, remoteCommand } from "../connection.js";
import { counted, indented, moment, plain, print, violationInWords, warningsInWords } from "../print.js";
import { compileSchema } from "../schema/validator.js";
import { layerName, OVERRIDE, SCHEMA, titleOf } from "./names.js";
import { brokenInWords, outlookInWords, outlookOf, violationsOf } from "./preview.js";

/** @import { Command } from "commander" */
/** @import { Admin, LayerChanged, LayerConditions, Proposal, Release } from "weir/admin" */
/** @typedef {{ collection: string, json?: boolean, dryRun?: boolean, force?: boolean, check?: boolean }} Options */
/**
 * @typedef {object} Change
 * @property {string} name the layer's, or `$schema`
 * @property {Proposal} proposal what the check judges
 * @property {(conditions: LayerConditions) => Promise<LayerChanged>} send
 * @property {boolean} [isWayBack] whether it goes at once, so that nothing that is wrong with reads can hold it up
 */

/** @type {Record<NonNullable<LayerChanged["action"]>, string>} */
const DONE = {
  put: "Set",
  release: "Started a release of",
  widen: "Widened the release of",
  narrow: "Narrowed the release of",
  complete: "The release is now the value of",
  "take-back": "Took back the release of",
  rollback: "Rolled back",
  delete: "Deleted",
};

/** @param {Command} parent @param {string} usage @param {string} description */
export const collectionCommand = (parent, usage, description, isDefault = false) =>
  remoteCommand(parent, usage, description, isDefault).option(
    "--collection <name>",
    "which collection",
    layerName,
    "config",
  );

/** @param {Command} command */
export const withDryRun = (command) => command.option("--dry-run", "say what it would do, and change nothing");

/** @param {Command} command */
export const withCheck = (command) =>
  withDryRun(command)
    .option("--force", "go on even if records would newly break the schema")
    .addOption(new Option("--no-check", "do not look first at what it does to each record").conflicts("dryRun"));

/** Holds a write to the value that was read. @param {string | null | undefined} etag @returns {LayerConditions} */
export const unchangedSince = (etag) => (etag ? { ifMatch: etag } : { createOnly: true });

/** @param {Release} release */
export const releaseInWords = ({ percent, at, started, guard }) =>
  `${percent}%${started ? "" : ` from ${moment(at)} UTC`}${guard ? ", guarded" : ""}`;

/** @param {LayerChanged} changed */
const changedInWords = ({ name, action, revision, release, warnings }) => [
  action ? `${DONE[action]} ${titleOf(name)}: revision ${revision}.` : `Nothing was changed in ${titleOf(name)}.`,
  ...(release ? [`Its release: ${releaseInWords(release)}.`] : []),
  ...warningsInWords(warnings),
];

/** For a read before a change that failed: the same error, with the way round it. @param {unknown} error @returns {never} */
export function failedCheck(error) {
  const status = error instanceof WeirError ? (error.status ?? 0) : 0;
  if (!(error instanceof WeirError) || !([403, 429].includes(status) || status >= 500)) throw error;
  const detail = `nothing was changed, since the check failed; --no-check skips it. The cause: ${error.message}`;
  throw new WeirError(error.code, detail, status, error.retryAfter);
}

/** @param {Admin} admin @param {string} collection @param {Proposal} proposal */
async function check(admin, collection, proposal) {
  const [found] = (await collectionsOf(admin, [collection])).collections;
  if (!found) throw new Stop(`there is no collection ${collection}`);
  return outlookOf(admin, found, proposal);
}

/**
 * Where a layer's value breaks the schema by itself. The Worker refuses that even if no record shows it.
 * @param {Admin} admin @param {string} collection @param {Change} change
 */
async function ownViolations(admin, collection, { name, proposal, isWayBack }) {
  const value = proposal.layers?.[0]?.value;
  if (typeof value !== "string" || isWayBack || name === OVERRIDE) return [];
  if (!(await admin.layers(collection)).schema?.etag) return [];
  const schema = await compileSchema((await admin.getSchema(collection)).text(), "the schema");
  return schema.ofLayer(JSON.parse(value));
}

/** @param {Admin} admin @param {Options} options @param {Change} change */
async function dryRun(admin, options, change) {
  const outlook = await check(admin, options.collection, change.proposal);
  const errors = await ownViolations(admin, options.collection, change);
  print(options, { dryRun: true, check: outlook, errors }, () => [
    ...outlookInWords(outlook),
    ...(errors.length > 0 ? ["The value itself breaks the schema:", ...indented(errors.map(violationInWords))] : []),
    "Nothing was changed.",
  ]);
  if (errors.length > 0 || (outlook.broken.some(({ isNew }) => isNew) && !options.force)) process.exitCode = 1;
}

/** The override is in force by now, so this only warns, even if it fails. @param {Admin} admin @param {string} collection */
async function warnOfOverride(admin, collection) {
  try {
    const { broken } = await check(admin, collection, {});
    const heading = `warning: as they are served now, these break the schema (${counted(broken.length, "record")}):`;
    if (broken.length > 0) say(brokenInWords(heading, broken).map(plain).join("\n"));
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    say(plain(`warning: the change holds, but the records could not be checked: ${error.message}`));
  }
}

/** @param {Admin} admin @param {Options} options @param {Change} change */
export async function makeChange(admin, options, change) {
  const [{ collection }, { name, proposal, send, isWayBack }] = [options, change];
  if (options.dryRun) return dryRun(admin, options, change);
  if (isWayBack || name === OVERRIDE || options.check === false) {
    print(options, await send({}), changedInWords);
    if (!isWayBack && options.check !== false && proposal.layers?.[0]?.value) await warnOfOverride(admin, collection);
    return;
  }

  const { layers, schema } = await admin.layers(collection).catch(failedCheck);
  const present = name === SCHEMA ? schema : layers.find((layer) => layer.name === name);
  const outlook = await check(admin, collection, proposal).catch(failedCheck);
  if (!options.json) print(options, outlook, outlookInWords);
  const fresh = outlook.broken.filter(({ isNew }) => isNew);
  if (fresh.length > 0 && !options.force) {
    const detail = `nothing was changed, since ${counted(fresh.length, "record")} would newly break the schema. --force goes on all the same`;
    // A person has just been shown them.
    throw new WeirError(
      "schema-violation",
      detail,
      undefined,
      undefined,
      options.json ? violationsOf(fresh) : undefined,
    );
  }
  print(options, { ...(await send(unchangedSince(present?.etag))), check: outlook }, changedInWords);
}
