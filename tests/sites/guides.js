import { readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../rig/bundle.js";

/** Whether a URL matches one of the routes that a guide keeps off the Worker. */
export function isOffTheWorker(guide, url) {
  const routes = readFileSync(join(root, "docs", guide), "utf8").matchAll(/^ {4}www\.example\.com(\S+)\*$/gm);
  return [...routes].some(([, prefix]) => new URL(url).pathname.startsWith(prefix));
}
