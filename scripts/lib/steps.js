// Long work, shown as a title and the time that it has taken. What its programs print is shown if they fail.
import { spawn } from "node:child_process";
import { Stop, say } from "./commands.js";

const REMINDER_MS = 30_000;

/** @type {Set<import("node:child_process").ChildProcess>} */
const running = new Set();

// Steps run side by side, so one that fails ends the others. A rustc that cargo has started still finishes its crate.
process.on("exit", () => {
  for (const child of running) child.kill();
});

/** @param {number} startedAt by `performance.now()` */
export function timeSince(startedAt) {
  const seconds = Math.round((performance.now() - startedAt) / 1000);
  return seconds < 60 ? `${seconds} s` : `${Math.floor(seconds / 60)} min ${seconds % 60} s`;
}

/** @template T @param {string} title @param {() => Promise<T>} job */
export async function step(title, job) {
  const startedAt = performance.now();
  say(title);
  const reminder = setInterval(() => say(`${title}: ${timeSince(startedAt)} so far`), REMINDER_MS);
  const result = await job().finally(() => clearInterval(reminder));
  say(`${title}: done in ${timeSince(startedAt)}`);
  return result;
}

/**
 * Gives what the command printed.
 * @param {string} command @param {string[]} args
 * @param {import("node:child_process").SpawnOptions} [options]
 * @returns {Promise<string>}
 */
export function runQuietly(command, args, options = {}) {
  const child = spawn(command, args, { ...options, stdio: ["ignore", "pipe", "pipe"] });
  running.add(child);

  let printed = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream?.setEncoding("utf8").on("data", (text) => {
      printed += text;
    });
  }
  return new Promise((resolve, reject) => {
    const fail = (/** @type {string} */ cause) =>
      reject(new Stop(`\`${[command, ...args].join(" ")}\` failed:${cause}`));
    child.on("error", (error) => fail(` ${error.message}`));
    child.on("close", (code, signal) => {
      running.delete(child);
      if (code === 0) resolve(printed.trim());
      else fail(`${signal ? ` it was ended by ${signal}` : ""}\n${printed.trimEnd()}`);
    });
  });
}
