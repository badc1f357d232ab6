// Finds which Next.js is running, and says where that version looks for cache handlers.
import { createRequire } from "node:module";
import { join } from "node:path";
import { loadedFiles } from "./loaded-files.js";

export const SUPPORTED = "Next.js 15.2 to 15.5, and 16";

/** The file of Next's that reads `next.config`. */
const CONFIG_LOADER = "dist/server/config.js";

/** @param {string} request a package.json @returns {string | undefined} its version, if it is Next's */
function versionIn(request) {
  try {
    const { name, version } = createRequire(join(process.cwd(), "package.json"))(request);
    return name === "next" && typeof version === "string" ? version : undefined;
  } catch {
    return undefined;
  }
}

/**
 * The version of the Next that is loaded in this process. A monorepo can have several, and neither the working folder
 * nor Weir's own says which one runs the app. The working folder's is only for a tool that reads `next.config` itself.
 */
export function findNextVersion() {
  const loaded = loadedFiles(CONFIG_LOADER).map(({ path }) => join(path, "../../package.json"));
  return [...loaded, "next/package.json"].map(versionIn).find(Boolean);
}

/**
 * Where this version reads `cacheHandlers`, or undefined if `weir/next` cannot work with it. Before 15.2, Next loads no
 * handler as it starts, so a deploy would purge nothing.
 * @param {string} version @returns {"top-level" | "experimental" | undefined}
 */
export function placeOfHandlers(version) {
  // These prereleases come before the way of loading handlers that their release has, or during its making.
  if (/^(15\.2\.0-|16\.0\.0-(?!canary\.1[89]$))/.test(version)) return undefined;
  if (/^15\.[2-5]\./.test(version)) return "experimental";
  return /^16\./.test(version) ? "top-level" : undefined;
}
