// The file that wrangler deploys with, as one environment sees it. Edits go to that environment's tables alone.
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Stop } from "../commands.js";
import { parseConfig, valueInEnvFile } from "../project.js";
import { tableName, withBindingKey, withKey } from "../toml.js";

/** @typedef {import("../project.js").Config} Config */

/**
 * A variable as wrangler reads it: the process's, or else a `.env` file's, with `$NAME` and `${NAME:-default}` filled in.
 * @param {string} project @param {string} name @param {string} [option] the `--env` option, which adds files of its own
 */
function wranglersVariable(project, name, option) {
  const files = [...(option ? [`.env.${option}.local`, `.env.${option}`] : []), ".env.local", ".env"];
  const read = (/** @type {string} */ name) =>
    process.env[name] ?? files.map((file) => valueInEnvFile(join(project, file), name)).find(Boolean);
  return read(name)?.replace(
    /\$(\w+)|\$\{(\w+)(?::?-([^}]*))?\}/g,
    (_, bare, braced, otherwise = "") => read(bare ?? braced) || otherwise,
  );
}

/** The environment to deploy, or undefined for the top level. @param {string} project @param {string | undefined} option */
function chosenEnvironment(project, option) {
  // An unset variable in a script, as in `--env "$STAGE"`, must not deploy production.
  if (option?.trim() === "") throw new Stop("--env needs an environment's name. Leave it out to deploy the top level");
  return (option ?? wranglersVariable(project, "CLOUDFLARE_ENV"))?.trim() || undefined;
}

/**
 * What an environment deploys with, by wrangler's rules: it inherits a few keys, and no vars or bindings.
 * In a file with no environments, it is the top level under a longer name.
 * @param {Config} whole the parsed file @param {string | undefined} environment @returns {Config}
 */
export function configOf(whole, environment) {
  if (environment === undefined) return whole;
  const { name, route, routes, workers_dev, observability } = whole;
  if (!whole.env) return { ...whole, name: `${name}-${environment}` };
  const own = whole.env[environment];
  return { name: `${name}-${environment}`, routes, workers_dev, observability, ...own, route: own?.route || route };
}

/** `routes` wins over `route`, even when only `routes` is inherited. @param {Config} config */
export const routesOf = ({ route, routes }) =>
  (routes ?? (route ? [route] : [])).map((given) => (typeof given === "string" ? { pattern: given } : given));

/** The binding of Weir's D1 database. @param {Config} config */
export const databaseOf = ({ d1_databases }) => d1_databases?.find(({ binding }) => binding === "DB");

/** That database's name, which wrangler makes up if the binding has none. @param {Config} config */
export const databaseNameOf = (config) => databaseOf(config)?.database_name ?? `${config.name}-db`;

/** The key of a list that is not one, as when `[[routes]]` is written with single brackets. @param {Config} config */
export function brokenList({ routes, kv_namespaces, d1_databases, r2_buckets, hyperdrive, durable_objects }) {
  const lists = {
    routes,
    kv_namespaces,
    d1_databases,
    r2_buckets,
    hyperdrive,
    "durable_objects.bindings": durable_objects?.bindings,
  };
  return Object.entries(lists).find(([, list]) => list !== undefined && !Array.isArray(list))?.[0];
}

/** Holds edits in memory until `save`, so that a dry run or a refusal leaves the file alone. */
export class ConfigFile {
  #project;
  #path;
  #saved;
  #text;
  /** The whole file, parsed. */
  whole;
  /** Undefined for the top level. */
  environment;
  /** Whether CLOUDFLARE_ENV chose the environment, and not `--env`. */
  isFromVariable;
  /** The Worker that wrangler uploads to whatever the file says, as in Workers Builds. */
  forcedName;
  /** The file's name. Wrangler prefers JSON to the wrangler.toml beside it. */
  name;

