// API keys and tokens: their lists, and creating and revoking them.

/** @param {Api.Key | Api.Token} credential @param {string} name @param {string} path @param {() => unknown} showAgain */
function stateAndRevoke({ revokedAt, expiresAt }, name, path, showAgain) {
  const hasExpired = expiresAt !== null && Date.parse(expiresAt) <= Date.now();
  if (revokedAt || hasExpired) return element("span", "bad", revokedAt ? "Revoked" : "Expired");
  const cell = element("div", "", element("span", "good", expiresAt ? `Until ${expiresAt.slice(0, 10)} ` : "Active "));
  const revoke = () =>
    confirm(`Revoke ${name}? Whatever uses it stops working, and this cannot be undone.`) &&
    send(path, { method: "DELETE" }).then(showAgain, (error) => cell.append(element("p", "bad", error.message)));
  cell.append(button("Revoke", revoke, `Revoke ${name}`));
  return cell;
}

/** @param {Api.Key[]} keys @param {() => unknown} showAgain */
function keysTable(keys, showAgain) {
  const rows = keys.map((key) => [
    shopLink(key.shop),
    element("code", "", key.publicKey),
    stateAndRevoke(key, `the key ${key.publicKey.slice(0, 11)}… of ${key.shop}`, `keys/${key.publicKey}`, showAgain),
    ago(key.lastUsed),
    key.rateLimitPerMinute,
    key.rateLimitPerDay,
  ]);
  return table(["Shop", "Key", "State", "Last used", "A minute", "A day"], rows, "No keys yet.");
}

/** @param {Api.Token[]} tokens @param {() => unknown} showAgain */
function tokensTable(tokens, showAgain) {
  const rows = tokens.map((token) => [
    token.name,
    token.scopes.join(", "),
    token.shops ? token.shops.join(", ") || "none" : "every shop",
    stateAndRevoke(token, `the token ${token.name}`, `weir/tokens/${token.id}`, showAgain),
    ago(token.lastUsed),
  ]);
  return table(["Name", "Scopes", "Shops", "State", "Last used"], rows, "No tokens yet.");
}

/** @param {string} id @param {Record<string, string>} [query] */
const showKeys = (id, query) => showList({ id, path: "keys", field: "keys", query }, keysTable);
const showTokens = () => showList({ id: "tokens", path: "weir/tokens", field: "tokens" }, tokensTable);

/** @param {Record<string, string>} secrets by what each is */
function shownOnce(secrets) {
  const lines = Object.entries(secrets).map(([name, secret]) =>
    element("p", "", `${name}: `, element("code", "secret", secret)),
  );
  const box = element("div", "once", element("strong", "", "Copy it now. It is not shown again."), ...lines);
  box.append(
    element(
      "p",
      "",
      button("Hide", () => box.remove()),
    ),
  );
  return [box];
}

onSubmit("new-key", async () => {
  const limits = { rateLimitPerMinute: byId("key-minute").value, rateLimitPerDay: byId("key-day").value };
  /** @type {{ publicKey: string, secretKey: string }} */
  const { publicKey, secretKey } = await call("keys", { shop: byId("key-shop").value, ...limits });
  showKeys("keys");
  return shownOnce({ "Public key": publicKey, "Secret key": secretKey });
});

onSubmit("new-token", async () => {
  const scopes = [...byId("token-scopes").querySelectorAll("input")]
    .filter((box) => box.checked)
    .map((box) => box.value);
  const listed = byId("token-shops").value.trim();
  const shops = listed ? listed.split(/[\s,;]+/).filter(Boolean) : null;
  /** @type {{ token: string }} */
  const { token } = await call("weir/tokens", {
    name: byId("token-name").value,
    scopes,
    shops,
    expiresAt: byId("token-expiry").value || null,
  });
  showTokens();
  return shownOnce({ Token: token });
});
