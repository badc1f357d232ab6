// What a named environment, such as staging, needs in order to be a whole Weir that is apart from production.
import { Stop, say } from "../commands.js";
import { tableName } from "../toml.js";
import { ApiFailure, liveBindings } from "./api.js";
import { brokenList, configOf, databaseNameOf, databaseOf } from "./config-file.js";

/** @typedef {import("../project.js").Config} Config */
/** @typedef {import("./config-file.js").ConfigFile} ConfigFile */

/** Environments with these names are production, as the top level is, and may share with it. */
const PRODUCTION_NAMES = ["production", "prod"];

const OBJECT_CLASSES = { GATE: "Gate", METER: "Meter" };

/** The configs that this environment must keep apart from; none if it is production itself. @param {ConfigFile} file */
export function productionConfigs({ whole, environment }) {
  const isProduction = (/** @type {string} */ name) => PRODUCTION_NAMES.includes(name.toLowerCase());
  if (environment === undefined || isProduction(environment)) return [];
  const named = Object.keys(whole.env ?? {}).filter(isProduction);
  return [whole, ...named.map((name) => configOf(whole, name)).filter((config) => !brokenList(config))];
}

/** @param {Config} config */
const namespaceOf = ({ kv_namespaces }) => kv_namespaces?.find(({ binding }) => binding === "KV");

/** @param {Config} config */
const bucketOf = ({ r2_buckets }) => r2_buckets?.find(({ binding }) => binding === "BLOBS");

/** @param {Config} config @param {string} binding */
const objectOf = ({ durable_objects }, binding) => durable_objects?.bindings?.find(({ name }) => name === binding);

/** The top level's, since an installed package's migrations are not in the default folder. @param {ConfigFile} file */
const migrationsFolder = ({ whole }) => databaseOf(whole)?.migrations_dir ?? "migrations";

/** The environment's own tables, which are none if it is not in the file. @param {ConfigFile} file @returns {Config} */
const ownConfig = (file) => (file.usesTopLevel || file.whole.env ? file.config : {});

/** Each binding of Weir's that the environment lacks, with the table that adds it. @param {ConfigFile} file */
function missingBindings(file) {
  const config = ownConfig(file);
  const table = (/** @type {string[]} */ path, /** @type {Record<string, string>} */ keys) =>
    [
      `[[${tableName(file.table(...path))}]]`,
      ...Object.entries(keys).map(([key, value]) => `${key} = ${JSON.stringify(value)}`),
    ].join("\n");
  const database = { binding: "DB", migrations_dir: migrationsFolder(file) };
  return [
    { name: "KV", found: namespaceOf(config), toml: table(["kv_namespaces"], { binding: "KV" }) },
    { name: "DB", found: databaseOf(config), toml: table(["d1_databases"], database) },
    ...Object.entries(OBJECT_CLASSES).map(([name, class_name]) => ({
      name,
      found: objectOf(config, name),
      toml: table(["durable_objects", "bindings"], { name, class_name }),
    })),
  ].filter(({ found }) => !found);
}

/** The top level's vars that the environment lacks, in words, if any. @param {ConfigFile} file */
function missingVars(file) {
  const own = ownConfig(file).vars ?? {};
  const names = Object.entries(file.whole.vars ?? {})
    .filter(([name, value]) => value !== "" && !(name in own))
    .map(([name]) => name);
  if (names.length === 0) return undefined;
  return `${file.environment} does not inherit the vars ${names.join(", ")}. Set those that it needs under [${tableName(file.table("vars"))}]`;
}

/** What wrangler.toml gives to both. @param {Config} own @param {Config} production */
function sharedWith(own, production) {
  if (own.name === production.name) return [`Worker name ${own.name}`];
  /** @type {Record<string, (config: Config) => string | undefined>} */
  const parts = {
    "KV namespace": (config) => namespaceOf(config)?.id,
    // An id decides which database it is, whatever the name says.
    "D1 database": (config) =>
      databaseOf(own)?.database_id ? databaseOf(config)?.database_id : databaseNameOf(config),
    "R2 bucket": (config) => bucketOf(config) && (bucketOf(config)?.bucket_name ?? `${config.name}-blobs`),
    "Gate in the Worker": (config) => objectOf(config, "GATE")?.script_name ?? config.name,
    "Meter in the Worker": (config) => objectOf(config, "METER")?.script_name ?? config.name,
  };
  return Object.entries(parts).flatMap(([part, identify]) => {
    const identity = identify(own);
    return identity && identity === identify(production) ? [`${part} ${identity}`] : [];
  });
}

/** What the file gives to both this environment and production. @param {ConfigFile} file */
const sharedInFile = (file) => productionConfigs(file).flatMap((production) => sharedWith(file.config, production));

/** @param {ConfigFile} file @param {string[]} shared */
const sharing = ({ environment }, shared) =>
  `${environment} shares production's ${[...new Set(shared)].join(" and ")}, so its code, migrations or purges reach production`;

/** How to deploy an environment that is production under another name. @param {ConfigFile} file */
export const ifItIsProduction = ({ environment }) =>
  `If ${environment} is your live site, change nothing: set CLOUDFLARE_ENV=${environment} and leave out --env, which deploys it anyway`;

