// Checks a whole backup, and then sends the rows that the deployment does not have yet. What storefronts need
// goes first, whatever the file's order, since the day's row writes may not last for the rest.
import { WeirError } from "weir/admin";
import { FORMAT } from "./backup-file.js";
import { Tally } from "./tally.js";

/** @import { Admin } from "weir/admin" */
/** @import { BackupFile, Row } from "./backup-file.js" */
/** @import { Skipped } from "./tally.js" */
/** @typedef {{ done: number, finished: boolean, batchRows: number, batchBytes: number, warnings: string[] }} Start */

/**
 * A stage is a part's rows, or the configs among the records. The file is read once for each.
 * Layers are first, since no record is served without them. Versions are needed, since they keep deleted ids from late pushes and other shops.
 */
const NEEDED_STAGES = ["layers", "redactions", "shops", "keys", "tokens", "configs", "records", "versions"];
const LATER_STAGES = ["history", "usage"];

/** @param {string} part @param {Row} row */
const stageOf = (part, row) => (part === "records" && row?.collection === "config" ? "configs" : part);

/** @param {Row} row */
const pathOf = (row) => `${row.collection}/${row.id}`;

/** Reads the file to its end, and gives what must be known before its first row is sent. @param {BackupFile} file */
async function check(file) {
  const stages = new Map([...NEEDED_STAGES, ...LATER_STAGES].map((stage) => [stage, 0]));
  const collections = new Set();
  /** By record, its shop. A revision from before the record had one is erased with that shop too. */
  const owners = /** @type {Map<string, string>} */ (new Map());
  let [hasLargeValues, highestRevision] = [false, 0];
  for await (const line of file.lines()) {
    if ("chunk" in line) {
      hasLargeValues = true;
      continue;
    }
    for (const row of line.rows) {
      const stage = stageOf(line.part, row);
      stages.set(stage, (stages.get(stage) ?? 0) + 1);
      if (line.part === "records") collections.add(row?.collection);
      if (!row || !["records", "history"].includes(line.part)) continue;
      // A record whose value has no number follows the last of its history.
      highestRevision = Math.max(highestRevision, (Number(row.revision) || 0) + (line.part === "history" ? 1 : 0));
      if (row.shop && row.collection !== "config") owners.set(pathOf(row), String(row.shop));
    }
  }
  const rowsOf = (/** @type {string[]} */ names) => names.reduce((sum, stage) => sum + (stages.get(stage) ?? 0), 0);
  const outline = { hasLargeValues, collections: [...collections], neededRows: rowsOf(NEEDED_STAGES), highestRevision };
  const layerRows = stages.get("layers") || undefined;
  return { stages, owners, total: rowsOf([...stages.keys()]), outline: { ...outline, layerRows } };
}

