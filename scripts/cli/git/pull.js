// `weir pull`: writes the folder that `weir apply` takes.
import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { collectionsOf, commaList, connect, remoteCommand } from "../connection.js";
import { isSameJson } from "../json/text.js";
import { releaseInWords, withDryRun } from "../layers/change.js";
import { OVERRIDE, SCHEMA } from "../layers/names.js";
import { counted, firstOf, indented, print, warningsInWords } from "../print.js";
import { newFileName, recordId } from "./file-names.js";
import { Files } from "./files.js";
import { asLayer, pathsIn } from "./folder.js";
import { labelsText, pushedLabels, readLabels } from "./labels.js";
import { presentRecords, unseenInWords } from "./rows.js";
import { storedLayers, storedRecords, whyLeftOut } from "./stored.js";

/** @import { Command } from "commander" */
/** @import { Admin, Collection } from "weir/admin" */

/** What a pull is to do. All is read before anything is written, so that a failure leaves the folder as it was. */
class Pull {
  /** The texts by path. @type {Map<string, string>} */
  writes = new Map();
  /** Those of the paths that had another value. @type {string[]} */
  overwritten = [];
  unchanged = 0;
  /** The files of what the Worker does not have. @type {string[]} */
  extra = [];
  /** @type {{ name: string, reason: string }[]} */
  leftOut = [];
  files = new Files();

  /** A file that has the value already keeps its own layout and comment. @param {string} path @param {string} text */
  #put(path, text) {
    const present = existsSync(path) ? new Files().json(path) : undefined;
    if (present && isSameJson(present.text, text)) this.unchanged += 1;
    else {
      this.writes.set(path, text);
      if (existsSync(path)) this.overwritten.push(path);
    }
  }

  /** @param {string} folder @param {Map<string, string>} paths its files @param {Map<string, string>} texts */
  #putAll(folder, paths, texts) {
    const taken = new Set([...paths.values()].map((path) => basename(path).toLowerCase()));
    for (const [name, text] of texts) this.#put(paths.get(name) ?? join(folder, newFileName(name, taken)), text);
  }

  /** @param {Admin} admin @param {string} collection @param {string} folder */
  async addLayers(admin, collection, folder) {
    const [stored, schemaPath] = [await storedLayers(admin, collection), join(folder, "schema.json")];
    const [paths, texts] = [pathsIn(join(folder, "layers"), asLayer, "a layer's name", this.files), new Map()];
    for (const [layer, { text, release }] of stored) {
      const name = `${collection}, layer ${layer}`;
      if (release) this.leftOut.push({ name: `${name}, at ${releaseInWords(release)}`, reason: "a release under way" });
      if (text === undefined) continue;
      if (layer === SCHEMA) this.#put(schemaPath, text);
      // In git, a later apply would set it again after it was lifted, or replace a newer one.
      else if (layer === OVERRIDE && !paths.has(layer))
        this.leftOut.push({ name, reason: "the kill switch, which is written only if the folder has a file for it" });
      else texts.set(layer, text);
    }
    this.#putAll(join(folder, "layers"), paths, texts);
    if (!stored.has(SCHEMA) && existsSync(schemaPath)) this.extra.push(schemaPath);
    for (const [layer, path] of paths) if (!stored.has(layer)) this.extra.push(path);
  }

  /** With Postgres, the filed and the pushed records are read afresh. @param {Admin} admin @param {Collection} collection @param {number} limit @param {Iterable<string>} filed */
  async #read(admin, { name, writesSource }, limit, filed) {
    const records = await storedRecords(admin, name, limit);
    if (!writesSource) return { records, unread: [] };
    this.files.warnings.push(unseenInWords(name));
    const pulled = [...records.values()].filter((record) => !whyLeftOut(record)).map(({ id }) => id);
    return presentRecords(admin, name, limit, [...new Set([...filed, ...pulled])]);
  }

  /** @param {Admin} admin @param {Collection} about @param {string} folder @param {number} limit @param {boolean} deletes */
  async addRecords(admin, about, folder, limit, deletes) {
    const [collection, labelsPath] = [about.name, join(folder, "labels.json")];
    const paths = pathsIn(join(folder, "records"), (id) => recordId(collection, id), "a record's id", this.files);
    const { records: stored, unread } = await this.#read(admin, about, limit, paths.keys());
    // These may well exist, so their files are not extra.
    for (const id of unread) stored.set(id, { id });
    const unknown = new Set(unread);
    // A file that stays though it is not pulled keeps its labels too.
    const earlier = existsSync(labelsPath) ? [...readLabels(collection, labelsPath, this.files)] : [];
    const labels = new Map(earlier.filter(([id]) => paths.has(id) && (stored.has(id) || !deletes)));
    const texts = new Map();
    for (const [id, record] of stored) {
      // `apply` writes a file over its row, even if the row was only ever fetched.
      const isFiledRow = about.writesSource && paths.has(id);
      const reason = unknown.has(id)
        ? "Postgres did not give its present value"
        : whyLeftOut(isFiledRow ? { ...record, pushed: true } : record);
      if (reason) this.leftOut.push({ name: `${collection}/${id}`, reason });
      else {
        texts.set(id, record.text);
        // No push gave a fetched row labels, so those in the folder stay.
        if (record.pushed !== false) labels.set(id, pushedLabels(collection, record));
      }
    }
    this.#putAll(join(folder, "records"), paths, texts);
    if (texts.size > 0 || existsSync(labelsPath)) this.#put(labelsPath, labelsText(labels));
    for (const [id, path] of paths) if (!stored.has(id)) this.extra.push(path);
  }
}

