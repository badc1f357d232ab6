// `weir backup` and `weir restore`. Each holds one page of rows, or one large value, at a time.
import { existsSync } from "node:fs";
import { WeirError } from "weir/admin";
import { BYTES_A_MILLISECOND } from "../../integrations/admin/transport.js";
import { Stop, say } from "../lib/commands.js";
import { BackupFile, FORMAT, writeBackup } from "./backup-file.js";
import { connect, remoteCommand } from "./connection.js";
import { plain, print } from "./print.js";
import { restore } from "./restore.js";
import { countsInWords, Tally } from "./tally.js";

/** @import { Command } from "commander" */
/** @import { Admin } from "weir/admin" */
/** @import { Line, Row } from "./backup-file.js" */
/** @import { Skipped } from "./tally.js" */

const CHUNK_BYTES = 768 << 10;
/** Of skipped rows with the same cause. A merge into a fleet that has moved on has thousands. */
const MOST_SHOWN_ALIKE = 10;

/** @param {Admin} admin @param {Row} row @param {Tally} tally @returns {AsyncGenerator<Line>} */
async function* largeRecord(admin, row, tally) {
  const call = { query: { name: String(row.body) }, timeoutMs: Number(row.size) / BYTES_A_MILLISECOND };
  const value = await admin.value("/weir/backup/value", call).catch((error) => {
    if (!(error instanceof WeirError && error.code === "not-found")) throw error;
  });
  if (!value) return tally.warn(`${row.collection}/${row.id} is left out, since R2 has lost its value. Push it again`);
  if (value.bytes.length !== row.size) throw new Stop(`the value of ${row.collection}/${row.id} was cut short`);
  for (let start = 0; start < value.bytes.length; start += CHUNK_BYTES)
    yield { chunk: Buffer.from(value.bytes.subarray(start, start + CHUNK_BYTES)).toString("base64") };
  tally.add("records", 1);
  yield { part: "records", rows: [row] };
}

/** @param {Admin} admin @param {string} part @param {Tally} tally @returns {AsyncGenerator<Line>} */
async function* linesOf(admin, part, tally) {
  const isLarge = (/** @type {Row} */ row) => part === "records" && row.encoding === "blob";
  for (let after = /** @type {string | null} */ (""); after !== null; ) {
    /** @type {{ rows: Row[], next: string | null, complete: boolean }} */
    const page = await admin.json("GET", `/weir/backup/${part}`, { query: { after } });
    const rows = page.rows.filter((row) => !isLarge(row));
    // Redactions are Weir's own notes, and not worth a mention where there are none.
    if (rows.length > 0 || !["redactions", "layers"].includes(part)) tally.add(part, rows.length);
    if (rows.length > 0) yield { part, rows };
    for (const row of page.rows.filter(isLarge)) yield* largeRecord(admin, row, tally);
    if (!page.complete && part === "shops")
      tally.warn("shops' heartbeats are left out, since the Meter did not answer");
    else if (!page.complete) tally.warn("the latest usage is left out, since the Meter did not give all of it");
    after = page.next;
  }
}

/** @param {Admin} admin @param {string} path */
async function backUp(admin, path) {
  /** @type {{ format: number, parts: string[], startedAt: string, restoring?: boolean }} */
  const { format, parts, startedAt, restoring } = await admin.json("POST", "/weir/backup", { isRepeatable: true });
  if (format !== FORMAT) throw new Stop("the Worker is of a later release than this command; update the package");
  const tally = new Tally("backing up");
  if (restoring && existsSync(path))
    throw new Stop(`a restore is unfinished, so a backup would lack what is not back yet. ${path} is left as it is`);
  if (restoring) tally.warn("a restore is unfinished, so this lacks what is not back yet");
  async function* lines() {
    for (const part of parts) yield* linesOf(admin, part, tally);
  }
  await writeBackup(path, startedAt, lines());
  return tally.summary();
}

/** @param {Skipped & { rows: number }} skipped */
const skippedInWords = ({ part, name, reason, rows }) =>
  `Skipped in ${part}: ${[name, (rows > 1 || !name) && `${rows} ${rows > 1 ? "rows" : "row"}`].filter(Boolean).join(", ")}: ${reason}.`;

