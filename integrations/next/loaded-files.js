// Finds a file of the running Next among those that Node has loaded. Resolving `next` from here could give another
// copy in a monorepo, or none under pnpm.
import { createRequire } from "node:module";

/** @param {string} ending the last parts of a path, joined by `/` @returns {NodeJS.Module[]} in order of loading */
export function loadedFiles(ending) {
  const { cache } = createRequire(import.meta.url);
  const paths = Object.keys(cache).filter((path) => path.replaceAll("\\", "/").endsWith(`/${ending}`));
  return paths.flatMap((path) => cache[path] ?? []);
}
