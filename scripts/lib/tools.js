// How a deploy talks to wrangler and to the user.
import { spawnSync } from "node:child_process";
import { createInterface } from "node:readline/promises";
import { stripVTControlCharacters } from "node:util";
import { wrangler } from "./project.js";

/**
 * @typedef {object} Tools
 * @property {(args: string[], options?: { quiet?: boolean, env?: object }) => { ok: boolean, text: string }} wrangler
 * @property {((question: string) => Promise<string>) | undefined} ask absent when nobody is there to answer
 * @property {((question: string) => Promise<boolean>) | undefined} confirm asks for a yes. It is also absent in CI,
 *   and when the question would go to a pipe
 */

/** @param {string} question */
async function ask(question) {
  const lines = createInterface({ input: process.stdin, output: process.stdout });
  return lines.question(question).finally(() => lines.close());
}

/** Ctrl-C and Ctrl-D are a no. @param {string} question */
const confirm = async (question) => /^y(es)?$/i.test((await ask(`${question} (y/N) `).catch(() => "")).trim());

/**
 * Points each call of wrangler at the file and the environment that Weir has checked.
 * @param {string} project @param {import("./deploy/config-file.js").ConfigFile} file @returns {Tools}
 */
export function toolsFor(project, { name, environment = "", isFromVariable }) {
  // With `--env`, wrangler also loads `.env.<name>`, which may name another account. So the variable stays a variable.
  const target = ["--config", name, ...(isFromVariable ? [] : [`--env=${environment}`])];
  const variable = isFromVariable ? { CLOUDFLARE_ENV: environment } : {};
  const isInCI = !["", "false", "0"].includes(process.env.CI ?? "");
  return {
    wrangler(args, { quiet = false, env = {} } = {}) {
      const { status, stdout, stderr } = spawnSync(...wrangler(project, [...args, ...target]), {
        cwd: project,
        stdio: quiet ? "pipe" : "inherit",
        env: { ...process.env, ...variable, ...env },
      });
      const text = `${stdout ?? ""}${status === 0 ? "" : (stderr ?? "")}`;
      return { ok: status === 0, text: stripVTControlCharacters(text) };
    },
    ask: process.stdin.isTTY ? ask : undefined,
    confirm: process.stdin.isTTY && process.stdout.isTTY && !isInCI ? confirm : undefined,
  };
}
