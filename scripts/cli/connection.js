// What every command that calls a Worker shares: its options, its token and its way of printing.
import { createInterface } from "node:readline/promises";
import { InvalidArgumentError, Option } from "commander";
import { createAdmin, WeirError } from "weir/admin";
import { isLoopback, parseAddress } from "../../integrations/admin/transport.js";
import { Stop, say } from "../lib/commands.js";
import { localSecret } from "../lib/project.js";

/** @import { Command } from "commander" */
/** @typedef {{ url: string, apiPrefix?: string, json?: boolean }} Connection */

/** @param {Command} parent @param {string} usage its name and arguments @param {string} description */
export function remoteCommand(parent, usage, description, isDefault = false) {
  return parent
    .command(usage, { isDefault })
    .description(description)
    .addOption(new Option("--url <url>", "the Worker's address").env("WEIR_URL").default("http://127.0.0.1:8787"))
    .addOption(new Option("--api-prefix <path>", "its API_PREFIX, if that is not /api").env("WEIR_API_PREFIX"))
    .option("--json", "print JSON, for scripts")
    .addHelpText("after", "\nThe token is WEIR_TOKEN or, for a Worker on this machine, the ADMIN_TOKEN in .dev.vars.");
}

/** The local token never leaves this machine. @param {Connection} connection */
export function tokenFor({ url }) {
  const local = isLoopback(parseAddress(url)) ? localSecret(process.cwd(), "ADMIN_TOKEN") : undefined;
  return process.env.WEIR_TOKEN?.trim() || local;
}

/** @param {Connection} connection */
export function connect(connection, token = tokenFor(connection)) {
  const url = parseAddress(connection.url);
  if (token === undefined) throw new Stop(`set WEIR_TOKEN to a token for ${url.origin}`);
  if (url.protocol === "http:" && !isLoopback(url)) say("warning: over http://, the token travels unencrypted");
  return createAdmin({ url, token, apiPrefix: connection.apiPrefix });
}

/** For an option that may be repeated, or hold a list. @param {string} given @param {string[]} [earlier] */
export const commaList = (given, earlier = []) => [
  ...earlier,
  ...given
    .split(",")
    .map((item) => item.trim())
    .filter(Boolean),
];

/** For one whose values may hold commas. @param {string} given @param {string[]} [earlier] */
export const repeated = (given, earlier = []) => [...earlier, given];

/** @param {string} given */
export function wholeNumber(given) {
  if (!/^\d{1,16}$/.test(given.trim())) throw new InvalidArgumentError("Expected a whole number.");
  return Number(given);
}

/** `collection/id`; a name alone is a shop's config. @param {string} given @returns {[string, string]} */
export function recordName(given) {
  const [, collection = "config", id = given.trim()] = /^\/?([\w.-]+)\/(.+)$/s.exec(given.trim()) ?? [];
  return [collection, id];
}

/** A URL or path is a page, and anything else a record. @param {string} given */
export const subjectOf = (given) =>
  /^(https?:\/\/|\/|[^/]+\.[^/]+\/)/i.test(given.trim()) ? { url: given } : { record: recordName(given).join("/") };

/**
 * Every item of a paged list.
 * @template {string} Name @template Item @param {Name} name
 * @param {(paging: { after?: string }) => Promise<import("weir/admin").Page<Name, Item>>} load
 */
export async function allOf(name, load) {
  /** @type {Item[]} */
  const items = [];
  for (let page = await load({}); ; page = await load({ after: page.next })) {
    items.push(...page[name]);
    if (page.next === null) return items;
  }
}

/** Only a person at a terminal is asked. @param {string} question */
export async function isConfirmed(question) {
  if (!process.stdin.isTTY || !process.stderr.isTTY) return true;
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  // Ctrl-C and Ctrl-D are a no.
  const answer = await terminal.question(`${question} [y/N] `).catch(() => "");
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}

/** The Worker's collections, or only those with these names. @param {import("weir/admin").Admin} admin @param {string[]} [names] */
export async function collectionsOf(admin, names) {
  const all = await admin.collections();
  const [declared, wanted] = [all.collections.map(({ name }) => name), names?.map((name) => name.toLowerCase())];
  const unknown = wanted?.find((name) => !declared.includes(name));
  if (unknown !== undefined)
    throw new WeirError("not-found", `there is no collection "${unknown}". The Worker has: ${declared.join(", ")}`);
  return { ...all, collections: all.collections.filter(({ name }) => wanted?.includes(name) ?? true) };
}
