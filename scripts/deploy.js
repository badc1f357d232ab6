// `weir deploy`: origins, checks, secrets, migrations in the right order, and a health check.
import { setTimeout as sleep } from "node:timers/promises";
import { deployedSecrets } from "./lib/account.js";
import { Stop, say } from "./lib/commands.js";
import { apiFor } from "./lib/deploy/api.js";
import { ConfigFile, routesOf } from "./lib/deploy/config-file.js";
import { createDatabaseIn, d1Location, d1LocationProblem } from "./lib/deploy/d1-location.js";
import { checkDomains, customHosts, takeDomainProblem } from "./lib/deploy/domains.js";
import {
  checkLiveStores,
  environmentProblem,
  environmentWarnings,
  requireEnvironment,
} from "./lib/deploy/environment.js";
import { askToDisableCaching, hyperdriveProblem } from "./lib/hyperdrive.js";
import { ipOriginProblem, originWarnings } from "./lib/ip-origins.js";
import { checkVar, GENERATED_SECRETS, varsOfOptions } from "./lib/project.js";
import { MIGRATE, release, upload } from "./lib/release.js";
import { tableName } from "./lib/toml.js";
import { toolsFor } from "./lib/tools.js";

/** @typedef {import("./lib/tools.js").Tools} Tools */

/**
 * @typedef {import("./lib/project.js").OriginOptions
 *   & { dryRun?: boolean, url?: string, env?: string, takeDomain?: string[], d1Location?: string }} DeployOptions
 */

/**
 * Asks for the origins that are not known. An empty answer is kept too, so that the question is asked only once.
 * @param {Record<string, unknown>} known @param {Tools} tools
 */
async function askForOrigins(known, { ask }) {
  const questions = {
    CONFIG_ORIGIN_URL: "URL of a shop's config, with {shop} in it (empty if you will push configs): ",
    PAGE_ORIGIN_URL: "URL of the site to cache (empty for none): ",
    DASHBOARD_HOST: "Host for the dashboard, other than the site's (empty for none): ",
  };
  /** @type {Record<string, string>} */
  const answers = {};
  const valueFor = (/** @type {string} */ name) => answers[name] ?? known[name];
  for (const [name, question] of Object.entries(questions)) {
    while (ask && valueFor(name) === undefined && (name !== "DASHBOARD_HOST" || valueFor("PAGE_ORIGIN_URL"))) {
      try {
        const answer = checkVar(name, await ask(question));
        const problem = ipOriginProblem({ [name]: answer });
        if (problem) say(problem);
        else answers[name] = answer;
      } catch (error) {
        if (!(error instanceof Stop)) throw error;
        say(error.message);
      }
    }
  }
  return answers;
}

/**
 * Makes an edit, and says whether it was made. If it cannot be made, a deploy with a JSON file or CLOUDFLARE_ENV goes on without it.
 * @param {ConfigFile} file @param {() => void} edit
 */
function tryToEdit(file, edit) {
  try {
    edit();
    return true;
  } catch (error) {
    if (!(error instanceof Stop && (file.isJson || file.isFromVariable))) throw error;
    say(`warning: ${error.message}. This deploy goes on without that`);
    return false;
  }
}

/**
 * A route turns workers.dev off unless the file says otherwise. Where one already has, that may be
 * wanted, so the host comes back only if the dashboard is meant to be there.
 * @param {ConfigFile} file
 */
function keepWorkersDev(file) {
  const { config } = file;
  if (config.workers_dev !== undefined) return;
  if (routesOf(config).length > 0 && !/\.workers\.dev\b/i.test(String(config.vars?.DASHBOARD_HOST)))
    return say(`the routes turn the workers.dev host off. To keep it, put workers_dev = true ${file.place}`);
  if (tryToEdit(file, () => file.setKey("workers_dev", true)))
    say("adding workers_dev = true to wrangler.toml, so that a route does not turn the workers.dev host off");
}

/** Warns of logs that keep query strings, unless the file says that they should. @param {ConfigFile} file */
function logWarnings(file) {
  const { enabled, logs, traces, redact_query_string } = file.config.observability ?? {};
  if (redact_query_string !== undefined || !((logs?.enabled ?? enabled) || traces?.enabled)) return [];
  const isInherited = file.config.observability === file.whole.observability;
  const table = isInherited ? "observability" : tableName(file.table("observability"));
  return [
    `Cloudflare's logs will keep query strings, which can hold signatures and visitors' data. Put redact_query_string = true under [${table}] in ${file.name}`,
  ];
}

