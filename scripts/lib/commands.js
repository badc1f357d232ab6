import { spawn, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { fileURLToPath } from "node:url";

/** The checkout, or the installed package. */
export const root = fileURLToPath(new URL("../..", import.meta.url));

/** A failure that its message explains, so that no stack trace is shown. */
export class Stop extends Error {}

/** @typedef {import("node:child_process").SpawnSyncOptions} Options */

/** Progress goes to standard error, which `npm pack --json` leaves alone. @param {string} text */
export function say(text) {
  console.error(`weir: ${text}`);
}

/** @param {string} command @param {string[]} args @param {Options} [options] */
export function run(command, args, options = {}) {
  const { status, error } = spawnSync(command, args, { stdio: ["inherit", 2, 2], ...options });
  if (status !== 0) {
    throw new Stop(`\`${[command, ...args].join(" ")}\` failed${error ? `: ${error.message}` : ""}`);
  }
}

/**
 * What the command prints, or undefined if it fails.
 * @param {string} command @param {string[]} args @param {Options} [options]
 */
export function output(command, args, options = {}) {
  const { status, stdout } = spawnSync(command, args, options);
  return status === 0 ? stdout.toString().trim() : undefined;
}

/**
 * Runs a command that may take long, passing on the signals that should end it.
 * @param {string} command @param {string[]} args @param {import("node:child_process").SpawnOptions} [options]
 * @returns {Promise<number>} its exit code
 */
export function supervise(command, args, options = {}) {
  const child = spawn(command, args, { stdio: "inherit", ...options });
  for (const signal of /** @type {const} */ (["SIGINT", "SIGTERM", "SIGHUP"])) {
    process.on(signal, () => child.kill(signal));
  }
  return new Promise((resolve, reject) => {
    child.on("error", reject);
    child.on("exit", (code) => resolve(code ?? 130));
  });
}

/**
 * The command that runs npm.
 * @param {string[]} args @param {Options} [options] @returns {[string, string[], Options]}
 */
export function npm(args, options = {}) {
  const cli = process.env.npm_execpath;
  if (cli?.endsWith("npm-cli.js")) return [process.execPath, [cli, ...args], options];
  return ["npm", args, { shell: process.platform === "win32", ...options }];
}

/** @param {string} name */
export function findOnPath(name) {
  const folders = (process.env.PATH ?? "").split(delimiter);
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** @param {string} folder */
export function prependToPath(folder) {
  process.env.PATH = `${folder}${delimiter}${process.env.PATH}`;
}

/** @param {() => unknown} job */
export async function main(job) {
  try {
    await job();
  } catch (error) {
    const isMisuse = error instanceof Error && "code" in error && String(error.code).startsWith("ERR_PARSE_ARGS");
    if (!(error instanceof Stop || isMisuse)) throw error;
    say(error.message);
    process.exit(1);
  }
}