/** @param {Row[]} rows @param {Start} limits */
function* batches(rows, { batchRows, batchBytes }) {
  let [batch, bytes] = [/** @type {Row[]} */ ([]), 0];
  for (const row of rows) {
    const size = Buffer.byteLength(JSON.stringify(row));
    if (batch.length > 0 && (batch.length === batchRows || bytes + size > batchBytes)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(row);
    bytes += size;
  }
  if (batch.length > 0) yield batch;
}

/** A stage's rows, a line at a time, each line with the chunks of its large value. @param {BackupFile} file @param {string} stage */
async function* linesOf(file, stage) {
  const chunks = /** @type {string[]} */ ([]);
  for await (const line of file.lines()) {
    if ("chunk" in line) {
      chunks.push(line.chunk);
      continue;
    }
    const [rows, own] = [line.rows.filter((row) => stageOf(line.part, row) === stage), chunks.splice(0)];
    if (rows.length > 0) yield { part: line.part, rows, chunks: own };
  }
}

class Sender {
  /** How many rows, in the order of the stages, are in. */
  done = 0;
  /** By part, how many of those that it sent were lacking. @type {Record<string, number>} */
  added = {};
  #admin;
  #file;
  #start;
  #tally;

  /** @param {Admin} admin @param {BackupFile} file @param {Start} start @param {Tally} tally */
  constructor(admin, file, start, tally) {
    this.#admin = admin;
    this.#file = file;
    this.#start = start;
    this.#tally = tally;
  }

  /** @param {string} stage @param {number} count its rows @param {Map<string, string>} owners */
  async sendStage(stage, count, owners) {
    if (this.done + count <= this.#start.done) return this.#count(stage === "configs" ? "records" : stage, count);
    for await (const { part, rows, chunks } of linesOf(this.#file, stage)) {
      let due = rows.slice(Math.max(0, this.#start.done - this.done));
      this.#count(part, rows.length - due.length);
      if (due.length > 0 && chunks.length > 0) {
        const body = await this.#sendValue(chunks);
        due = due.map((row) => ({ ...row, body }));
      }
      if (part === "history")
        due = due.map((row) => (row?.shop ? row : { ...row, owner: owners.get(pathOf(row)) ?? null }));
      for (const batch of batches(due, this.#start)) await this.#sendBatch(part, batch);
    }
  }

  finish() {
    const json = { backup: this.#file.digest, done: this.done };
    return this.#admin.json("POST", "/weir/restore/finish", { json, isRepeatable: true });
  }

  /** Gives the name that R2 has it under. @param {string[]} chunks */
  async #sendValue(chunks) {
    const body = Buffer.concat(chunks.map((chunk) => Buffer.from(chunk, "base64")));
    /** @type {{ name: string }} */
    const { name } = await this.#admin.json("PUT", "/weir/restore/value", { body, isRepeatable: true });
    return name;
  }

  /** @param {string} part @param {Row[]} rows */
  async #sendBatch(part, rows) {
    const call = { json: { backup: this.#file.digest, done: this.done, rows }, isRepeatable: true };
    /** @type {{ warnings: string[], added: number, skipped: Skipped[] }} */
    const { warnings, added, skipped } = await this.#admin.json(
      "POST",
      `/weir/restore/${encodeURIComponent(part)}`,
      call,
    );
    for (const warning of warnings) this.#tally.warn(warning);
    for (const each of skipped) this.#tally.skip(each);
    if (added > 0) this.added[part] = (this.added[part] ?? 0) + added;
    this.#count(part, rows.length);
  }

  /** @param {string} part @param {number} rows */
  #count(part, rows) {
    this.done += rows;
    if (rows > 0) this.#tally.add(part, rows);
  }
}

/** @param {Admin} admin @param {object} json @returns {Promise<Start>} */
function begin(admin, json) {
  return admin.json("POST", "/weir/restore", { json, isRepeatable: true }).catch((error) => {
    if (!(error instanceof WeirError && error.message.startsWith("unknown field"))) throw error;
    throw new WeirError(
      error.code,
      "the Worker is of an earlier release than this command; deploy first",
      error.status,
    );
  });
}

/**
 * If it stops part-way, `stoppedBy` says why, and the rest is of the rows that were sent until then.
 * @param {Admin} admin @param {BackupFile} file @param {boolean} merge
 */
export async function restore(admin, file, merge) {
  const { stages, owners, total, outline } = await check(file);
  const start = await begin(admin, {
    backup: file.digest,
    format: FORMAT,
    merge,
    createdAt: file.createdAt,
    ...outline,
  });
  const tally = new Tally("restoring", total);
  for (const warning of start.warnings) tally.warn(warning);
  const sender = new Sender(admin, file, start, tally);
  let stoppedBy;
  try {
    if (!start.finished) {
      for (const [stage, count] of stages) if (count > 0) await sender.sendStage(stage, count, owners);
      await sender.finish();
    }
  } catch (error) {
    if (!(error instanceof WeirError)) throw error;
    const storefronts =
      sender.done >= outline.neededRows
        ? "all records, keys and tokens are back, so storefronts are served"
        : "records, keys and tokens that are not back yet get 503";
    const detail = `the restore is not finished, and ${storefronts}; run it again to go on from where it stopped. The cause: ${error.message}`;
    stoppedBy = new WeirError(error.code, detail, error.status, error.retryAfter);
  }
  return { ...tally.summary(), added: sender.added, wasFinished: start.finished, stoppedBy };
}
