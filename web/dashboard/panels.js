// Each panel turns one of the API's answers into elements.

/** @param {Api.Stats} stats */
function quotasPanel({ kvWrites, quotas, estimatedCost, shedding, usageWaitingSince, unavailable, plan, today }) {
  const names = {
    requests: "Requests",
    kvReads: "KV reads",
    d1RowsRead: "D1 rows read",
    d1RowsWritten: "D1 rows written",
    objectRequests: "Object requests",
    objectRowsWritten: "Object rows written",
    ...(quotas.postgresStatements && { postgresStatements: "Postgres statements" }),
  };
  const others = Object.entries(names).map(([quota, name]) =>
    gauge(name, quotas[quota]?.used ?? 0, quotas[quota]?.limit ?? 0, quotas[quota]?.heldForUndo ?? 0),
  );
  const pricedPlan =
    plan === "free" && !estimatedCost.fitsFreePlan ? "paid plan, which this use needs" : `${plan} plan`;
  const cost = element("div", "", element("div", "note", `Cost on the ${pricedPlan}`));
  cost.append(
    element("strong", "", `$${estimatedCost.usdPerMonth.toFixed(2)}`),
    element("span", "note", " a month, est."),
  );
  const threshold = kvWrites.threshold
    ? `A page needs ${kvWrites.threshold} recent visits for KV.`
    : "KV takes no pages just now.";
  const isUsageBehind = usageWaitingSince !== null && Date.now() - Date.parse(usageWaitingSince) > 86_400_000;
  const warnings = [
    ...(isUsageBehind ? ["Usage has waited over a day for cron to add it to D1. It is dropped after 7 days."] : []),
    ...(unavailable.length ? [`These figures are incomplete: no answer from ${unavailable.join(", ")}.`] : []),
    ...(Object.values({ ...shedding, reserve: false }).includes(true)
      ? ["To stay inside a quota, Weir leaves out some optional work until 00:00 UTC."]
      : []),
    ...(shedding.reserve ? ["To stay inside a quota, Weir stores no pages in the reserve just now."] : []),
  ];
  return [
    element("div", "gauges", gauge("KV write budget", kvWrites.used, kvWrites.budget), ...others, cost),
    note(
      `KV writes went on ${kvWrites.pages ?? 0} pages and ${kvWrites.records ?? 0} records. ${threshold} Quotas reset at 00:00 UTC.`,
    ),
    ...(today.used.postgresStatements && !quotas.postgresStatements
      ? [
          note(
            `Postgres was sent ${number(today.used.postgresStatements)} statements today. This plan has no limit on them.`,
          ),
        ]
      : []),
    ...warnings.map((warning) => element("p", "warn", warning)),
  ];
}

/** @param {Api.Stats} stats */
function answersPanel({ today, days, last30Days, rechecks }) {
  if (sum(last30Days.tiers) === 0)
    return [note("No answers yet. Request a config or a page; it shows here within 20 seconds.")];
  const total = sum(today.tiers);
  const highest = Math.max(...days.map(({ tiers }) => sum(tiers)));
  const columns = days.map(({ day, tiers }) => {
    const column = element("div", "", ...tierBlocks(tiers));
    column.style.height = percent(sum(tiers), highest);
    column.title = `${day}: ${number(sum(tiers))} answers`;
    return column;
  });
  const chart = element("div", "chart", ...columns);
  Object.assign(chart, { role: "img", ariaLabel: `Answers a day for 30 days, at most ${number(highest)}` });
  const legend = Object.entries(TIERS).map(([tier, name]) =>
    element("li", "", element("span", `tier-${tier}`), `${name} ${number(today.tiers[tier] ?? 0)}`),
  );
  return [
    element(
      "p",
      "",
      element("strong", "", percent(total - (today.tiers.origin ?? 0), total)),
      ` of today's ${number(total)} answers did not wait for the origin.`,
    ),
    ...rechecks.map(({ collection, count, foundChanges }) =>
      note(
        `In 7 days the max age of ${collection} caused ${number(count)} re-checks at its source, of which ${number(foundChanges)} found a change.`,
      ),
    ),
    element("div", "split", ...tierBlocks(today.tiers)),
    element("ul", "legend", ...legend),
    chart,
    element(
      "div",
      "axis note",
      element("span", "", days[0]?.day ?? ""),
      element("span", "", `today (peak ${number(highest)} a day)`),
    ),
  ];
}