/** @param {string} url @param {ConfigFile} file */
async function checkHealth(url, { config, environment }) {
  const prefix = String(config.vars?.API_PREFIX ?? "/api");
  const routes = `${url.replace(/\/$/, "")}/${prefix.replace(/^\/|\/$/g, "")}`;
  const address = `${routes}/health`;
  say(`checking ${address}`);
  /** @type {{ ok: boolean, problems: { detail: string, fix: string }[] } | undefined} */
  let health;
  // A new workers.dev name takes a while to resolve, and the old version a moment to go.
  for (let tries = 0; tries < (health ? 3 : 30) && !health?.ok; tries++) {
    await sleep(tries && 2000);
    const response = await fetch(address, { signal: AbortSignal.timeout(10_000) }).catch(() => undefined);
    health = /** @type {typeof health} */ (await response?.json().catch(() => undefined));
  }
  if (health?.ok) {
    say(`Weir is healthy at ${url}`);
    if (environment)
      say(`for the other commands, set WEIR_URL=${routes}, and WEIR_TOKEN to ${environment}'s ADMIN_TOKEN`);
    return;
  }
  const problems = health?.problems?.map(({ detail, fix }) => `\n  ${detail}\n    ${fix}`).join("");
  if (!problems) throw new Stop(`deployed, but ${address} does not answer yet`);
  // The Worker does not know which environment it is, so its mends name none.
  const reminder = environment ? `\nAdd --env ${environment} to each wrangler command.` : "";
  throw new Stop(`deployed, but not healthy:${problems}${reminder}`);
}

/**
 * Bundles the Worker offline, and says what a real run would do.
 * @param {ConfigFile} file @param {Tools} tools
 * @param {{ origins: Record<string, string>, location?: string, problem?: string }} plan
 */
function dryRun(file, tools, { origins, location, problem }) {
  const vars = Object.entries(origins).flatMap(([name, value]) => ["--var", `${name}:${value}`]);
  if (!upload(tools, {}, ["--dry-run", ...vars]).ok) throw new Stop("the dry run failed; wrangler's message is above");
  if (problem) say(`a real run would be refused: ${problem}`);
  const hosts = customHosts(file).join(", ");
  const migrate = [...MIGRATE, ...(file.environment ? ["--env", file.environment] : [])].join(" ");
  const steps = [
    `${file.isJson ? "" : "save the origins in wrangler.toml, and "}generate whichever of ${GENERATED_SECRETS.join(" and ")} is not set`,
    hosts && `need a yes or --take-domain for each of these that ${file.config.name} does not have yet: ${hosts}`,
    location && `create the D1 database with the location hint ${location}, unless it exists`,
    `the first time: deploy, which creates KV and D1, and then run wrangler ${migrate}
     later: run the migrations first, so that new code never meets old tables, and then deploy`,
    "ask for --caching-disabled on any Hyperdrive that a collection reads through, and check the health route",
  ];
  const list = steps.filter(Boolean).map((step, index) => `\n  ${index + 1}. ${step}`);
  console.log(`Nothing was changed. A real run would:${list.join("")}`);
}

/** @param {string} project @param {DeployOptions} options */
export async function deploy(project, options) {
  const given = varsOfOptions(options);
  const location = options.d1Location === undefined ? undefined : d1Location(options.d1Location);
  const grantedHosts = options.takeDomain ?? [];
  const file = new ConfigFile(project, options.env);
  const { environment } = file;
  if (file.isJson)
    say(`warning: wrangler deploys with ${file.name} and ignores wrangler.toml. Make any change to the config there`);
  requireEnvironment(file);
  if (environment) say(`the environment ${environment} is the Worker ${file.config.name}, with secrets of its own`);

  const tools = toolsFor(project, file);
  const answers = file.isJson ? {} : await askForOrigins({ ...file.config.vars, ...given }, tools);
  const wanted = { ...given, ...answers };
  const origins = tryToEdit(file, () => file.setVars(wanted)) ? wanted : {};
  const vars = file.config.vars ?? {};
  const problem =
    environmentProblem(file) ??
    ipOriginProblem(vars) ??
    hyperdriveProblem(file.config, tableName(file.table("hyperdrive"))) ??
    takeDomainProblem(file, grantedHosts) ??
    (location && d1LocationProblem(file.config));
  for (const warning of [...environmentWarnings(file), ...logWarnings(file)]) say(`warning: ${warning}`);
  if (options.dryRun) return dryRun(file, tools, { origins, location, problem });
  if (problem) throw new Stop(`nothing was changed: ${problem}`);

  keepWorkersDev(file);
  file.save();
  const secrets = await deployedSecrets(tools, file);
  const api = apiFor(tools);
  await checkLiveStores(file, api);
  await checkDomains(file, grantedHosts, api, tools);

  // Nothing above has changed anything on Cloudflare.
  await askToDisableCaching(file.config, tools);
  if (location) await createDatabaseIn(file, location, api, tools);
  const deployedAt = release(tools, secrets);
  for (const warning of originWarnings(vars, deployedAt)) say(`warning: ${warning}`);

  const url = options.url ?? deployedAt;
  if (url) await checkHealth(url, file);
  else say("deployed. It has no workers.dev address, so pass --url to have its health checked");
}
