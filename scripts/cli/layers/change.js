// Makes one change of a layer, a release or a schema: the check, the write, and what is said of it.
import { Option } from "commander";
import { WeirError } from "weir/admin";
import { remoteCommand } from "../connection.js";
import { counted, indented, moment, print, violationInWords, warningsInWords } from "../print.js";
import { compileSchema } from "../schema/validator.js";
import { layerName, OVERRIDE, SCHEMA, titleOf } from "./names.js";
import { warnOfBroken, warnOfLifted } from "./override.js";
import { checkProposal, outlookInWords, timesNamed, violationsOf } from "./preview.js";
import { refuseNearMiss, slipsOf } from "./slips.js";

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
    .option("--force", "go on even if records would newly break the schema, or it looks like a slip")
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

/** The layer as it is, what the change does to the records, and the warnings. @param {Admin} admin @param {Options} options @param {Change} change */
async function check(admin, { collection, force }, { name, proposal }) {
  const { layers, schema } = await admin.layers(collection);
  const present = name === SCHEMA ? schema : layers.find((layer) => layer.name === name);
  const outlook = await checkProposal(admin, collection, proposal);
  return { present, outlook, warnings: slipsOf(proposal, present, timesNamed(outlook, name), force) };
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
  const { outlook, warnings } = await check(admin, options, change);
  const errors = await ownViolations(admin, options.collection, change);
  print(options, { dryRun: true, check: outlook, errors, warnings }, () => [
    ...outlookInWords(outlook),
    ...(errors.length > 0 ? ["The value itself breaks the schema:", ...indented(errors.map(violationInWords))] : []),
    ...warningsInWords(warnings),
    "Nothing was changed.",
  ]);
  if (errors.length > 0 || (outlook.broken.some(({ isNew }) => isNew) && !options.force)) process.exitCode = 1;
}

/** With no check first. @param {Admin} admin @param {Options} options @param {Change} change */
async function sendAtOnce(admin, options, { name, proposal, send }) {
  const value = proposal.layers?.[0]?.value;
  if (value && !options.force) refuseNearMiss(name);
  const changed = await send({});
  print(options, changed, changedInWords);
  if (name !== OVERRIDE || typeof value !== "string") return;
  await warnOfLifted(admin, options.collection, changed, value);
  if (options.check !== false) await warnOfBroken(admin, options.collection);
}

/** @param {Admin} admin @param {Options} options @param {Change} change */
export async function makeChange(admin, options, change) {
  if (options.dryRun) return dryRun(admin, options, change);
  if (change.isWayBack || change.name === OVERRIDE || options.check === false)
    return sendAtOnce(admin, options, change);

  const { present, outlook, warnings } = await check(admin, options, change).catch(failedCheck);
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
  const changed = await change.send(unchangedSince(present?.etag));
  print(options, { ...changed, warnings: [...changed.warnings, ...warnings], check: outlook }, changedInWords);
}
