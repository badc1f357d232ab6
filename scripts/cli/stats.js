// The Worker's stats in words, for `weir stats`.
import { counted, table } from "./print.js";

/** @import { Stats } from "weir/admin" */

/** @type {Record<string, string>} */
const QUOTAS = {
  requests: "Requests",
  kvReads: "KV reads",
  kvWrites: "KV writes",
  d1RowsRead: "D1 rows read",
  d1RowsWritten: "D1 rows written",
  objectRequests: "Object requests",
  objectRowsWritten: "Object rows written",
  postgresStatements: "Postgres statements",
};

/** Such as "250 ms", "1.5 s" or "3.2 h". @param {number} ms */
function duration(ms) {
  const [size, unit] =
    ms < 1000 ? [1, "ms"] : ms < 120_000 ? [1000, "s"] : ms < 7_200_000 ? [60_000, "min"] : [3_600_000, "h"];
  return `${(ms / size).toLocaleString("en", { maximumFractionDigits: size === 1 ? 0 : 1 })} ${unit}`;
}

/** @param {Stats["reserve"] | undefined} reserve */
function reserveInWords(reserve) {
  if (!reserve?.limit || reserve.pages === null || reserve.bytes === null) return [];
  const mebibytes = (/** @type {number} */ bytes) =>
    (bytes / 2 ** 20).toLocaleString("en", { maximumFractionDigits: 1 });
  return [
    `The reserve holds ${counted(reserve.pages, "page")} in ${mebibytes(reserve.bytes)} of its ${mebibytes(reserve.limit)} MiB, purged and expired ones included`,
  ];
}

/** @param {Stats["today"]["originTime"] | undefined} time */
function originTimeInWords(time) {
  if (!time) return [];
  const bands = time.pages.bands.map(({ upToMs }) => (upToMs === null ? "Slower" : `To ${duration(upToMs)}`));
  const rows = Object.entries({ Pages: time.pages, Records: time.records })
    .filter(([, { count }]) => count > 0)
    .map(([name, { count, totalMs, bands }]) => [
      name,
      count,
      duration(totalMs / count),
      ...bands.map((band) => band.count),
    ]);
  const lines = [
    ...(rows.length > 0 ? table(["Origin's time", "Answers", "Mean", ...bands], rows, "") : []),
    ...(time.savedMs > 0 ? [`Hits on pages saved ${duration(time.savedMs)} of the origin's time today.`] : []),
  ];
  return lines.length > 0 ? ["", ...lines] : [];
}

/** An earlier release of the Worker leaves out the newer fields. @param {Stats} stats */
export function statsInWords({
  plan,
  quotas,
  database,
  reserve,
  rechecks = [],
  today,
  reasonMeanings,
  mostMissedPages = [],
  bypassCookies = [],
  shedding,
  pagesPaused,
  unavailable,
}) {
  const mostFirst = (/** @type {Record<string, number>} */ counts) =>
    Object.entries(counts).sort(([, a], [, b]) => b - a);
  const used = Object.entries(quotas).map(([name, { used, limit }]) => [
    QUOTAS[name] ?? name,
    used,
    limit,
    Math.round((100 * used) / limit),
  ]);
  const reasons = mostFirst(today.reasons).map(([reason, count]) => [count, reasonMeanings[reason] ?? reason]);
  const checked = rechecks.map(({ collection, count, foundChanges }) => [collection, count, foundChanges]);
  const undo = quotas.d1RowsWritten?.heldForUndo;
  const cookies = bypassCookies.map(({ name, requests }) => [requests, name]);
  // The table of reasons has each meaning in full.
  const gistOf = (/** @type {string} */ reason) => reasonMeanings[reason]?.split(/(?<=\.) /)[0] ?? reason;
  const missed = mostMissedPages.map(({ url, misses, reason }) => [misses, url, gistOf(reason)]);
  const { reserve: isReserveWaiting, ...shedUntilMidnight } = shedding;
  return [
    ...(pagesPaused ? ["Page caching is paused. `weir resume` ends that.", ""] : []),
    ...table([`Today, on the ${plan} plan`, "Used", "Limit", "%"], used, ""),
    ...(undo ? [`Rows held for rolling back today's pushes: ${undo.toLocaleString("en")}`] : []),
    ...(database ? [`D1 holds ${Math.round(database.bytes / 1e6)} of its ${database.limit / 1e6} MB`] : []),
    ...reserveInWords(reserve),
    "",
    ...table(["Answered from", "Answers"], mostFirst(today.tiers), "No answers yet today."),
    ...(reasons.length > 0 ? ["", ...table(["Answers", "Why"], reasons, "")] : []),
    ...(missed.length > 0 ? ["", ...table(["Misses, at least", "Page", "Why, the last time"], missed, "")] : []),
    ...originTimeInWords(today.originTime),
    ...(cookies.length > 0 ? ["", ...table(["Bypasses", "Cookie"], cookies, "")] : []),
    ...(checked.length > 0 ? ["", ...table(["Last 7 days", "Re-checks", "Found a change"], checked, "")] : []),
    ...mostFirst(today.errors).map(([part, count]) => `Failed calls to ${part}: ${count}`),
    ...(Object.values(shedUntilMidnight).includes(true)
      ? ["To stay inside a quota, some optional work has stopped until 00:00 UTC."]
      : []),
    ...(isReserveWaiting
      ? [
          "The reserve takes no pages just now: the objects' quotas are ahead of the day's pace. It goes on when the pace has room.",
        ]
      : []),
    ...(unavailable.length > 0 ? [`These figures are incomplete: no answer from ${unavailable.join(", ")}.`] : []),
  ];
}
