// `weir purge`, `pause`, `resume`, `explain`, `stats` and `audit`.
import { Option } from "commander";
import { Stop } from "../lib/commands.js";
import { commaList, connect, recordName, remoteCommand, repeated, subjectOf, wholeNumber } from "./connection.js";
import { moment, print, table, violationInWords, warningsInWords } from "./print.js";
import { statsInWords } from "./stats.js";

/** @import { Command } from "commander" */
/** @import { Explanation } from "weir/admin" */

/** @param {Explanation} answer */
function explanationInWords(answer) {
  const { cached, explanation, copies, tags, skippedIpRules = [], ipRuleDoubts = [] } = answer;
  const { layers, violations = [], refused = [] } = answer;
  const applied = (layers?.applied ?? []).map(({ name, release }) => (release ? `${name} (its release)` : name));
  const givers = (layers?.fields ?? []).map(({ pointer, layer }) => [pointer, layer ?? "(its own value)"]);
  const rows = copies.map(({ tier, age, stale, purged }) => [
    tier,
    age,
    purged ? `purged (${purged})` : stale ? "stale" : "fresh",
  ]);
  const own = tags.filter((tag) => tag.startsWith("tag:")).map((tag) => tag.slice("tag:".length));
  const section = (/** @type {string} */ heading, /** @type {string[]} */ lines) =>
    lines.length > 0 ? ["", heading, ...lines.map((line) => `  ${line}`)] : [];
  return [
    `${cached ? "Cached" : "Not cached"}. ${explanation}`,
    "",
    ...table(["Tier", "Age in s", "State"], rows, "No tier holds a copy."),
    ...(own.length > 0 ? ["", `Tags: ${own.join(", ")}`] : []),
    ...(applied.length > 0 ? ["", `Layers: ${applied.join(", ")}`] : []),
    ...(givers.length > 0 ? table(["Field", "From"], givers, "") : []),
    ...section("Warnings:", layers?.warnings ?? []),
    ...section("What is served breaks the schema:", violations.map(violationInWords)),
    ...section("Its source's answer breaks the schema, and is not served:", refused.map(violationInWords)),
    ...section("Skipped IP rules:", skippedIpRules),
    ...section("Doubts about IP rules:", ipRuleDoubts),
  ];
}

/** @param {Command} program */
export function addCacheCommands(program) {
  remoteCommand(program, "purge [urls...]", "purge pages by URL or path, or whatever the options name")
    .option("--tag <tags>", "whatever has one of these tags", commaList)
    .option("--shop <shops>", "a shop's records, and the pages on its host", commaList)
    .option("--record <collection/id>", "one record; may be repeated", repeated)
    .option("--prefix <path>", "every page under a path; may be repeated", repeated)
    .option("--all", "every page and record")
    .addOption(
      new Option("--mode <mode>", "when the old copy may still be served")
        .choices(["soft", "expire", "hard"])
        .default("hard"),
    )
    .action(async (/** @type {string[]} */ urls, options) => {
      const { tag: tags, shop: shops, prefix: prefixes, all, mode } = options;
      const records = options.record?.map((/** @type {string} */ name) => recordName(name).join("/"));
      if (urls.length === 0 && !(tags || shops || prefixes || records || all))
        throw new Stop("nothing to purge: give a URL, or --tag, --shop, --record, --prefix or --all");
      const unclear = urls.find((url) => !/[/\\]/.test(url));
      if (unclear)
        throw new Stop(`"${unclear}" is no URL or path. Use --shop or --tag, or end a home page with a slash`);
      const purged = await connect(options).purge({ urls, tags, shops, records, prefixes, all, mode });
      print(options, purged, () => [
        `Purged (${mode}). It holds everywhere within TAG_CACHE_TTL, 5 s by default.`,
        ...(purged.widenedTo
          ? [`D1 is short of row writes today, so it was widened to: ${purged.widenedTo.join(", ")}`]
          : []),
        ...warningsInWords(purged.warnings ?? []),
      ]);
    });

  remoteCommand(program, "pause", "turn page caching off everywhere; configs and purges go on").action(
    async (options) =>
      print(options, await connect(options).pause(), () => [
        "Paused. Within TAG_CACHE_TTL, 5 s by default, every page comes from the origin, until `weir resume`.",
      ]),
  );

  remoteCommand(program, "resume", "turn page caching on again").action(async (options) =>
    print(options, await connect(options).resume(), () => [
      "Resumed. Stored pages are served again, unless they have expired or been purged. If they are wrong: weir purge --prefix /",
    ]),
  );

  remoteCommand(program, "explain <what>", "say why a URL, path, shop or collection/id is or is not cached").action(
    async (what, options) => print(options, await connect(options).explain(subjectOf(what)), explanationInWords),
  );

  remoteCommand(program, "stats", "show today's quotas, answers, most-missed pages and origin time").action(
    async (options) => {
      const stats = await connect(options).stats();
      print(options, stats, statsInWords);
      if (stats.unavailable.length > 0) process.exitCode = 1;
    },
  );

  remoteCommand(program, "audit", "show the latest changes, and who made them")
    .addOption(new Option("--kind <kind>", "only one kind").choices(["purge", "record", "admin"]))
    .option("--limit <count>", "how many, up to 500", wholeNumber, 30)
    .action(async (options) => {
      const { entries } = await connect(options).audit({ kind: options.kind, limit: options.limit });
      const rows = entries.map(({ at, by, action, subjects, count }) => {
        const more = count > subjects.length ? [`${count - subjects.length} not named`] : [];
        return [moment(at), by, action, [...subjects, ...more].join(", ")];
      });
      print(options, entries, () => table(["When (UTC)", "By", "Action", "What"], rows, "No changes yet."));
    });
}
