// A backup is lines of JSON: a header, rows by part, and the SHA-256 of all that. docs/backups.md has the format.
import { createHash } from "node:crypto";
import { open, rename, rm } from "node:fs/promises";
import { pipeline } from "node:stream";
import { createGunzip, gzipSync } from "node:zlib";
import { Stop } from "../lib/commands.js";

/** @typedef {Record<string, string | number | null>} Row */
/** A large record's value comes in chunks, before its row. @typedef {{ part: string, rows: Row[] } | { chunk: string }} Line */

export const FORMAT = 1;
const NAME = "weir-backup";
/** Over any line that a backup has, so that another kind of file is not read whole. */
const LONGEST_LINE = 16 << 20;

/**
 * The file takes its name only once it is whole. With the ending .gz it is compressed.
 * @param {string} path @param {string} createdAt @param {AsyncIterable<Line>} lines
 */
export async function writeBackup(path, createdAt, lines) {
  const partial = `${path}.${process.pid}.partial`;
  const [file, hash] = [await open(partial, "wx", 0o600), createHash("sha256")];
  const write = (/** @type {object} */ line) => {
    const text = `${JSON.stringify(line)}\n`;
    hash.update(text);
    return file.writeFile(/\.gz$/i.test(path) ? gzipSync(text) : text);
  };
  try {
    await write({ format: NAME, version: FORMAT, createdAt });
    for await (const line of lines) await write(line);
    await write({ sha256: hash.copy().digest("hex") });
    await file.sync();
    await file.close();
    await rename(partial, path);
  } catch (error) {
    await file.close();
    await rm(partial, { force: true });
    throw error;
  }
}

/** Line ends and a byte-order mark are no part of a backup. @param {import("node:fs/promises").FileHandle} file */
async function* textLines(file) {
  const { buffer: start } = await file.read(Buffer.alloc(2), 0, 2, 0);
  const raw = file.createReadStream({ start: 0, autoClose: false, highWaterMark: 1 << 18 });
  const decoder = new TextDecoder(start.toString("hex") === "fffe" ? "utf-16le" : "utf-8");
  let rest = "";
  for await (const bytes of start.toString("hex") === "1f8b" ? pipeline(raw, createGunzip(), () => {}) : raw) {
    const [first = "", ...others] = decoder.decode(bytes, { stream: true }).split("\n");
    const lines = [rest + first, ...others];
    rest = lines.pop() ?? "";
    if (rest.length > LONGEST_LINE) throw new SyntaxError("a line is too long");
    yield* lines.map((line) => line.trim()).filter(Boolean);
  }
  if (rest.trim()) yield rest.trim();
}

export class BackupFile {
  #file;
  #path;
  /** Known once it has been read to its end. */
  digest = "";
  /** When the backup began. @type {string | undefined} */
  createdAt;

  /** @param {import("node:fs/promises").FileHandle} file @param {string} path */
  constructor(file, path) {
    this.#file = file;
    this.#path = path;
    // Each reading of the file listens for its closing.
    /** @type {NodeJS.EventEmitter} */ (/** @type {unknown} */ (file)).setMaxListeners(0);
  }

  /** It stays open, so that what is restored is the file that was checked. @param {string} path */
  static async open(path) {
    return new BackupFile(await open(path), path);
  }

  close() {
    return this.#file.close();
  }

  /** @param {string} why */
  #refusal(why) {
    return new Stop(`${this.#path} ${why}. Nothing was restored from it`);
  }

  /** @param {{ format?: unknown, version?: unknown, createdAt?: string } | null} header */
  #checkHeader(header) {
    if (header?.format !== NAME) throw this.#refusal("is not a backup of Weir's");
    if (header.version !== FORMAT) throw this.#refusal("is in a format that only a later release of Weir reads");
    this.createdAt = header.createdAt;
  }

  /** Throws at the end unless the file is whole. @returns {AsyncGenerator<Line>} */
  async *lines() {
    const hash = createHash("sha256");
    let [count, digest] = [0, ""];
    try {
      for await (const text of textLines(this.#file)) {
        const line = JSON.parse(text);
        if (digest) throw this.#refusal("has been altered: something follows its end");
        if (count === 0) this.#checkHeader(line);
        else if (typeof line?.sha256 === "string") digest = line.sha256;
        else if (typeof line?.chunk === "string" || Array.isArray(line?.rows)) yield line;
        else throw this.#refusal(`has been altered, at line ${count + 1}`);
        if (!digest) hash.update(`${text}\n`);
        count++;
      }
    } catch (error) {
      const isDamage = error instanceof SyntaxError || /^Z_/.test(/** @type {{ code?: string }} */ (error).code ?? "");
      if (!isDamage) throw error;
      throw this.#refusal(count === 0 ? "is not a backup of Weir's" : `is cut off or altered, at line ${count + 1}`);
    }
    if (!digest) throw this.#refusal("is cut off");
    if (digest !== hash.digest("hex")) throw this.#refusal("has been altered: its digest does not match");
    this.digest = digest;
  }
}
