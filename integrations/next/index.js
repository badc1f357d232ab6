// `weir/next`. All it adds to the configuration is handler.js, which Next loads as its server starts.
import { fileURLToPath } from "node:url";
import { findNextVersion, placeOfHandlers, SUPPORTED } from "./version.js";

/** @import { Config } from "./types.js" */

const HANDLER = fileURLToPath(new URL("./handler.js", import.meta.url));

/** @param {Pick<Config, "cacheHandlers">} [options] */
const withHandler = (options) => ({ ...options, cacheHandlers: { ...options?.cacheHandlers, weir: HANDLER } });

/** @param {Config | Promise<Config> | ((...args: unknown[]) => Config | Promise<Config>)} config @returns {unknown} */
export function withWeir(config = {}) {
  if (typeof config === "function") return async (/** @type {unknown[]} */ ...args) => withWeir(await config(...args));
  if (config instanceof Promise) return config.then(withWeir);

  const version = findNextVersion();
  if (!version) {
    // Not an error: it is probably a tool that reads the configuration, and will serve no page.
    console.warn(
      `weir/next: Next.js was not found from ${process.cwd()}, so version 16 is assumed. On any other, nothing will be purged. Run this from the app's folder`,
    );
    return withHandler(config);
  }
  const place = placeOfHandlers(version);
  if (!place)
    throw new Error(
      `weir/next: Next.js ${version} is not supported, so nothing would be purged. This Weir supports ${SUPPORTED}. Install one of those or a Weir that supports yours, or take withWeir out of next.config and purge by other means`,
    );
  return place === "experimental" ? { ...config, experimental: withHandler(config.experimental) } : withHandler(config);
}
