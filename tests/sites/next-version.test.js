// Which versions of Next `withWeir` takes, and how it finds the one that runs the app. Each Next here is only a
// package.json and the file that loads `next.config`, in a real folder and process.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

const WEIR = import.meta.resolve("weir/next");
const weir = fileURLToPath(new URL("handler.js", WEIR));
const GIVEN = { cacheHandlers: { top: "top.js" }, experimental: { useCache: true, cacheHandlers: { own: "own.js" } } };
const FOR_15 = { ...GIVEN, experimental: { useCache: true, cacheHandlers: { own: "own.js", weir } } };
const FOR_16 = { ...GIVEN, cacheHandlers: { top: "top.js", weir } };

/** A repository with a `next.config.mjs` that prints its result, and a Next of each version in the given folder. */
function makeRepository(t, versions) {
  const root = mkdtempSync(join(tmpdir(), "weir-next-version-"));
  t.after(() => rmSync(root, { recursive: true }));
  function write(path, text) {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  }
  write(
    "next.config.mjs",
    `import { withWeir } from "${WEIR}"; console.log(JSON.stringify(withWeir(${JSON.stringify(GIVEN)})));`,
  );
  for (const [folder, version] of Object.entries(versions)) {
    write(`${folder}/package.json`, JSON.stringify({ name: "next", version }));
    write(`${folder}/dist/server/config.js`, `import(${JSON.stringify(join(root, "next.config.mjs"))});`);
  }
  function run(...args) {
    const { status, stdout, stderr } = spawnSync(process.execPath, args, { cwd: root, encoding: "utf8" });
    return { status, stderr, config: stdout && JSON.parse(stdout) };
  }
  return { write, run };
}

const loadWith = (t, version) =>
  makeRepository(t, { "node_modules/next": version }).run("node_modules/next/dist/server/config.js");
const quietly = (config) => ({ status: 0, stderr: "", config });

test("each supported version gets the handler where it looks, beside the app's own", (t) => {
  for (const version of ["15.2.0", "15.3.0-canary.4", "15.5.31"])
    assert.deepEqual(loadWith(t, version), quietly(FOR_15), version);
  for (const version of ["16.0.0-canary.18", "16.0.0", "16.20.0-canary.1"])
    assert.deepEqual(loadWith(t, version), quietly(FOR_16), version);
});

test("any other version is refused, with what is supported and what to do", (t) => {
  const older = ["14.2.35", "15.0.8", "15.1.12", "15.2.0-canary.3"];
  const between = ["15.6.0-canary.61", "15.20.0", "16.0.0-beta.0", "16.0.0-canary.1"];
  for (const version of [...older, ...between, "17.0.0-canary.0", "17.0.0", "160.0.0", "nightly"]) {
    const { status, stderr, config } = loadWith(t, version);
    assert.deepEqual([status, config], [1, ""], version);
    assert.ok(stderr.includes(`Error: weir/next: Next.js ${version} is not supported`), stderr);
    assert.match(stderr, /supports Next\.js 15\.2 to 15\.5, and 16\. Install one of those/);
  }
});

test("in a monorepo, the Next that loads the configuration counts, not the working folder's", (t) => {
  for (const folder of [
    "apps/web/node_modules/next",
    "node_modules/.pnpm/next@15.5.31_react@19.3.1/node_modules/next",
    "node_modules/next-under-an-alias",
  ]) {
    const { run } = makeRepository(t, { "node_modules/next": "16.5.2", [folder]: "15.5.31" });
    assert.deepEqual(run(`${folder}/dist/server/config.js`), quietly(FOR_15), folder);
  }
});

test("a tool that loads the configuration itself gets the working folder's Next", (t) => {
  const { write, run } = makeRepository(t, { "node_modules/next": "15.5.31" });
  write("tool/package.json", JSON.stringify({ name: "tool", version: "1.0.0" }));
  write("tool/dist/server/config.js", 'import("../../../next.config.mjs");');
  assert.deepEqual(run("tool/dist/server/config.js"), quietly(FOR_15));
});

test("with no Next to be found, version 16 is assumed aloud", (t) => {
  const { status, stderr, config } = makeRepository(t, {}).run("next.config.mjs");
  assert.deepEqual([status, config], [0, FOR_16]);
  assert.match(stderr, /^weir\/next: Next\.js was not found from .+, so version 16 is assumed\. On any other, nothing/);
});