/** @param {Pull} pull @param {{ delete?: boolean, dryRun?: boolean }} options */
function pullInWords({ writes, overwritten, unchanged, extra, leftOut, files }, { delete: deletes, dryRun }) {
  const list = (/** @type {string} */ heading, /** @type {string[]} */ names) =>
    names.length > 0 ? [heading, ...indented(firstOf(names, 10))] : [];
  const ofExtra = deletes
    ? `${dryRun ? "Would delete" : "Deleted"}:`
    : "The Worker does not have these; --delete removes them:";
  return [
    `${dryRun ? "Would write" : "Wrote"} ${counted(writes.size, "file")}; ${unchanged.toLocaleString("en")} had the value already.`,
    ...list(dryRun ? "Would overwrite:" : "Overwrote:", overwritten),
    ...list(ofExtra, extra),
    ...[...new Set(leftOut.map(({ reason }) => reason))].flatMap((reason) =>
      list(
        `Left out (${reason}):`,
        leftOut.filter((each) => each.reason === reason).map(({ name }) => name),
      ),
    ),
    ...warningsInWords(files.warnings),
  ];
}

/** @param {Command} program */
export function addPullCommand(program) {
  withDryRun(remoteCommand(program, "pull <folder>", "write the schemas, layers and pushed records to a folder"))
    .option("--collection <names>", "only these", commaList)
    .option("--no-records", "only schemas and layers")
    .option("--delete", "remove the files of what the Worker does not have")
    .action(async (folder, options) => {
      const [admin, pull, deletes] = [connect(options), new Pull(), options.delete === true];
      const { collections, batchRecords } = await collectionsOf(admin, options.collection);
      for (const collection of collections) {
        const { name } = collection;
        await pull.addLayers(admin, name, join(folder, name));
        if (options.records) await pull.addRecords(admin, collection, join(folder, name), batchRecords, deletes);
      }
      pull.files.stopIfAnyProblem();
      const { writes, overwritten, unchanged, extra, leftOut, files } = pull;
      if (!options.dryRun) {
        for (const [path, text] of writes) {
          mkdirSync(dirname(path), { recursive: true });
          writeFileSync(path, text);
        }
        if (deletes) for (const path of extra) rmSync(path);
      }
      const answer = {
        written: [...writes.keys()],
        overwritten,
        unchanged,
        [deletes ? "deleted" : "extra"]: extra,
        leftOut,
      };
      print(options, { dryRun: options.dryRun === true, ...answer, warnings: files.warnings }, () =>
        pullInWords(pull, options),
      );
    });
}