  /** @param {string} project @param {string} [environment] the `--env` option */
  constructor(project, environment) {
    this.#project = project;
    const isThere = (/** @type {string} */ name) => existsSync(join(project, name));
    if (!isThere("wrangler.toml")) throw new Stop("there is no wrangler.toml here. Run: node_modules/.bin/weir init");
    this.name = ["wrangler.json", "wrangler.jsonc"].find(isThere) ?? "wrangler.toml";
    this.#path = join(project, this.name);
    this.#saved = readFileSync(this.#path, "utf8");
    this.#text = this.#saved;
    this.whole = parseConfig(project, this.#text, this.name);
    this.environment = chosenEnvironment(project, environment);
    this.isFromVariable = environment === undefined && this.environment !== undefined;
    this.forcedName = wranglersVariable(project, "WRANGLER_CI_OVERRIDE_NAME", environment?.trim());
    this.#requireLists();
  }

  /** Weir reads JSON, and edits only TOML. */
  get isJson() {
    return this.name !== "wrangler.toml";
  }

  /** Whether the top level's vars and bindings are the ones deployed. */
  get usesTopLevel() {
    return this.environment === undefined || (this.isFromVariable && !this.whole.env);
  }

  get config() {
    return configOf(this.whole, this.environment);
  }

  /** The path of a table of this environment. @param {string[]} path */
  table(...path) {
    return this.usesTopLevel ? path : ["env", String(this.environment), ...path];
  }

  /** Where this environment's own keys go, in words. */
  get place() {
    return this.usesTopLevel ? `at the top of ${this.name}` : `under [${tableName(this.table())}] in ${this.name}`;
  }

  /** @param {"account_id" | "workers_dev"} key @param {string | boolean} value */
  setKey(key, value) {
    const text = withKey(this.#text, this.table(), key, value);
    this.#accept(text, (config) => config[key] === value, `${key} = ${JSON.stringify(value)} ${this.place}`);
  }

  /** @param {Record<string, string>} vars */
  setVars(vars) {
    const changed = Object.entries(vars).filter(([name, value]) => this.config.vars?.[name] !== value);
    if (changed.length === 0) return;
    const table = this.table("vars");
    this.#accept(
      changed.reduce((text, [name, value]) => withKey(text, table, name, value), this.#text),
      (config) => changed.every(([name, value]) => config.vars?.[name] === value),
      `${changed.map(([name, value]) => `${name} = ${JSON.stringify(value)}`).join(" and ")} in ${tableName(table)}`,
    );
  }

  /** @param {string} name */
  setDatabaseName(name) {
    const table = this.table("d1_databases");
    this.#accept(
      withBindingKey(this.#text, table, "DB", "database_name", name),
      (config) => databaseOf(config)?.database_name === name,
      `database_name = "${name}" in the DB binding of ${tableName(table)}`,
    );
  }

  save() {
    if (this.#text !== this.#saved) writeFileSync(this.#path, this.#text);
    this.#saved = this.#text;
  }

  /** Only `--env` minds the other environments, which it has to compare with. Wrangler does not. */
  #requireLists() {
    const mindsAll = this.environment !== undefined && !this.isFromVariable;
    const environments = Object.entries(this.whole.env ?? {})
      .filter(([name]) => mindsAll || name === this.environment)
      .map(([name, config]) => ({ path: ["env", name], config }));
    for (const { path, config } of [{ path: [], config: this.whole }, ...environments]) {
      const key = brokenList(config);
      const name = key && tableName([...path, ...key.split(".")]);
      if (name) throw new Stop(`${name} in ${this.name} must be a list. Write each entry under [[${name}]]`);
    }
  }

  /**
   * Keeps an edit only if wrangler reads it as it was meant.
   * @param {string} text @param {(config: Config) => boolean} isAsMeant @param {string} change in words
   */
  #accept(text, isAsMeant, change) {
    if (this.isJson) throw new Stop(`Weir does not edit ${this.name}. Set ${change} yourself`);
    let whole;
    try {
      whole = parseConfig(this.#project, text);
    } catch (error) {
      if (!(error instanceof Stop)) throw error;
    }
    if (!whole || !isAsMeant(configOf(whole, this.environment)))
      throw new Stop(`cannot edit a table of wrangler.toml that has no [header]. Set ${change} yourself`);
    this.#text = text;
    this.whole = whole;
  }
}
