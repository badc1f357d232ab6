// A folder with a wrangler.toml for Weir: this checkout, or one that `weir init` made.
import { spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { appendFileSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { root, run, Stop, say } from "./commands.js";
import { withKey } from "./toml.js";

export const GENERATED_SECRETS = ["ADMIN_TOKEN", "KEY_ENCRYPTION_SECRET"];

export const newSecret = () => randomBytes(32).toString("hex");

export function nodeRunsWrangler() {
  const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);
  return major > 22 || (major === 22 && minor >= 19);
}

/** The project's own Node, if it has one. @param {string} project */
export function nodeOf(project) {
  const own = join(project, "node_modules/node/bin", process.platform === "win32" ? "node.exe" : "node");
  return existsSync(own) ? own : process.execPath;
}

const wranglerFolder = () => dirname(createRequire(join(root, "package.json")).resolve("wrangler/package.json"));

/**
 * The command that runs wrangler.
 * @param {string} project @param {string[]} args @returns {[string, string[]]}
 */
export function wrangler(project, args) {
  return [nodeOf(project), [join(wranglerFolder(), "bin/wrangler.js"), ...args]];
}

/** A value in a file of `NAME=value` lines, if there is one. The last wins. @param {string} file @param {string} name */
export function valueInEnvFile(file, name) {
  const text = existsSync(file) ? readFileSync(file, "utf8") : "";
  const line = new RegExp(`^\\s*(?:export\\s+)?${name}[ \\t]*=[ \\t]*(?:"(.*)"|'(.*)'|([^#\\r\\n]*))`, "gm");
  return [...text.matchAll(line)].at(-1)?.slice(1).join("").trim() || undefined;
}

/** @param {string} project @param {string} name */
export const localSecret = (project, name) => valueInEnvFile(join(project, ".dev.vars"), name);

/**
 * Adds the secrets that `.dev.vars` lacks, and gives its admin token.
 * @param {string} project
 */
export function writeLocalSecrets(project) {
  const file = join(project, ".dev.vars");
  const read = (/** @type {string} */ name) => localSecret(project, name);
  for (const name of GENERATED_SECRETS.filter((name) => !read(name))) {
    say(`writing a local ${name} to .dev.vars`);
    const isOpenLine = existsSync(file) && !readFileSync(file, "utf8").endsWith("\n");
    appendFileSync(file, `${isOpenLine ? "\n" : ""}${name}=${newSecret()}\n`, { mode: 0o600 });
  }
  return read("ADMIN_TOKEN") ?? "";
}

/** @param {string} project @param {string[]} [args] */
export function migrateLocally(project, args = []) {
  say("applying the D1 migrations to the local database");
  const options = { cwd: project, env: { ...process.env, CI: "true" } };
  run(...wrangler(project, ["d1", "migrations", "apply", "DB", "--local", ...args]), {
    ...options,
    stdio: ["ignore", "ignore", 2],
  });
}

/** @typedef {{ pattern: string, custom_domain?: boolean, zone_id?: string, zone_name?: string }} Route */

/**
 * The parts of a wrangler.toml, or of one of its environments, that Weir reads.
 * @typedef {object} Config
 * @property {string} [name]
 * @property {string} [account_id]
 * @property {Record<string, unknown>} [vars]
 * @property {boolean} [workers_dev]
 * @property {string | Route} [route]
 * @property {(string | Route)[]} [routes]
 * @property {{ binding?: string, id?: string }[]} [hyperdrive]
 * @property {{ binding?: string, id?: string }[]} [kv_namespaces]
 * @property {{ binding?: string, bucket_name?: string }[]} [r2_buckets]
 * @property {Partial<Record<"binding" | "database_name" | "database_id" | "migrations_dir" | "jurisdiction", string>>[]} [d1_databases]
 * @property {{ bindings?: { name?: string, script_name?: string }[] }} [durable_objects]
 * @property {{ enabled?: boolean, redact_query_string?: boolean, logs?: { enabled?: boolean }, traces?: { enabled?: boolean } }} [observability]
 * @property {Record<string, Config>} [env]
 */

/**
 * A wrangler.toml as wrangler reads it, since TOML has many ways to write a table. It takes a process
 * of its own, as this Node may be too old for wrangler.
 * @param {string} project @param {string} text @param {string} [name] the file's, which tells TOML from JSON
 * @returns {Config}
 */
export function parseConfig(project, text, name = "wrangler.toml") {
  const folder = mkdtempSync(join(tmpdir(), "weir-config-"));
  const script = `try {
    const { rawConfig } = require(process.argv[1]).experimental_readRawConfig({ config: "${name}" });
    console.log(JSON.stringify(rawConfig));
  } catch (error) {
    console.error(error.location ? "line " + error.location.line + ": " + error.text : error.message);
    process.exitCode = 1;
  }`;
  try {
    writeFileSync(join(folder, name), text);
    const { status, stdout, stderr } = spawnSync(nodeOf(project), ["-e", script, wranglerFolder()], { cwd: folder });
    if (status !== 0) throw new Stop(`cannot read ${name}: ${String(stderr).trim()}`);
    return JSON.parse(stdout.toString());
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/**
 * Sets a top-level var in the text of a wrangler.toml.
 * @param {string} toml @param {string} name @param {string} value
 */
export const withVar = (toml, name, value) => withKey(toml, ["vars"], name, value);

/** The vars that `init` and `deploy` take as options, and that `deploy` asks for. */
const VAR_OF_OPTION = /** @type {const} */ ({
  configOrigin: "CONFIG_ORIGIN_URL",
  pageOrigin: "PAGE_ORIGIN_URL",
  dashboardHost: "DASHBOARD_HOST",
});

/** @typedef {Partial<Record<keyof typeof VAR_OF_OPTION, string>>} OriginOptions */

/**
 * Catches the usual slips before they are deployed. The Worker makes the full check.
 * @param {string} name @param {string} given
 */
export function checkVar(name, given) {
  const value = given.trim();
  if (value === "" || name === "DASHBOARD_HOST") return value;
  if (!/^https?:\/\/\S+$/i.test(value)) throw new Stop(`${name} must be a URL that starts with https:// or http://`);
  if (name === "CONFIG_ORIGIN_URL" && !/\{(shop|id)\}/i.test(value)) {
    throw new Stop(`${name} needs {shop} in it, as in https://app.example.com/shops/{shop}/config`);
  }
  return value;
}

/** The vars that these options set, checked. @param {OriginOptions} options @returns {Record<string, string>} */
export function varsOfOptions(options) {
  return Object.fromEntries(
    Object.entries(VAR_OF_OPTION).flatMap(([option, name]) => {
      const value = options[/** @type {keyof typeof VAR_OF_OPTION} */ (option)];
      return value === undefined ? [] : [[name, checkVar(name, value)]];
    }),
  );
}

/** @param {string} toml @param {OriginOptions} options */
export const withOptions = (toml, options) =>
  Object.entries(varsOfOptions(options)).reduce((text, [name, value]) => withVar(text, name, value), toml);
