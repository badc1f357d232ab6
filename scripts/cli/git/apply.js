// `weir apply`: brings a folder's schemas, layers and records into force.
import { WeirError } from "weir/admin";
import { collectionsOf, connect, remoteCommand } from "../connection.js";
import { failedCheck, withCheck } from "../layers/change.js";
import { SCHEMA } from "../layers/names.js";
import { outlookInWords, violationsOf } from "../layers/preview.js";
import { unlessForced } from "../layers/slips.js";
import { counted, differenceInWords, firstOf, indented, print, someOf, warningsInWords } from "../print.js";
import { interrupted } from "../progress.js";
import { Files } from "./files.js";
import { readFolder } from "./folder.js";
import { danglingNames, outlookOfPlan, refusalsOf, refusesRecord } from "./judge.js";
import { planOf } from "./plan.js";
import { presentRecords, unseenInWords } from "./rows.js";
import { Sender } from "./send.js";
import { storedLayers, storedRecords } from "./stored.js";
import { releaseWarnings } from "./warnings.js";

/** @import { Command } from "commander" */
/** @import { Admin, RecordViolation } from "weir/admin" */
/** @import { Plan, Step } from "./plan.js" */
/** @typedef {{ json?: boolean, dryRun?: boolean, force?: boolean, check: boolean, delete?: boolean }} Options */

const SIGNS = { create: "+", update: "~", delete: "-" };
const MOST_RECORDS_SHOWN = 50;
const MOST_DIFFERENCES_SHOWN = 20;

/** @param {Step} step @param {string} title */
const stepInWords = ({ action, differences }, title) => [
  `${SIGNS[action]} ${title}`,
  ...indented(indented(firstOf(differences.map(differenceInWords), MOST_DIFFERENCES_SHOWN))),
];

/** @param {Plan} plan */
function planInWords({ collection, layers, records, unchanged, extra, warnings }) {
  const steps = [...layers, ...records];
  const counts = Object.keys(SIGNS).map(
    (action) => `${steps.filter((step) => step.action === action).length.toLocaleString("en")} to ${action}`,
  );
  const hidden = records.length - MOST_RECORDS_SHOWN;
  return [
    `${collection.name}: ${counts.join(", ")}, ${unchanged.toLocaleString("en")} unchanged.`,
    ...layers.flatMap((step) => stepInWords(step, step.name === SCHEMA ? "schema" : `layer ${step.name}`)),
    ...records.slice(0, MOST_RECORDS_SHOWN).flatMap((step) => stepInWords(step, step.name)),
    ...(hidden > 0 ? [`And ${counted(hidden, "more record")}; --json lists them all.`] : []),
    ...(extra.length > 0 ? ["The folder lacks these; --delete deletes them:", ...indented(firstOf(extra, 10))] : []),
    ...warningsInWords(warnings),
  ];
}

/** A plan for `--json`, without its values. @param {Plan} plan */
function planForScripts({ collection, layers, records, unchanged, extra }) {
  const brief = (/** @type {Step} */ { action, name, differences }) => ({ action, name, differences });
  return { name: collection.name, layers: layers.map(brief), records: records.map(brief), unchanged, extra };
}

/** @param {string} cause @param {RecordViolation[]} [errors] */
const refusal = (cause, errors) =>
  new WeirError("schema-violation", `nothing was changed, since ${cause}`, undefined, undefined, errors);