/** The first few with each cause. @param {(Skipped & { rows: number })[]} skipped @param {number} most */
function listOf(skipped, most) {
  /** @type {Map<string, string[]>} */
  const byCause = new Map();
  for (const each of skipped) {
    const cause = `${each.part} ${each.reason.replaceAll(/"(?:[^"\\]|\\.)*"(, )?|\d/g, "")}`;
    if (!byCause.get(cause)?.push(skippedInWords(each))) byCause.set(cause, [skippedInWords(each)]);
  }
  const more = (/** @type {number} */ count) =>
    count > 0 ? [`And ${count.toLocaleString("en")} more like these; --json lists them all.`] : [];
  const lines = [...byCause.values()].flatMap((alike) => [...alike.slice(0, most), ...more(alike.length - most)]);
  const canRollBack = skipped.some(({ reason }) => reason.includes("is revision"));
  return canRollBack ? [...lines, "To have the backup's value after all: weir rollback RECORD REVISION"] : lines;
}

/** @param {Awaited<ReturnType<typeof restore>>} restored @param {{ merge?: boolean, json?: boolean }} options */
function printRestored({ counts, added, warnings, skipped, inWords, wasFinished, stoppedBy }, options) {
  const remarks = [
    ...listOf(skipped, options.json ? Number.POSITIVE_INFINITY : MOST_SHOWN_ALIKE),
    ...warnings.map((text) => `Warning: ${text}.`),
  ];
  if (stoppedBy) {
    // The next run goes on after these rows, and so will not name them.
    for (const remark of remarks) say(plain(remark));
    throw stoppedBy;
  }
  const done = options.merge
    ? `Added what was lacking, out of ${inWords}. This run added ${countsInWords(added)}.`
    : `Restored ${inWords}${skipped.length > 0 ? ", but for these:" : "."}`;
  const outcome = wasFinished ? "This backup has been restored here already. --merge adds what has gone since." : done;
  print(options, { counts, added, warnings, skipped, alreadyRestored: wasFinished }, () => [outcome, ...remarks]);
}

/** @param {Admin} admin @param {{ json?: boolean }} options */
async function abandon(admin, options) {
  /** @type {{ abandoned: boolean }} */
  const { abandoned } = await admin.json("DELETE", "/weir/restore");
  print(options, { abandoned }, () => [
    abandoned ? "Gave the restore up. What it has brought back stays." : "No restore is unfinished.",
  ]);
}

/** @param {Command} program */
export function addBackupCommands(program) {
  remoteCommand(program, "backup [file]", "save pushed records, history, shops, keys, tokens and usage to a file")
    .option("--force", "replace the file if it exists")
    .action(async (given, options) => {
      const file = given ?? `weir-${new Date().toISOString().slice(0, 19).replaceAll(":", "")}.backup.gz`;
      if (existsSync(file) && !options.force) throw new Stop(`${file} exists; --force replaces it`);
      const { counts, warnings, inWords } = await backUp(connect(options), file);
      print(options, { file, counts, warnings }, () => [
        `Wrote ${file}: ${inWords}.`,
        ...warnings.map((text) => `Incomplete: ${text}.`),
      ]);
      if (warnings.length > 0) process.exitCode = 1;
    });

  remoteCommand(program, "restore [file]", "put a backup into an empty deployment; run it again to resume")
    .option("--merge", "into one that is not empty: add what it lacks, and replace nothing")
    .option("--abandon", "give up an unfinished restore, so that what it has not brought back is 404 and not 503")
    .action(async (path, options) => {
      if (options.abandon && (path || options.merge)) throw new Stop("--abandon takes no file, and no --merge");
      if (options.abandon) return abandon(connect(options), options);
      if (!path) throw new Stop("give the backup's file");
      const [admin, file] = [connect(options), await BackupFile.open(path)];
      try {
        say(`checking ${path}`);
        printRestored(await restore(admin, file, options.merge === true), options);
      } finally {
        await file.close();
      }
    });
}
