/** How long the script waits for anything, in ms. */
export const PATIENCE = 5000;

/**
 * A request to Weir, without cookies. It is given up if the answer, body and all, takes too long.
 * It has no header of its own, so that the browser sends no preflight.
 * @param {string} url @param {RequestInit} [init]
 */
export function request(url, init) {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), PATIENCE);
  return fetch(url, { ...init, credentials: "omit", signal: controller.signal });
}
