import { say } from "../lib/commands.js";

/** Something of a backup that a restore left out. A redacted shop's has no name. @typedef {{ part: string, name: string | null, reason: string }} Skipped */

const PAUSE_MS = 1000;

/** @param {Record<string, number>} counts by part */
export const countsInWords = (counts) =>
  Object.entries(counts)
    .map(([part, count]) => `${part} ${count.toLocaleString("en")}`)
    .join(", ") || "nothing";

/** Counts a backup's rows by part, and shows how far it has come. */
export class Tally {
  /** @type {Record<string, number>} */
  #counts = {};
  /** @type {Set<string>} */
  #warnings = new Set();
  /** @type {Map<string, Skipped & { rows: number }>} */
  #skipped = new Map();
  #shownAt = 0;
  #doing;
  #total;

  /** @param {string} doing @param {number} [total] the rows of all parts */
  constructor(doing, total) {
    this.#doing = doing;
    this.#total = total;
  }

  /** @param {string} part @param {number} rows */
  add(part, rows) {
    const isFirst = !(part in this.#counts);
    this.#counts[part] = (this.#counts[part] ?? 0) + rows;
    if (!isFirst && Date.now() < this.#shownAt + PAUSE_MS) return;
    this.#shownAt = Date.now();
    const done = Object.values(this.#counts).reduce((sum, count) => sum + count);
    const share = this.#total ? ` (${Math.floor((100 * done) / this.#total)}% of all)` : "";
    say(`${this.#doing} ${part}: ${this.#counts[part]}${share}`);
  }

  /** @param {string} warning */
  warn(warning) {
    this.#warnings.add(warning);
  }

  /** @param {Skipped} skipped */
  skip(skipped) {
    const key = JSON.stringify(skipped);
    this.#skipped.set(key, { ...skipped, rows: (this.#skipped.get(key)?.rows ?? 0) + 1 });
  }

  summary() {
    return {
      counts: this.#counts,
      warnings: [...this.#warnings],
      skipped: [...this.#skipped.values()],
      inWords: countsInWords(this.#counts),
    };
  }
}