/** @param {Api.Stats} stats */
function reasonsPanel({ today, reasonMeanings, bypassCookies }) {
  const hits = ["fresh", "collapsed", "purges-unchecked"];
  const rows = Object.entries(today.reasons).filter(([reason]) => !hits.includes(reason));
  const cookies = bypassCookies.map(({ name, requests }) => [element("code", "", name), requests]);
  const errors = Object.entries(today.errors).map(([part, count]) => `${part} ${number(count)}`);
  return [
    table(
      ["Reason", "Requests"],
      rows.sort((a, b) => b[1] - a[1]).map(([reason, count]) => [reasonMeanings[reason] ?? reason, count]),
      "No misses or bypasses today.",
    ),
    ...(cookies.length ? [table(["Cookie that caused a bypass", "Requests"], cookies, "")] : []),
    errors.length
      ? element("p", "bad", `Failed calls: ${errors.join(", ")}.`)
      : note("No failed calls to the origin or the stores."),
  ];
}

/** @param {Api.Stats} stats */
function hottestPanel({ hottestPages }) {
  const rows = hottestPages.slice(0, 10).map(({ url, visits }) => [url, visits]);
  return [
    table(["Page", "Visits"], rows, "No page visits yet. They are counted for the site that PAGE_ORIGIN_URL names."),
  ];
}

/** @param {Api.ListedShop} shop */
function shopFindings({ state, error, drift, skippedIpRules, hasConfig }) {
  const shown = (/** @type {unknown} */ value) => JSON.stringify(value).slice(0, 60);
  const findings = [
    ...(error ? [error] : []),
    ...drift
      .slice(0, 3)
      .map(
        ({ field, reported, configured }) =>
          `${field.slice(0, 80)} is ${shown(reported)}, but configured as ${shown(configured)}`,
      ),
    ...(drift.length > 3 ? [`and ${drift.length - 3} more differences`] : []),
    ...skippedIpRules.slice(0, 3).map((rule) => `skipped ${rule}`),
  ];
  if (findings.length) return element("div", "warn", ...findings.map((finding) => element("div", "", finding)));
  if (!hasConfig) return element("span", "note", "No config");
  if (state === "live") return element("span", "good", "None");
  return element("span", "note", state === "never" ? "No report yet" : "Not known");
}

/** @param {Api.ListedShop[]} shops @param {string} search */
function shopsTable(shops, search) {
  const rows = shops.map((shop) => {
    const version = shop.report?.version ?? "";
    return [
      shopLink(shop.shop),
      element(
        "span",
        shop.state === "live" ? "good" : ["failing", "silent"].includes(shop.state ?? "") ? "warn" : "note",
        shop.state ?? "unknown",
      ),
      ago(shop.lastSeen),
      (typeof version === "string" ? version : JSON.stringify(version)).slice(0, 40),
      shopFindings(shop),
    ];
  });
  return table(
    ["Shop", "State", "Last heartbeat", "Version", "Errors and drift"],
    rows,
    search ? "No shop has that in its name." : "No shops yet. One appears when its config is first read or pushed.",
  );
}

/** @param {Api.AuditEntry[]} entries */
function purgesTable(entries) {
  const rows = entries.map(({ at, by, action, subjects, count }) => {
    const more = count > subjects.length ? [`${number(count - subjects.length)} not named here`] : [];
    return [[...subjects, ...more].join(", "), ago(at), by, action.replace("purge.", "")];
  });
  return table(
    ["What", "When", "By", "Mode"],
    rows,
    "No purges yet. Those that a site asks for with a header are not listed.",
  );
}

/** @param {Api.Usage[]} usage */
function usageTable(usage) {
  const busiest = usage.toSorted((a, b) => b.requests - a.requests).slice(0, 10);
  const rows = busiest.map(({ shop, key, requests, refused, bytes }) => {
    const keyName = key ? element("code", "", `${key.slice(0, 7)}…`) : "none";
    return [shop ?? "(no shop)", keyName, requests, refused, Math.ceil(bytes / 1024)];
  });
  return table(["Shop", "Key", "Requests", "Refused", "KiB"], rows, "No record has been read today.");
}

/** @param {Api.Explanation} answer */
function explanationPanel({ cached, explanation, copies, key, tags, skippedIpRules = [], ipRuleDoubts = [] }) {
  const rows = copies.map(({ tier, age, stale, purged }) => [
    TIERS[tier],
    duration(age),
    purged ? `purged (${purged})` : stale ? "stale" : "fresh",
  ]);
  const ownTags = tags.filter((tag) => tag.startsWith("tag:")).map((tag) => tag.slice(4));
  return [
    element("p", "", element("strong", cached ? "good" : "warn", cached ? "Cached. " : "Not cached. "), explanation),
    table(["Tier", "Age", "State"], rows, "No tier holds a copy."),
    ...skippedIpRules.map((rule) => element("p", "warn", `Skipped ${rule}`)),
    ...ipRuleDoubts.map((doubt) => element("p", "warn", doubt)),
    note("Key: ", element("code", "", key ?? "none"), ownTags.length ? `. Tags: ${ownTags.join(", ")}` : ""),
  ];
}
