// `--d1-location`: makes the database before the first upload, since `wrangler deploy` cannot be told where.
import { Stop, say } from "../commands.js";
import { ApiFailure, liveBindings, unlessMissing } from "./api.js";
import { databaseNameOf, databaseOf } from "./config-file.js";

/** @typedef {import("./api.js").Api} Api */
/** @typedef {import("../project.js").Config} Config */

export const D1_LOCATIONS = ["wnam", "enam", "weur", "eeur", "apac", "oc"];

/** The location as wrangler spells it. @param {string} given */
export function d1Location(given) {
  const location = given.trim().toLowerCase();
  if (D1_LOCATIONS.includes(location)) return location;
  throw new Stop(`--d1-location must be one of ${D1_LOCATIONS.join(", ")}, not "${given}"`);
}

/** Why the option cannot be used with this config, if so. @param {Config} config */
export function d1LocationProblem(config) {
  const database = databaseOf(config);
  if (!database) return "--d1-location needs the DB binding in wrangler.toml";
  if (database.jurisdiction) return "D1 ignores --d1-location, since the DB binding has a jurisdiction. Use only one";
  return undefined;
}

/** Whether the deploy would bind a database that is there already. @param {Config} config @param {Api} api */
async function hasDatabase(config, api) {
  const { database_id, database_name } = databaseOf(config) ?? {};
  if (database_id || (await unlessMissing(api(`/d1/database/${encodeURIComponent(databaseNameOf(config))}`))))
    return true;
  // A binding with no name or id keeps the Worker's present database, whatever that is called.
  if (database_name) return false;
  return (await liveBindings(api, config.name)).some(({ type, name }) => type === "d1" && name === "DB");
}

/**
 * A database that exists only gets a warning, so that a script can pass the option each time.
 * @param {import("./config-file.js").ConfigFile} file @param {string} location
 * @param {Api} api @param {import("../tools.js").Tools} tools
 */
export async function createDatabaseIn(file, location, api, { wrangler }) {
  const exists = await hasDatabase(file.config, api).catch((error) => {
    if (!(error instanceof ApiFailure)) throw error;
    throw new Stop(`nothing was deployed: cannot tell whether the D1 database exists. ${error.message}`);
  });
  if (exists) return say(`warning: the D1 database exists already and cannot move, so --d1-location does nothing`);

  // Wrangler takes up an existing database only by a name or id in the file.
  const name = databaseNameOf(file.config);
  if (!databaseOf(file.config)?.database_name) file.setDatabaseName(name);
  const { ok, text } = wrangler(["d1", "create", name, "--location", location], { quiet: true });
  if (!ok) throw new Stop(`nothing was deployed: cannot create the D1 database ${name}:\n${text}`);
  file.save();
  say(`created the D1 database ${name} with the location hint ${location}; ${file.name} names it`);
}
