// The demo's fleet: 120 shops on three plans, and what their storefronts do with a config.

export const PLANS = ["free", "basic", "pro"];

/** By shop, its plan. */
export const FLEET = new Map(
  Array.from({ length: 120 }, (_, index) => [`shop-${index + 1}.myshopify.com`, PLANS[index % PLANS.length] ?? ""]),
);

/**
 * The storefront's own code. It knows only one style of watermark, which no schema could have told.
 * @param {{ watermark?: { style?: string } }} config @returns {string | undefined} what it throws
 */
const errorWith = ({ watermark }) =>
  watermark?.style && watermark.style !== "corner"
    ? `TypeError: styles.${watermark.style} is not a function`
    : undefined;

/**
 * Each shop has a visitor, who reads its config and sends the heartbeat that the storefront script would.
 * Locally, Weir takes a visitor's address from this header. On Cloudflare, no caller can set it.
 * @param {string} base Weir's URL @returns {Promise<number>} how many shops failed
 */
export async function visitFleet(base) {
  let failed = 0;
  for (const [index, shop] of [...FLEET.keys()].entries()) {
    const options = { headers: { "cf-connecting-ip": `198.51.100.${index + 1}` }, signal: AbortSignal.timeout(20_000) };
    const read = await fetch(`${base}/api/config?shop=${shop}`, options);
    if (!read.ok) throw new Error(`${shop}: ${await read.text()}`);
    const weir = { etag: read.headers.get("etag"), error: errorWith(/** @type {object} */ (await read.json())) };
    await (
      await fetch(`${base}/api/heartbeat`, { ...options, method: "POST", body: JSON.stringify({ shop, weir }) })
    ).text();
    if (weir.error) failed++;
  }
  return failed;
}
