// Some visits, reads and heartbeats, so that the dashboard has something to show.
// It leaves /products/fern and fern.myshopify.com's config cold, for the reader to try.

/** @param {string} base Weir's URL @param {string} token */
export async function sendDemoTraffic(base, token) {
  /** @param {string} path @param {RequestInit} [options] */
  const send = async (path, options) =>
    (await fetch(base + path, { ...options, signal: AbortSignal.timeout(20_000) })).text();
  const headers = { authorization: `Bearer ${token}` };
  const shop = "moss.myshopify.com";
  const { keys } = JSON.parse(await send(`/api/keys?shop=${shop}`, { headers }));
  const key =
    keys?.[0] ?? JSON.parse(await send("/api/keys", { method: "POST", headers, body: JSON.stringify({ shop }) }));

  const visits = {
    "/products/moss": 24,
    "/products/ivy": 11,
    "/products/palm": 5,
    "/products/aloe": 2,
    "/cart": 4,
    [`/api/config?shop=${shop}&key=${key.publicKey}`]: 18,
    "/api/config?shop=ivy.myshopify.com": 12,
  };
  for (const [path, count] of Object.entries(visits)) {
    for (let visit = 0; visit < count; visit++) await send(path);
  }
  for (const reporter of [shop, "ivy.myshopify.com"]) {
    const report = { shop: reporter, version: "1.2.0", protections: { rightClick: reporter !== shop, copy: true } };
    await send("/api/heartbeat", { method: "POST", body: JSON.stringify(report) });
  }
}
