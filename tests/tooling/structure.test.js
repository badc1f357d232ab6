// The shape that docs/architecture.md describes, read from the `use` lines.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join, sep } from "node:path";
import { test } from "node:test";
import { root } from "../rig/bundle.js";

const FLOORS = [
  "cloudflare",
  "app",
  "api",
  "meter",
  "records",
  "pages",
  "origins",
  "access",
  "usage",
  "gate",
  "purge",
  "stores",
  "watch",
  "fleet",
  "layers",
  "quota",
  "cache",
  "settings",
];

const files = readdirSync(join(root, "src"), { recursive: true }).filter((file) => file.endsWith(".rs"));
const sources = new Map(
  files.map((file) => {
    const module = file.replaceAll(sep, "::").replace(/(::mod)?\.rs$/, "");
    return [module, readFileSync(join(root, "src", file), "utf8").split("#[cfg(test)]")[0]];
  }),
);

function paths(module, pattern) {
  const found = [];
  for (const [, start, list] of sources.get(module).matchAll(pattern)) {
    const absolute = start.replace(/^super/, module.split("::").slice(0, -1).join("::")).replace(/^crate::/, "");
    for (const item of list?.split(",") ?? [""]) found.push(`${absolute}${item.trim()}`.replace(/::(self)?$/, ""));
  }
  return found;
}

/** The module that defines the item, past any re-export. */
function home(path) {
  if (sources.has(path)) return path;
  const [, parent, item] = /^(.+)::(\w+)$/.exec(path) ?? [];
  if (!sources.has(parent)) return parent && home(parent);
  const exported = paths(parent, /^pub use ([\w:]+)(?:\{([^}]*)\})?;/gm).find((own) => own.endsWith(`::${item}`));
  return exported ? home(`${parent}::${exported}`) : parent;
}

/** Its own submodules, where it does more than re-export from them. */
const partsUsedBy = (module) =>
  [...sources.get(module).matchAll(/(?<!pub use |pub\(super\) use |:)\b(\w+)::/g)]
    .map(([, part]) => `${module}::${part}`)
    .filter((part) => sources.has(part));

const importsOf = (module) => [
  ...paths(module, /\b((?:crate|super)::[\w:]*)(?:\{([^}]*)\})?/g)
    .map(home)
    .filter(Boolean),
  ...partsUsedBy(module),
];
const room = (module) => module.split("::")[0];

test("imports point down the floors", () => {
  const floor = (module) => (FLOORS.includes(room(module)) ? FLOORS.indexOf(room(module)) : FLOORS.length);
  for (const module of [...sources.keys()].filter((module) => module !== "lib")) {
    for (const imported of importsOf(module)) assert.ok(floor(imported) >= floor(module), `${module} uses ${imported}`);
  }
});

test("no files import each other in a circle", () => {
  const cleared = new Set();
  function follow(module, trail) {
    assert.ok(!trail.includes(module), [...trail, module].join(" -> "));
    if (cleared.has(module)) return;
    for (const imported of importsOf(module)) follow(imported, [...trail, module]);
    cleared.add(module);
  }
  for (const module of sources.keys()) follow(module, []);
  assert.ok(importsOf("records::read::waterfall").includes("records::source::choice"), "re-exports are followed");
});
