// `weir undo`: rolls back everything that was changed from some time on.
import { InvalidArgumentError } from "commander";
import { WeirError } from "weir/admin";
import { say } from "../../lib/commands.js";
import { collectionsOf, commaList, connect, remoteCommand } from "../connection.js";
import { withDryRun } from "../layers/change.js";
import { counted, firstOf, indented, print, warningsInWords } from "../print.js";
import { eachOf, interrupted, progress } from "../progress.js";
import { changedLayers } from "./layers.js";
import { changedRecords } from "./records.js";
import { authorsSince } from "./wave.js";

/** @import { Command } from "commander" */
/** @import { Item, Wave } from "./wave.js" */

/** @type {Record<string, number>} */
const SECONDS = { s: 1, m: 60, h: 3600, d: 86_400 };
const AGO = /^(\d{1,6}(?:\.\d+)?) ?(s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?)(?: ago)?$/;
const RFC_3339 = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)$/i;

/** @param {string} given */
function timeOf(given) {
  const [, count, unit = ""] = AGO.exec(given.trim()) ?? [];
  const exact = RFC_3339.test(given.trim()) ? Date.parse(given.trim().toUpperCase().replace(" ", "T")) : Number.NaN;
  const time = count ? Date.now() - 1000 * Number(count) * (SECONDS[unit.charAt(0)] ?? 0) : exact;
  if (Number.isNaN(time))
    throw new InvalidArgumentError(
      "Expected a time with its zone, such as 2027-01-31T12:00:00Z, or an age such as 20m or 2h.",
    );
  return { since: new Date(Math.max(0, time)).toISOString(), isRelative: count !== undefined };
}

/** Undoes one item, or notes why that cannot be. A failure that would hit the rest too is thrown. @param {Item} item @param {Set<string>} warnings */
async function undo(item, warnings) {
  try {
    const answer = await item.undo?.();
    if (typeof answer === "object") for (const warning of answer.warnings) warnings.add(warning);
  } catch (error) {
    if (!(error instanceof WeirError && [400, 404, 409, 412, 413, 422].includes(error.status ?? 0))) throw error;
    if (error.status === 412) Object.assign(item, { state: "spared", reason: "it has changed again" });
    else Object.assign(item, { state: "not-restorable", reason: error.message });
  }
}

/**
 * Schemas and layers go first, since one write mends every shop. What the wave made goes last, once nothing names it.
 * @param {Item[]} items @param {string} since
 */
async function undoAll(items, since) {
  const [due, warnings] = [items.filter(({ state }) => state === "undone" || state === "deleted"), new Set()];
  const [count, shared] = [progress("undoing", due.length), due.filter(({ kind }) => kind !== "record")];
  let done = 0;
  async function work(/** @type {Item} */ item) {
    await undo(item, warnings);
    done += 1;
    count();
  }
  try {
    for (const item of shared.filter(({ state }) => state === "undone")) await work(item);
    await eachOf(
      due.filter(({ kind }) => kind === "record"),
      work,
    );
    for (const item of shared.filter(({ state }) => state === "deleted")) await work(item);
  } catch (error) {
    const soFar = `it stopped after ${done.toLocaleString("en")} of ${counted(due.length, "change")}`;
    throw interrupted(error, soFar, `Run it again with --since ${since}`);
  }
  return [...warnings];
}

/** @param {Item} item */
function title({ collection, kind, name, reason }) {
  const titles = {
    record: `${collection}/${name}`,
    layer: `${collection}, layer ${name}`,
    schema: `${collection}, schema`,
  };
  return reason ? `${titles[kind]}: ${reason}` : titles[kind];
}

/** @param {Wave} wave @param {string[]} authors */
const nothingInWords = ({ since, by }, authors) => [
  `Found no change${by ? ` by ${by}` : ""} since ${since}.`,
  ...(authors.length > 0 ? [`The latest changes in that time are by: ${authors.join(", ")}`] : []),
];

/** @param {Item[]} items @param {boolean} isDry */
function itemsInWords(items, isDry) {
  /** @param {Item["state"] | "repeated"} state @param {string} heading @param {number} most */
  function section(state, heading, most) {
    const own = items.filter((item) => (item.repeated ? "repeated" : item.state) === state);
    const lines = most > 0 ? indented(firstOf(own.map(title), most)) : [];
    return own.length > 0 ? [`${heading}: ${own.length.toLocaleString("en")}`, ...lines] : [];
  }
  return [
    ...section("undone", isDry ? "Would undo" : "Undone", 10),
    ...section("deleted", isDry ? "Would delete" : "Deleted", 10),
    ...section("already-undone", "Undone already", 0),
    ...section("created", "New since then, and kept without --delete", 50),
    ...section("spared", "Spared", 50),
    ...section("repeated", "Changed again by the same token, and spared without --repeated", 50),
    ...section("not-restorable", "Cannot be restored", 50),
    ...(isDry ? ["Nothing was changed."] : []),
  ];
}

/** @param {Command} program */
export function addUndoCommand(program) {
  withDryRun(
    remoteCommand(program, "undo", "roll back the records, layers and schemas that were changed from some time on"),
  )
    .requiredOption("--since <time>", "such as 2027-01-31T12:00:00Z, or 20m or 2h for that long ago", timeOf)
    .option("--by <token>", "only the changes of the token with this name, or of admin")
    .option("--collection <names>", "only these", commaList)
    .option("--delete", "also delete what was created")
    .option("--repeated", "also undo what the same token changed again, back to before its first change")
    .action(async (options) => {
      const [admin, { since, isRelative }, dryRun] = [connect(options), options.since, options.dryRun === true];
      // As from a variable that is not set. The Worker would take it for everyone.
      if (options.by?.trim() === "") throw new WeirError("invalid-argument", "--by: empty; give a token's name");
      const wave = { since, by: options.by?.trim(), repeated: options.repeated };
      if (isRelative) say(`to repeat or resume this, use --since ${since}`);
      let items = /** @type {Item[]} */ ([]);
      const { collections } = await collectionsOf(admin, options.collection);
      for (const own of collections)
        items = items.concat(await changedLayers(admin, own.name, wave), await changedRecords(admin, own, wave));
      const names = collections.map(({ name }) => name);
      const authors = items.length === 0 && wave.by ? await authorsSince(admin, names, since) : undefined;
      if (options.delete) for (const item of items) if (item.state === "created") item.state = "deleted";

      const answered = dryRun ? [] : await undoAll(items, since);
      const losses = items.flatMap(({ state, warning }) => (state === "undone" && warning) || []);
      const warnings = [...new Set(losses), ...answered];
      print(options, { dryRun, ...wave, changes: items, authors, warnings }, () => [
        ...(items.length > 0 ? itemsInWords(items, dryRun) : nothingInWords(wave, authors ?? [])),
        ...warningsInWords(warnings),
      ]);
      if (items.some(({ state }) => state === "not-restorable")) process.exitCode = 1;
    });
}