/** @param {ConfigFile} file @param {string[]} shared */
const sharingProblem = (file, shared) => `${sharing(file, shared)}.
${ifItIsProduction(file)}.
If it is a separate copy, take each such name or id out of the environment. It then starts with empty stores of its own`;

/**
 * Refuses an environment that `--env` chose. One from CLOUDFLARE_ENV only gets the warning, since the variable
 * deploys live sites under any name, and must go on doing so.
 * @param {ConfigFile} file @param {string} warning @param {string} [refusal]
 */
export function refuseOrWarn(file, warning, refusal = warning) {
  if (!file.isFromVariable) throw new Stop(refusal);
  say(`warning: ${warning}`);
}

/** Stops if the environment is unknown or is not a whole Weir. Nothing else can be checked then. @param {ConfigFile} file */
export function requireEnvironment(file) {
  const { environment, whole } = file;
  const missing = missingBindings(file);
  if (file.usesTopLevel) {
    const isAnotherWorker = file.isJson && missing.length === 2 + Object.keys(OBJECT_CLASSES).length;
    if (isAnotherWorker) throw new Stop(`${file.name} has none of Weir's bindings, so it would deploy another Worker`);
    if (environment)
      say(`warning: ${file.name} has no environments, so CLOUDFLARE_ENV deploys its top level as ${file.config.name}`);
    return;
  }
  const known = Object.keys(whole.env ?? {});
  const tables = missing.map(({ toml }) => toml);
  const vars = missingVars(file);
  const show = (/** @type {string[]} */ blocks) => ["", ...blocks, ...(vars ? [`# ${vars}`] : [])].join("\n\n");
  if (!known.includes(String(environment))) {
    throw new Stop(
      `${file.name} has no environment "${environment}"${known.length > 0 ? `, only ${known.join(", ")}` : ""}. ` +
        `To make it, add at the end:${show([`[${tableName(file.table())}]\nroutes = []`, ...tables])}`,
    );
  }
  if (missing.length > 0) {
    throw new Stop(
      `the environment ${environment} lacks ${missing.map(({ name }) => name).join(", ")}, since bindings are not inherited. ` +
        `Add at the end of ${file.name}:${show(tables)}`,
    );
  }
  if (databaseOf(file.config)?.migrations_dir === undefined && migrationsFolder(file) !== "migrations") {
    const line = `migrations_dir = ${JSON.stringify(migrationsFolder(file))}`;
    refuseOrWarn(file, `the DB binding of the environment ${environment} lacks this line: ${line}`);
  }
}

/** Why this environment's deploy would reach another Worker, if wrangler.toml shows that. @param {ConfigFile} file */
export function environmentProblem(file) {
  // Wrangler would upload to that Worker, but list the secrets of the one in the file.
  const forced = file.forcedName;
  if (forced !== undefined && forced !== file.config.name)
    return `WRANGLER_CI_OVERRIDE_NAME would deploy to the Worker ${forced}, but ${file.name} names ${file.config.name}`;
  const shared = sharedInFile(file);
  return shared.length > 0 && !file.isFromVariable ? sharingProblem(file, shared) : undefined;
}

/** The differences from production, and the likenesses, that may be meant. @param {ConfigFile} file */
export function environmentWarnings(file) {
  const { config, whole, environment } = file;
  const theirs = productionConfigs(file).flatMap(({ hyperdrive }) => hyperdrive ?? []);
  const hyperdrives = (config.hyperdrive ?? []).filter((own) => theirs.some(({ id }) => id === own.id));
  const bucketTable = `[[${tableName(file.table("r2_buckets"))}]] with binding = "BLOBS"`;
  const shared = sharedInFile(file);
  return [
    file.isFromVariable && shared.length > 0 && sharing(file, shared),
    missingVars(file),
    bucketOf(whole) && !bucketOf(config) && `${environment} does not inherit BLOBS. To have R2, add ${bucketTable}`,
    ...hyperdrives.map(
      ({ binding }) => `${environment}'s ${binding} is production's, so a push can write to production's Postgres`,
    ),
  ].filter(Boolean);
}

/**
 * Refuses or warns if an id in the environment is that of production's KV or D1. Production's tables mostly have no ids,
 * so only Cloudflare knows them.
 * @param {ConfigFile} file @param {import("./api.js").Api} api
 */
export async function checkLiveStores(file, api) {
  const stores = [
    ["KV namespace", namespaceOf(file.config)?.id],
    ["D1 database", databaseOf(file.config)?.database_id],
  ].filter(([, id]) => id);
  if (stores.length === 0) return;
  for (const { name } of productionConfigs(file)) {
    const bindings = await liveBindings(api, name).catch((error) => {
      if (!(error instanceof ApiFailure)) throw error;
      say(`warning: cannot tell whether ${file.environment} shares KV or D1 with the Worker ${name}. ${error.message}`);
      return [];
    });
    const ids = bindings.flatMap(({ id, database_id, namespace_id }) => [id, database_id, namespace_id]);
    const shared = stores.filter(([, id]) => ids.includes(id)).map((store) => store.join(" "));
    if (shared.length > 0)
      refuseOrWarn(file, sharing(file, shared), `nothing was deployed: ${sharingProblem(file, shared)}`);
  }
}
