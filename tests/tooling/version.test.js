import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { root } from "../rig/bundle.js";

const read = (file) => readFileSync(join(root, file), "utf8");

test("every file that states the version states the package's", () => {
  const { version } = JSON.parse(read("package.json"));
  const places = {
    "package-lock.json": /"version": "(.+)"/,
    "Cargo.toml": /^version = "(.+)"/m,
    "web/openapi.json": /"version": "(.+)"/,
    "integrations/wordpress/weir-cache.php": /Version: (.+)/,
    "docs/getting-started.md": /weir-([\d.]+)\.tgz/,
  };
  for (const [file, pattern] of Object.entries(places)) assert.equal(pattern.exec(read(file))[1], version, file);
});
