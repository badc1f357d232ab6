// The session, the calls to the API, and the forms.

let token = "";
const apiRoot = location.pathname.replace(/dashboard\/?$/, "");

/** @template T @param {string} path @param {object} [body] @returns {Promise<T>} */
async function call(path, body) {
  const request = {
    headers: { authorization: `Bearer ${token}` },
    ...(body && { method: "POST", body: JSON.stringify(body) }),
  };
  const response = await fetch(apiRoot + path, request).catch(() => {
    throw new Error("Weir cannot be reached. Check your connection, and try again.");
  });
  const answer = await response.json().catch(() => ({}));
  if (response.status === 401) throw new Error("That is not the admin token.");
  if (!response.ok) throw new Error(answer.detail ?? `Weir answered with status ${response.status}.`);
  return answer;
}

/**
 * Fills an element with what `make` gives, or with why it failed.
 * @param {string} id @param {() => Promise<Content[]>} make
 */
async function show(id, make) {
  const [place, session] = [byId(id), token];
  if (!place.hasChildNodes()) place.append(note("Loading…"));
  const content = await make().catch((/** @type {Error} */ error) => [element("p", "bad", error.message)]);
  if (token === session || id === "sign-in-result") place.replaceChildren(...content);
}

/**
 * A list that grows a page at a time.
 * @template T @param {string} name @param {(items: T[]) => Content} render @param {T[]} [earlier]
 */
function showList(name, render, earlier = [], after = "") {
  return show(name, async () => {
    /** @type {Record<string, T[]> & { next: string | null }} */
    const page = await call(`${name}?limit=25&after=${encodeURIComponent(after)}`);
    const items = [...earlier, ...(page[name] ?? [])];
    const more = element("button", "", `More ${name}`);
    more.onclick = () => showList(name, render, items, page.next ?? "");
    return [render(items), ...(page.next ? [more] : [])];
  });
}

async function showHealth() {
  /** @type {Api.Health} */
  const { ok, problems } = await fetch(`${apiRoot}health`)
    .then((response) => response.json())
    .catch(() => ({ ok: false, problems: [] }));
  byId("health").replaceChildren(element("span", ok ? "good" : "bad", ok ? "● Working" : "● Needs attention"));
  const cards = problems.map(({ detail, fix }) =>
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
  showList("shops", shopsTable);
  showList("keys", keysTable);
  showHealth();
}

/** @param {string} id @param {() => Promise<Content[]>} act */
function onSubmit(id, act) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    byId(`${id}-result`).replaceChildren();
    show(`${id}-result`, act);
  };
}

onSubmit("sign-in", async () => {
  token = byId("token").value.trim();
  if (!/^[ -~]+$/.test(token)) throw new Error("That is not the admin token.");
  const loading = loadStats();
  await loading;
  byId("token").value = "";
  [byId("sign-in").hidden, byId("panels").hidden, byId("session").hidden] = [true, false, false];
  byId("first-heading").focus();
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
  await call("invalidate", { [kind]: kind === "all" || [byId("purge-what").value], mode: byId("purge-mode").value });
  return [element("p", "good", "Purged. It holds everywhere within the purge bound.")];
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
byId("refresh").onclick = () => refresh();
byId("sign-out").onclick = () => location.reload();
showHealth();
