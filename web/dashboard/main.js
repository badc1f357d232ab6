// Signing in, the way between the pages, and the overview.

async function showHealth() {
  /** @type {Api.Health} */
  const { status, problems, notes } = await fetch(`${apiRoot}health`)
    .then((response) => response.json())
    .catch(() => ({ status: "down", problems: [], notes: [] }));
  const labels = { ok: ["good", "● Working"], degraded: ["warn", "● Degraded"], down: ["bad", "● Needs attention"] };
  const [tone = "", label] = labels[status];
  byId("health").replaceChildren(element("span", tone, label ?? ""));
  const cards = [...problems, ...notes.filter(({ trouble, fix }) => trouble || fix === "weir resume")].map(
    ({ detail, fix }) =>
      element("div", "card", element("strong", "", detail), note("To mend it: ", element("code", "", fix))),
  );
  byId("problems").replaceChildren(...cards);
}

/** @returns {Promise<{ stats: Api.Stats, timestamp: string }>} */
const loadStats = () => call("cache/stats");

function refresh(loading = loadStats()) {
  const panels = { quotas: quotasPanel, answers: answersPanel, reasons: reasonsPanel, hottest: hottestPanel };
  for (const [id, panel] of Object.entries(panels)) show(id, async () => panel((await loading).stats));
  show("usage", async () => {
    /** @type {{ usage: Api.Usage[] }} */
    const { usage } = await call(`usage?from=${(await loading).timestamp.slice(0, 10)}`);
    return [usageTable(usage)];
  });
  showShops();
  showPurges();
  showKeys("keys");
  showTokens();
  showHealth();
}

function showShops() {
  const search = byId("search").value.trim();
  showList({ id: "shops", path: "shops", field: "shops", query: { search } }, (shops) => shopsTable(shops, search));
}

const showPurges = () =>
  showList({ id: "purges", path: "weir/audit", field: "entries", query: { kind: "purge" } }, purgesTable);

function showPage() {
  const shop = new URLSearchParams(location.hash.slice(1)).get("shop");
  if (!byId("sign-in").hidden) return;
  if (!mayDropEdits()) return history.pushState(null, "", `#${new URLSearchParams({ shop: opened.shop })}`);
  [byId("panels").hidden, byId("shop").hidden] = [Boolean(shop), !shop];
  if (shop) openShop(shop);
  byId(shop ? "shop-name" : "first-heading").focus();
}

onSubmit("sign-in", async () => {
  session.token = byId("token").value.trim();
  if (!/^[ -~]+$/.test(session.token)) throw new Error("That is not the admin token.");
  const loading = loadStats();
  // A token that may not see the stats is still good for its own scopes.
  await loading.catch((error) => {
    if (!(error instanceof Refusal && error.status === 403)) throw error;
  });
  byId("token").value = "";
  [byId("sign-in").hidden, byId("session").hidden] = [true, false];
  showPage();
  refresh(loading);
  return [];
});

onSubmit("explain", async () => {
  const query = new URLSearchParams({ [byId("explain-kind").value]: byId("explain-what").value });
  return explanationPanel(await call(`cache/explain?${query}`));
});

onSubmit("purge", async () => {
  const kind = byId("purge-kind").value;
  if (kind === "all" && !confirm("Purge every cached page and record?")) return [];
  const purge = { [kind]: kind === "all" || [byId("purge-what").value], mode: byId("purge-mode").value };
  /** @type {Api.Purged} */
  const { warnings = [] } = await call("invalidate", purge);
  showPurges();
  return [
    element("p", "good", "Purged. It holds everywhere within the purge bound."),
    ...warnings.map((warning) => element("p", "warn", `${warning}.`)),
  ];
});

/** @type {Record<string, string>} */
const EXAMPLES = {
  url: "https://shop.example/products/fern",
  prefixes: "/collections",
  tag: "product-42",
  shop: "fern.myshopify.com",
  record: "plans/pro",
};

for (const form of ["explain", "purge"]) {
  const [kind, what] = [byId(`${form}-kind`), byId(`${form}-what`)];
  kind.onchange = () =>
    Object.assign(what, {
      placeholder: EXAMPLES[kind.value] ?? EXAMPLES[kind.value.slice(0, -1)] ?? "",
      disabled: kind.value === "all",
    });
  kind.dispatchEvent(new Event("change"));
}

let searchTimer = 0;
byId("search").oninput = () => {
  clearTimeout(searchTimer);
  searchTimer = setTimeout(showShops, 300);
};
byId("shop-search").onsubmit = (event) => event.preventDefault();
addEventListener("hashchange", showPage);
byId("refresh").onclick = () => (byId("shop").hidden ? refresh() : byId("reload").click());
byId("sign-out").onclick = () => location.reload();
showHealth();
