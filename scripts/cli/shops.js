// `weir shops`: which storefronts really work.
import { Stop } from "../lib/commands.js";
import { allOf, connect, remoteCommand } from "./connection.js";
import { moment, print, table } from "./print.js";

/** @import { Command } from "commander" */
/** @import { Fleet, Shop, ShopState, ShopStatus } from "weir/admin" */

const PAGE = 250;
/** @type {Record<ShopState, string>} */
const MEANINGS = {
  live: "last applied the config that is served now",
  pending: "have not reported on the config since it changed",
  failing: "report an error with the config",
  silent: "have stopped reporting for longer than their traffic explains",
  never: "have never reported",
};

/** @param {ShopStatus} shop */
function versionOf({ report }) {
  const version = report?.version ?? null;
  return version === null ? null : (typeof version === "string" ? version : JSON.stringify(version)).slice(0, 40);
}

/** @param {ShopStatus} shop */
function shopInWords(shop) {
  const { state, lastSeen, silentFrom, lastError, drift } = shop;
  return [
    `${shop.shop}: ${state}. Its storefronts ${state && MEANINGS[state]}.`,
    ...(shop.hasConfig ? [] : ["Weir holds no config for it."]),
    ...(lastSeen ? [`Last seen: ${moment(lastSeen)} UTC, version ${versionOf(shop) ?? "not given"}`] : []),
    ...(silentFrom && state !== "silent" ? [`Silent from: ${moment(silentFrom)} UTC, if no heartbeat comes`] : []),
    ...(lastError ? [`Last error: ${moment(lastError.at)} UTC, ${lastError.text}`] : []),
    ...drift.map(
      ({ field, reported, configured }) =>
        `Drift: ${field} is ${JSON.stringify(reported)}, but configured as ${JSON.stringify(configured)}`,
    ),
    ...shop.skippedIpRules.map((rule) => `Skipped: ${rule}`),
  ];
}

/** @param {Fleet} fleet */
function fleetInWords({ states, complete }) {
  const rows = Object.entries(MEANINGS).map(([state, meaning]) => [
    state,
    states[/** @type {ShopState} */ (state)],
    meaning,
  ]);
  return [
    ...table(["State", "Shops", "Their storefronts"], rows, ""),
    ...(complete ? [] : ["There are more shops than one call can count."]),
  ];
}

/** @param {Shop[]} shops */
function listInWords(shops) {
  const rows = shops.map((shop) => [
    shop.shop,
    shop.state ?? "unknown",
    moment(shop.lastSeen),
    versionOf(shop),
    shop.error,
  ]);
  const counts = Object.keys(MEANINGS).flatMap((state) => {
    const count = shops.filter((shop) => shop.state === state).length;
    return count > 0 ? [`${count.toLocaleString("en")} ${state}`] : [];
  });
  return [
    ...table(["Shop", "State", "Last seen (UTC)", "Version", "Error"], rows, "No shops."),
    ...(counts.length > 0 ? [`${counts.join(", ")}.`] : []),
    ...(shops.some((shop) => !shop.state)
      ? ["The Meter did not answer, so some shops lack their state and last heartbeat."]
      : []),
  ];
}

/** @param {Command} program */
export function addShopsCommand(program) {
  remoteCommand(program, "shops [shop]", "list the shops with their storefronts' state, or show one")
    .option("--state <state>", "only those that are live, pending, failing, silent or never")
    .option("--search <text>", "only those with this in their name")
    .option("--count", "only count the shops in each state")
    .action(async (shop, options) => {
      const { state, search, count } = options;
      if ([shop, count, state ?? search].filter((given) => given !== undefined).length > 1)
        throw new Stop("give a shop, or --count, or --state and --search");
      const admin = connect(options);
      if (shop !== undefined) return print(options, await admin.shop(shop), shopInWords);
      if (count) return print(options, await admin.fleet(), fleetInWords);
      print(
        options,
        await allOf("shops", (paging) => admin.shops({ ...paging, limit: PAGE, state, search })),
        listInWords,
      );
    });
}
