// Points each wrangler call of a deploy at the file and the environment that Weir has checked.
import { spawnSync } from "node:child_process";
import { stripVTControlCharacters } from "node:util";
import { wrangler } from "../project.js";

/**
 * @param {string} project @param {import("./config-file.js").ConfigFile} file
 * @returns {import("../tools.js").Tools["wrangler"]}
 */
export function wranglerFor(project, { name, environment = "", isFromVariable }) {
  // With `--env`, wrangler also loads `.env.<name>`, which may name another account. So the variable stays a variable.
  const target = ["--config", name, ...(isFromVariable ? [] : [`--env=${environment}`])];
  const variable = isFromVariable ? { CLOUDFLARE_ENV: environment } : {};
  return (args, { quiet = false, env = {} } = {}) => {
    const { status, stdout, stderr } = spawnSync(...wrangler(project, [...args, ...target]), {
      cwd: project,
      stdio: quiet ? "pipe" : "inherit",
      env: { ...process.env, ...variable, ...env },
    });
    const text = `${stdout ?? ""}${status === 0 ? "" : (stderr ?? "")}`;
    return { ok: status === 0, text: stripVTControlCharacters(text) };
  };
}
