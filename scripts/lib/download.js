// Fetches a prebuilt program.
import { createHash } from "node:crypto";
import { mkdirSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { runQuietly } from "./steps.js";

/** Short, since the program can be compiled instead. In milliseconds. */
const PATIENCE = { checksum: 5000, archive: 30_000 };

/** @param {string} url @param {number} patience */
async function bytesAt(url, patience) {
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(patience) });
    if (!response.ok) throw new Error(`status ${response.status}`);
    return Buffer.from(await response.arrayBuffer());
  } catch (error) {
    const { name, message, cause } = /** @type {Error & { cause?: { code?: string } }} */ (error);
    const why = name === "TimeoutError" ? `no whole answer in ${patience / 1000} s` : (cause?.code ?? message);
    throw new Error(`${new URL(url).host}: ${why}`);
  }
}

/**
 * Puts at `path` the file of that name from a .tar.gz with one folder in it, whole or not at all.
 * @param {string} url the archive's checksum is there too, under `.sha256sum` @param {string} path
 */
export async function download(url, path, patience = PATIENCE) {
  const [checksum] = String(await bytesAt(`${url}.sha256sum`, patience.checksum)).split(/\s/);
  const archive = await bytesAt(url, patience.archive);
  if (createHash("sha256").update(archive).digest("hex") !== checksum)
    throw new Error("the archive does not match its checksum");
  mkdirSync(dirname(path), { recursive: true });
  const folder = mkdtempSync(`${path}-`);
  try {
    writeFileSync(join(folder, "archive.tar.gz"), archive);
    await runQuietly("tar", ["-xzf", "archive.tar.gz", "--strip-components=1"], { cwd: folder });
    renameSync(join(folder, basename(path)), path);
  } finally {
    rmSync(folder, { recursive: true });
  }
}
