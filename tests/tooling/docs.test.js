// The docs against the source, and against each other. tests/native/reference.rs checks routes and defaults.
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { root } from "../rig/bundle.js";

const read = (file) => readFileSync(join(root, file), "utf8");
const filesIn = (folder, ending) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((file) => file.endsWith(ending))
    .map((file) => join(folder, file));
const rust = (...files) => files.map((file) => read(file).split("#[cfg(test)]")[0]).join("\n");
const captures = (text, ...patterns) =>
  [...new Set(patterns.flatMap((pattern) => [...text.matchAll(pattern)].map((match) => match[1])))].sort();

/** The names in one column of the tables whose header starts with `header`. */
function namesIn(page, header, column = 0) {
  const tables = read(page)
    .split("\n\n")
    .filter((block) => block.startsWith(header));
  const cells = tables.flatMap((table) => table.split("\n").slice(2)).map((row) => row.split("|")[column + 1]);
  return captures(cells.join(" "), /`([^`]+)`/g);
}

const PAGES = ["README.md", ...filesIn("docs", ".md")];
const SETTINGS = rust("src/settings.rs", ...filesIn("src/settings", ".rs"));

test("the settings page lists exactly the vars, secrets and collection fields that are read", () => {
  const secrets = captures(SETTINGS, /secret\("(\w+)"\)/g);
  const vars = captures(SETTINGS, /[(,]\s*"([A-Z][A-Z0-9_]+)"[,)]/g).filter((name) => !secrets.includes(name));
  assert.deepEqual(namesIn("docs/settings.md", "| Secret |"), secrets);
  assert.deepEqual(
    namesIn("docs/settings.md", "| Setting |"),
    vars.filter((name) => name !== "HYPERDRIVE"),
  );
  assert.deepEqual(
    namesIn("docs/settings.md", "| Field |"),
    captures(/const FIELDS[^=]+=([^;]+)/.exec(SETTINGS)[1], /"(\w+)"/g),
  );
});

test("the API page lists exactly the error codes", () => {
  const codes = captures(
    rust(...filesIn("src/api", ".rs")),
    /\(\s*[45]\d\d,\s*"([a-z0-9-]+)"/g,
    /unauthorized\("([a-z0-9-]+)"/g,
  );
  assert.deepEqual(namesIn("docs/api.md", "| Status | Codes |", 1), codes);
});

test("the operating page lists exactly the log's events", () => {
  const events = captures(rust(...filesIn("src", ".rs")), /\.warn\(\s*"([a-z0-9-]+)"/g);
  events.push(...captures(read("src/cloudflare/entry.js"), /event: "([a-z-]+)"/g));
  // That one stands for the events that are named after a store.
  assert.deepEqual(namesIn("docs/operating.md", "| Event |"), [...events, "kv-failed"].sort());
});

test("every link in the docs leads to a file, and to a heading that it has", () => {
  const anchor = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, "")
      .replaceAll(" ", "-");
  for (const page of PAGES) {
    for (const link of captures(read(page), /\]\((?!https:)([^)]+)\)/g)) {
      const [path, wanted] = link.split("#");
      const file = path ? join(dirname(page), path) : page;
      assert.ok(existsSync(join(root, file)), `${page}: ${link}`);
      if (wanted)
        assert.ok(
          captures(read(file), /^#+ (.+)/gm)
            .map(anchor)
            .includes(wanted),
          `${page}: ${link}`,
        );
    }
  }
});

test("every source file that the docs name is there, and the README leads to every page", () => {
  for (const page of PAGES) {
    for (const file of captures(
      read(page),
      /`([\w./-]+\.rs|(?:src|tests|scripts|web|examples|bench|integrations)\/[\w./-]*)`/g,
    ))
      assert.ok(
        [file, join("src", file)].some((path) => existsSync(join(root, path))),
        `${page}: ${file}`,
      );
    assert.ok(page === "README.md" || read("README.md").includes(`(${page}`), page);
  }
});
