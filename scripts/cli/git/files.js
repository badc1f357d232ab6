// Reads many files and gathers what is wrong with them, so that one run names every fault.
import { readFileSync } from "node:fs";
import { WeirError } from "weir/admin";
import { Stop } from "../../lib/commands.js";
import { jsonText } from "../json/read.js";
import { firstOf, indented, plain } from "../print.js";
import { compileSchema, LARGEST_LAYER } from "../schema/validator.js";

/** @typedef {{ path: string, text: string }} File */
/** @typedef {File & { compiled: import("../schema/validator.js").Schema }} SchemaFile */

const LARGEST_IN_A_BATCH = 1 << 20;

export class Files {
  count = 0;
  /** @type {string[]} */
  problems = [];
  /** @type {string[]} */
  warnings = [];

  /** @param {string} problem @returns {undefined} */
  refuse(problem) {
    this.problems.push(problem);
  }

  /** Here and below, a file with a problem gives undefined. @param {string} path @returns {File | undefined} */
  json(path) {
    this.count += 1;
    try {
      return { path, text: jsonText(readFileSync(path), path) };
    } catch (error) {
      if (!(error instanceof WeirError)) throw error;
      return this.refuse(error.message);
    }
  }

  /** @param {string} path */
  record(path) {
    const file = this.json(path);
    if (!file || Buffer.byteLength(file.text) <= LARGEST_IN_A_BATCH) return file;
    return this.refuse(`${path}: over the 1 MiB that a batch takes; send it with \`weir put\``);
  }

  /** @param {string} path */
  layer(path) {
    const file = this.json(path);
    if (file && !file.text.trimStart().startsWith("{")) return this.refuse(`${path}: a layer is a JSON object`);
    if (!file || Buffer.byteLength(file.text) <= LARGEST_LAYER) return file;
    return this.refuse(`${path}: a layer may have ${LARGEST_LAYER >> 10} KiB`);
  }

  /** @param {string} path @returns {Promise<SchemaFile | undefined>} */
  async schema(path) {
    const file = this.json(path);
    if (!file) return undefined;
    return compileSchema(file.text, path).then(
      (compiled) => ({ ...file, compiled }),
      (error) => this.refuse(error.message),
    );
  }

  stopIfAnyProblem() {
    if (this.problems.length === 0) return;
    const lines = ["nothing was changed, since the folder has faults:", ...indented(firstOf(this.problems, 200))];
    throw new Stop(lines.map(plain).join("\n"));
  }
}
