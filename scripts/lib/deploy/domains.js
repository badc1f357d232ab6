// Keeps a deploy from taking a host that is not the Worker's. Unless a person is at a terminal, wrangler gives the
// Worker each Custom Domain in the file, and replaces the DNS record or Worker that had it. Even at a terminal it
// asks only after the upload. So Weir settles this first.
import { domainToASCII } from "node:url";
import { Stop, say } from "../commands.js";
import { ApiFailure, unlessMissing } from "./api.js";
import { routesOf } from "./config-file.js";
import { ifItIsProduction, productionConfigs, refuseOrWarn } from "./environment.js";

/** @typedef {import("./api.js").Api} Api */
/** @typedef {import("./config-file.js").ConfigFile} ConfigFile */
/** @typedef {import("../project.js").Route} Route */
/** @typedef {{ hostname: string, service: string }} DomainRecord */

/** One spelling for each host, or for a route's host and path. @param {string} given */
function hostIn(given) {
  const host = String(given)
    .trim()
    .replace(/^https?:\/\/|\.?\/?$/gi, "");
  return (!host.includes("/") && domainToASCII(host)) || host.toLowerCase();
}

/** @param {ConfigFile} file */
const customDomains = ({ config }) => routesOf(config).filter(({ custom_domain }) => custom_domain === true);

/** The hosts of the Custom Domains that a deploy would attach. @param {ConfigFile} file */
export const customHosts = (file) => customDomains(file).map(({ pattern }) => hostIn(pattern));

/** Why `--take-domain` is a slip, if it is. @param {ConfigFile} file @param {string[]} granted */
export function takeDomainProblem(file, granted) {
  const hosts = customHosts(file);
  const stray = granted.find((host) => !hosts.includes(hostIn(host)));
  if (stray === undefined) return undefined;
  return `--take-domain ${stray} is not a Custom Domain of this Worker in ${file.name}, which has ${hosts.join(", ") || "none"}`;
}

/** The routes that production has too in wrangler.toml, mostly because they are inherited. @param {ConfigFile} file */
function routesSharedWithProduction(file) {
  const theirs = productionConfigs(file).flatMap(routesOf);
  return routesOf(file.config).filter((own) => theirs.some(({ pattern }) => hostIn(pattern) === hostIn(own.pattern)));
}

/** @param {ConfigFile} file */
const howToHaveOwnRoutes = ({ place }) =>
  `An environment inherits the top level's routes. Put routes = [], or routes of its own, ${place}`;

/**
 * Refuses or warns of a plain route of production's, unless this Worker has it already.
 * @param {ConfigFile} file @param {Api} api
 */
async function checkPlainRoutes(file, api) {
  const shared = routesSharedWithProduction(file).filter(({ custom_domain }) => custom_domain !== true);
  if (shared.length === 0) return;
  /** @type {Route[] | undefined} */
  const live = await unlessMissing(api(`/workers/services/${file.config.name}/environments/production/routes`)).catch(
    (error) => {
      if (!(error instanceof ApiFailure)) throw error;
      say(`cannot tell which routes ${file.config.name} has. ${error.message}`);
    },
  );
  const taken = shared
    .map(({ pattern }) => pattern)
    .filter((wanted) => !live?.some(({ pattern }) => pattern === wanted));
  if (taken.length === 0) return;
  const finding = `${file.config.name} would take production's route ${taken.join(", ")}`;
  refuseOrWarn(
    file,
    finding,
    `nothing was deployed: ${finding}.\n${ifItIsProduction(file)}.\n${howToHaveOwnRoutes(file)}`,
  );
}

/**
 * Who has this host, in words, or undefined if this Worker does.
 * @param {Route} domain @param {string | undefined} worker @param {Api} api
 */
async function holderOf({ pattern, zone_id, zone_name }, worker, api) {
  const hostname = hostIn(pattern);
  const isIt = (/** @type {{ hostname: string }} */ entry) => hostIn(entry.hostname) === hostname;
  try {
    /** @type {DomainRecord[]} */
    const records = await api(`/workers/domains?${new URLSearchParams({ hostname })}`);
    const holder = records.find(isIt)?.service;
    if (holder !== undefined) return holder === worker ? undefined : `the Worker ${holder} has it, and would lose it`;

    // This is wrangler's own preview of the change. Its login may not read DNS records, so nothing else shows them.
    const preview = `/workers/scripts/${worker}/domains/changeset?replace_state=true`;
    const changes = await unlessMissing(api(preview, [{ hostname, zone_id, zone_name }]));
    if (changes?.conflicting?.some(isIt)) return "it has a DNS record, which would be replaced";
    if (changes?.added?.some(isIt)) return "Cloudflare knows of no Worker or DNS record that has it";
    return "no Worker has it, and any DNS record that it has would be replaced";
  } catch (error) {
    if (!(error instanceof ApiFailure)) throw error;
    return `cannot tell who has it. ${error.message}`;
  }
}

/**
 * Stops the deploy unless each Custom Domain is this Worker's already, is named by `--take-domain`, or a person agrees.
 * @param {ConfigFile} file @param {string[]} granted the hosts of `--take-domain`
 * @param {Api} api @param {import("../tools.js").Tools} tools
 */
export async function checkDomains(file, granted, api, { confirm }) {
  await checkPlainRoutes(file, api);
  const worker = file.config.name;
  const claims = [];
  for (const domain of customDomains(file)) {
    const host = hostIn(domain.pattern);
    const holder = granted.map(hostIn).includes(host) ? undefined : await holderOf(domain, worker, api);
    if (holder) claims.push({ host, holder });
  }
  if (claims.length === 0) return;

  const shared = routesSharedWithProduction(file).map(({ pattern }) => hostIn(pattern));
  const finding = [
    `the Worker ${worker} would take these hosts as Custom Domains:`,
    ...claims.map(({ host, holder }) => `  ${host}${shared.includes(host) ? " (production's)" : ""}: ${holder}`),
    ...(!file.usesTopLevel && claims.some(({ host }) => shared.includes(host)) ? [howToHaveOwnRoutes(file)] : []),
  ].join("\n");
  const option = `To take them, add: ${claims.map(({ host }) => `--take-domain ${host}`).join(" ")}`;
  if (!confirm) throw new Stop(`nothing was deployed: ${finding}\n${option}`);
  say(finding);
  if (!(await confirm("Take them?"))) throw new Stop(`nothing was deployed: that was declined. ${option}`);
}
