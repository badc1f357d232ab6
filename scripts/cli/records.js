// `weir get`, `put`, `history` and `rollback`.
import { readFileSync } from "node:fs";
import { extname } from "node:path";
import { buffer } from "node:stream/consumers";
import { Option } from "commander";
import { historyPath } from "../../integrations/admin/paths.js";
import { Stop, say } from "../lib/commands.js";
import { commaList, connect, isConfirmed, recordName, remoteCommand, wholeNumber } from "./connection.js";
import { jsonText } from "./json/read.js";
import { moment, print, printValue, table } from "./print.js";

/** @import { Command } from "commander" */
/** @import { Admin, Pushed, Revision } from "weir/admin" */

const RECORD = "A record is collection/id, or a shop for its config.";

/** @param {Pushed} pushed */
const pushedInWords = ({ id, result, warnings }) => [
  `${id}: ${result}`,
  ...warnings.map((warning) => `Warning: ${warning}`),
];

const RESTORING = "a restore is unfinished, so some revisions may not be back yet";

/** @param {Admin} admin @param {string} record @returns {Promise<{ revisions: Revision[], restoring?: true }>} */
const historyOf = (admin, record) => admin.json("GET", historyPath(...recordName(record)));

/**
 * What the latest change replaced, and a warning if that change was itself a way back.
 * @param {{ revisions: Revision[], restoring?: true }} history @param {string} name
 */
function previous({ revisions, restoring }, name) {
  const found = revisions.find(({ deleted, current }) => !deleted && !current);
  // History comes back oldest first, so only an unbroken run of numbers shows that nothing is missing in between.
  const isUnbroken =
    found && revisions[0]?.revision === found.revision + revisions.indexOf(found) && found !== revisions[0];
  if (restoring && !isUnbroken)
    throw new Stop(`${RESTORING}. Finish it, or name the revision of ${name} to bring back`);
  if (!found) throw new Stop(`${name} has no earlier value in its history`);
  const latest = revisions.find(({ current }) => current);
  // A rollback by an earlier release, or a push of the old value, shows only in its ETag.
  const wentBackTo =
    latest?.rollbackOf ??
    revisions.find(({ revision, etag }) => revision < found.revision && etag === latest?.etag)?.revision;
  const isSame = latest?.rollbackOf === undefined ? found.etag === latest?.etag : found.revision === wentBackTo;
  if (wentBackTo === undefined || isSame) return { revision: found.revision };
  const warning = `the latest change went back to revision ${wentBackTo}, so this undoes that and brings back revision ${found.revision}, which it replaced. To choose, name the revision; \`weir history\` lists them`;
  return { revision: found.revision, warning };
}

/** @param {Command} program */
export function addRecordCommands(program) {
  remoteCommand(program, "get <record>", `print a record, with its private fields. ${RECORD}`)
    .option("--revision <number>", "an earlier value", wholeNumber)
    .addOption(new Option("--merged", "with its layers, as it is served").conflicts("revision"))
    .action(async (record, options) => {
      const [admin, name, { merged }] = [connect(options), recordName(record), options];
      printValue(
        await (options.revision === undefined
          ? admin.get(...name, { merged })
          : admin.revision(...name, options.revision)),
        options.json,
      );
    });

  remoteCommand(
    program,
    "put <record> [file]",
    "push a record from a file or standard input. Labels that are not given stay",
  )
    .option("--shop <shop>", "its owner")
    .option("--tag <tags>", 'its tags; "" for none', commaList)
    .option("--alias <aliases>", 'its other names; "" for none', commaList)
    .option("--layer <layers>", 'its layers, the lowest first; "" for none', commaList)
    .option("--type <content-type>", "needed for a value that is not JSON")
    .option("--record-version <number>", "must be higher than the stored one", wholeNumber)
    .option("--if-match <etag>", "only if the record still has this ETag")
    .action(async (record, file, options) => {
      const [admin, isPiped] = [connect(options), file === undefined || file === "-"];
      if (file === undefined && process.stdin.isTTY) throw new Stop("give a file, or pipe the value in");
      const bytes = isPiped ? await buffer(process.stdin) : readFileSync(file);
      // The command before the pipe has probably failed.
      if (bytes.length === 0 && !options.type) throw new Stop("the value is empty. If that is meant, give --type");
      const [collection, id] = recordName(record);
      const isJson = collection.toLowerCase() === "config" || extname(file ?? "").toLowerCase() === ".json";
      const { shop, tag: tags, alias: aliases, layer: layers, recordVersion: version, ifMatch } = options;
      const contentType = options.type ?? (isJson ? "application/json" : undefined);
      const given = { contentType, shop, tags, aliases, layers, version, ifMatch, keepLabels: true };
      // A type that names a charset is left for the Worker to decode.
      const value = /[/+]json$/i.test(contentType ?? "") ? jsonText(bytes, isPiped ? "standard input" : file) : bytes;
      print(options, await admin.put(collection, id, value, given), pushedInWords);
    });

  remoteCommand(program, "history <record>", "list a record's revisions, newest first").action(
    async (record, options) => {
      const { revisions, restoring } = await historyOf(connect(options), record);
      if (restoring) say(`warning: ${RESTORING}`);
      const rows = revisions.map(({ revision, at, by, size, deleted, restorable, rollbackOf }) => {
        const origin = rollbackOf === undefined ? "" : `rollback to ${rollbackOf}`;
        const remark = deleted ? "deleted" : restorable ? origin : "in R2; cannot be restored";
        return [revision, moment(at), by, size, remark];
      });
      print(options, revisions, () =>
        table(
          ["Revision", "When (UTC)", "By", "Bytes", ""],
          rows,
          "No revisions. History goes by a record's id, not by an alias.",
        ),
      );
    },
  );

  remoteCommand(program, "rollback <record>", "push an earlier revision again")
    .argument("[revision]", "by default, what the latest change replaced", wholeNumber)
    .option("--if-match <etag>", "only if the record still has this ETag")
    .action(async (record, given, options) => {
      const [admin, name] = [connect(options), recordName(record)];
      const { revision, warning } =
        given === undefined
          ? previous(await historyOf(admin, record), record)
          : { revision: given, warning: undefined };
      if (warning) {
        say(`warning: ${warning}`);
        if (!(await isConfirmed(`Bring back revision ${revision}?`))) throw new Stop("nothing was changed");
      }
      const pushed = await admin.rollback(...name, revision, { ifMatch: options.ifMatch });
      // With --json it is in the answer too, which is all that a script may read.
      const warnings = [...pushed.warnings, ...(warning ? [warning] : [])];
      print(options, { ...pushed, warnings, restored: revision }, () => [
        pushed.result === "unchanged"
          ? `The record already has the value of revision ${revision}, so nothing was changed.`
          : `Restored revision ${revision}.`,
        ...pushedInWords(pushed),
      ]);
    });
}
