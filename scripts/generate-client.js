// Bundles web/storefront into the script that a tag loads. `npm run generate` runs this, and its files are checked in.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { CLIENT_MARK } from "./cli/client.js";
import { root } from "./lib/commands.js";

/** The first is what the Worker serves and `weir client` writes. */
export const CLIENT_FILES = ["web/client.js", "examples/shopify-theme-extension/assets/weir.js"];

/** The script's text, from today's source. */
export async function bundleClient() {
  const { outputFiles } = await build({
    entryPoints: [join(root, "web/storefront/tag.js")],
    banner: { js: `${CLIENT_MARK} Generated from web/storefront. MIT licence.` },
    bundle: true,
    minify: true,
    format: "iife",
    target: "es2020",
    write: false,
  });
  return outputFiles.map(({ text }) => text).join("");
}

if (import.meta.main) {
  const script = await bundleClient();
  for (const file of CLIENT_FILES) writeFileSync(join(root, file), script);
}
