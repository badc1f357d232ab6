// What a backend does with Weir: invalidate on save, and sign a URL.
import { createHmac } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

/**
 * Call this after the new config is committed. Only a 2xx means that the purge is recorded.
 * @param {{ url: string, token: string }} weir @param {string} shop
 */
export async function invalidateConfig(weir, shop) {
  for (let attempt = 1; ; attempt++) {
    const response = await fetch(`${weir.url}/api/invalidate-config`, {
      method: "POST",
      headers: { authorization: `Bearer ${weir.token}` },
      body: JSON.stringify({ shop }),
      signal: AbortSignal.timeout(20_000),
    }).catch(() => undefined);
    if (response?.ok) return;
    const mayPassLater = !response || response.status >= 500;
    if (!mayPassLater || attempt === 3)
      throw new Error(`Weir did not take the purge: ${(await response?.text()) ?? "no answer"}`);
    await sleep(attempt * 500);
  }
}

/**
 * A URL that opens one record until `expires`.
 * @param {string} address @param {{ publicKey: string, secretKey: string }} key @param {Date} expires
 */
export function signUrl(address, { publicKey, secretKey }, expires) {
  const url = new URL(address);
  url.searchParams.set("key", publicKey);
  url.searchParams.set("expires", String(Math.floor(expires.getTime() / 1000)));
  const signature = createHmac("sha256", secretKey).update(url.pathname + url.search);
  return `${url}&sig=${signature.digest("hex")}`;
}