/** Throws if the plan breaks the schema, and otherwise gives what its layers do to the records. @param {Admin} admin @param {Plan} plan @param {Options} options */
async function check(admin, plan, options) {
  const { name } = plan.collection;
  const refusals = await refusalsOf(plan);
  if (refusals.length > 0) throw refusal(`the folder's values for ${name} break the schema:`, refusals);
  const outlook = await outlookOfPlan(admin, plan).catch(failedCheck);
  if (outlook && !options.json)
    print(options, outlook, (own) => ["By the layers and the schema alone:", ...indented(outlookInWords(own))]);
  const dangling = outlook ? danglingNames(plan, outlook) : [];
  if (dangling.length > 0 && !options.force) throw unlessForced(`in ${name}, ${dangling.join(", and ")}.`);
  const warnings = dangling.map((sentence) => `${name}: ${sentence}`);
  if (warnings.length > 0 && !options.json) print(options, warnings, warningsInWords);
  plan.warnings.push(...warnings);
  const fresh = outlook?.broken.filter(({ isNew, violations }) => isNew && violations.some(refusesRecord)) ?? [];
  if (fresh.length === 0 || options.force) return outlook;
  const cause = `${counted(fresh.length, "record")} of ${name} would newly break the schema. --force goes on all the same`;
  throw refusal(cause, options.json ? violationsOf(fresh) : undefined);
}

/** The records that the files are compared with. @param {Admin} admin @param {Plan["collection"]} collection @param {import("./folder.js").Contents} contents @param {number} limit @param {Options} options */
async function recordsToCompare(admin, { name, writesSource }, contents, limit, options) {
  if (!contents.records) return { records: new Map(), warnings: [] };
  if (!writesSource) return { records: await storedRecords(admin, name, limit), warnings: [] };
  const { records, unread } = await presentRecords(admin, name, limit, [...contents.records.keys()]);
  if (unread.length === 0) return { records, warnings: [unseenInWords(name)] };
  const cause = `Postgres did not give the present value of ${someOf(unread.map((id) => `${name}/${id}`))}, so the diff may be wrong`;
  if (!options.force) throw unlessForced(`${cause}. Try \`weir explain\` or \`weir doctor\` on one.`);
  return { records, warnings: [cause, unseenInWords(name)] };
}

/** @param {string} folder @param {Options & import("../connection.js").Connection} options */
async function apply(folder, options) {
  const files = new Files();
  const all = await readFolder(folder, files);
  files.stopIfAnyProblem();
  const admin = connect(options);
  const { collections, ...limits } = await collectionsOf(
    admin,
    all.map(({ name }) => name),
  );

  const [plans, shown] = [/** @type {Plan[]} */ ([]), /** @type {object[]} */ ([])];
  for (const contents of all) {
    const collection = /** @type {Plan["collection"]} */ (collections.find(({ name }) => name === contents.name));
    const layers = await storedLayers(admin, contents.name);
    const { records, warnings } = await recordsToCompare(admin, collection, contents, limits.batchRecords, options);
    const plan = planOf(collection, contents, layers, records, options.delete === true);
    plan.warnings.push(...warnings, ...(await releaseWarnings(admin, plan)));
    if (!options.json) print(options, plan, planInWords);
    plans.push(plan);
    shown.push({ ...planForScripts(plan), check: options.check ? await check(admin, plan, options) : undefined });
  }

  const total = plans.reduce((sum, { layers, records }) => sum + layers.length + records.length, 0);
  const sender = new Sender(admin, limits);
  try {
    if (!options.dryRun) for (const plan of plans) await sender.send(plan);
  } catch (error) {
    throw interrupted(error, `it stopped after ${sender.done.toLocaleString("en")} of ${counted(total, "change")}`);
  }
  const unsaid = [...files.warnings, ...sender.warnings];
  const warnings = [...plans.flatMap((plan) => plan.warnings), ...unsaid];
  const outcome = options.dryRun
    ? `Would make ${counted(total, "change")}. Nothing was changed.`
    : `Made ${counted(total, "change")}.`;
  print(options, { dryRun: options.dryRun === true, changes: total, collections: shown, warnings }, () => [
    ...warningsInWords(unsaid),
    total === 0 ? "Nothing to change." : outcome,
  ]);
}

/** @param {Command} program */
export function addApplyCommand(program) {
  withCheck(remoteCommand(program, "apply <folder>", "bring a folder's schemas, layers and records into force"))
    .option("--delete", "also delete what the folder lacks, but never the override")
    .action(apply);
}
