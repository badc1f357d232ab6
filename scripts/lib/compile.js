// Builds the bundle in build/: cargo, then wasm-bindgen, esbuild and wasm-opt.
import { createHash } from "node:crypto";
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { findBindgen } from "./bindgen.js";
import { output, root, say } from "./commands.js";
import { TARGET } from "./debian.js";
import { useRust } from "./setup.js";
import { runQuietly, step, timeSince } from "./steps.js";

/** @typedef {"dev" | "release"} Purpose `wrangler dev` does without wasm-opt, which takes a quarter of the time */

// What workerd supports, named one by one so that a newer binaryen cannot use anything else.
const FEATURES =
  "mutable-globals sign-ext nontrapping-float-to-int bulk-memory multivalue reference-types exception-handling"
    .split(" ")
    .map((feature) => `--enable-${feature}`);

// V8 compiles a function whole at its first call, so more inlining doubles the CPU time of an isolate's first request.
// Copies of one generic function compress best side by side.
const FOR_SIZE = ["-Oz", "--one-caller-inline-max-function-size=30", "--reorder-functions-by-name"];

/** What entry.js imports. The `worker` crate's other classes are left out. */
const EXPORTS = "Gate, Meter, fetch, scheduled, repeat, pulse, __worker_init_state, __wbg_reset_state";

/** What the glue takes from rehearsal.js's `platform`, which has dummies for them while the Worker starts. */
const REHEARSED =
  "Response IdentityTransformStream fetch caches setTimeout clearTimeout Date.now globalThis.crypto console.warn".split(
    " ",
  );

const FILES = ["entry.js", "index.js", "index_bg.wasm"];
const inBuild = (/** @type {string} */ name) => join(root, "build", name);

/** Panic messages name source files, and should not say where they were on this machine. */
function withoutLocalPaths() {
  const sources = join(process.env.CARGO_HOME ?? join(homedir(), ".cargo"), "registry/src");
  const registries = existsSync(sources) ? readdirSync(sources) : [];
  const flags = registries.map((registry) => `--remap-path-prefix=${join(sources, registry)}=crates`);
  return flags.length > 0 && !process.env.RUSTFLAGS ? { CARGO_ENCODED_RUSTFLAGS: flags.join("\x1f") } : {};
}

function digestOfSources() {
  const inFolder = (/** @type {string} */ folder) =>
    readdirSync(join(root, folder), { recursive: true, encoding: "utf8" }).map((file) => join(folder, file));
  const tools = ["package-lock.json", "scripts/lib/compile.js", "scripts/lib/bindgen.js", "scripts/bindgen/main.rs"];
  const files = ["Cargo.toml", "Cargo.lock", ...tools, ...inFolder("src"), ...inFolder("web")].sort();
  const hash = createHash("sha256");
  for (const file of files.filter((file) => statSync(join(root, file)).isFile())) {
    hash.update(file).update(readFileSync(join(root, file)));
  }
  return hash.digest("hex");
}

/** Gives the path of the Wasm. @param {string} digest */
async function compileCrate(digest) {
  const cargo = (/** @type {string[]} */ args, env = {}) =>
    runQuietly("cargo", [...args, "--quiet", "--locked"], { cwd: root, env: { ...process.env, ...env } });
  // The folders of `withoutLocalPaths` are there only once the crates are.
  await cargo(["fetch", "--target", TARGET]);
  // The `worker` crate needs wasm-bindgen's macro to take its futures from js-sys.
  const env = { WASM_BINDGEN_USE_JS_SYS: "1", WEIR_SOURCES: digest, ...withoutLocalPaths() };
  const warnings = await cargo(["build", "--lib", "--release", "--target", TARGET], env);
  if (warnings) console.error(warnings);
  const metadata = output("cargo", ["metadata", "--no-deps", "--format-version", "1"], { cwd: root });
  return join(JSON.parse(metadata ?? "{}").target_directory, TARGET, "release/weir.wasm");
}

/** Joins wasm-bindgen's files in `folder` into one index.js. @param {string} folder */
async function bundleGlue(folder) {
  const { build } = await import("esbuild");
  const glue = join(folder, "index.js");
  // On workerd a plain import gives the compiled module.
  writeFileSync(glue, readFileSync(glue, "utf8").replace("import source ", "import "));
  copyFileSync(join(root, "src/cloudflare/rehearsal.js"), join(folder, "rehearsal.js"));
  await build({
    stdin: {
      contents: `export { ${EXPORTS} } from "./index.js"; export { rehearse } from "./rehearsal.js";`,
      resolveDir: folder,
    },
    inject: [join(folder, "rehearsal.js")],
    define: Object.fromEntries(REHEARSED.map((name) => [name, `platform.${name.replace("globalThis.", "")}`])),
    outfile: glue,
    allowOverwrite: true,
    bundle: true,
    minify: true,
    format: "esm",
    external: ["./index_bg.wasm", "cloudflare:*"],
  });
}

/** @param {string} wasm */
function shrink(wasm) {
  const args = [join(root, "node_modules/binaryen/bin/wasm-opt"), wasm, "-o", wasm, ...FEATURES, ...FOR_SIZE];
  return step("making the bundle smaller", () => runQuietly(process.execPath, args));
}

/**
 * Brings the bundle up to date.
 * @param {Purpose} purpose @param {Promise<void>} [packages] the npm packages' install, which may still be under way
 */
export async function compile(purpose, packages) {
  const [stamp, digest, startedAt] = [inBuild(".sources"), digestOfSources(), performance.now()];
  const isThere = [...FILES.map(inBuild), stamp].every((file) => existsSync(file));
  const built = isThere ? readFileSync(stamp, "utf8") : "";
  if ([`${digest} release`, `${digest} ${purpose}`].includes(built)) return packages;

  useRust();
  const crate = step("compiling the Worker", () => compileCrate(digest));
  const [wasm, bindgen] = await Promise.all([crate, findBindgen(), packages]);

  // Made aside, so that a build that is cut short leaves the last one whole.
  const folder = mkdtempSync(join(tmpdir(), "weir-build-"));
  try {
    await step("writing its JavaScript glue", () => bindgen(wasm, folder).then(() => bundleGlue(folder)));
    copyFileSync(join(root, "src/cloudflare/entry.js"), join(folder, "entry.js"));
    if (purpose === "release") await shrink(join(folder, "index_bg.wasm"));
    mkdirSync(inBuild(""), { recursive: true });
    rmSync(stamp, { force: true });
    for (const file of FILES) copyFileSync(join(folder, file), inBuild(file));
    writeFileSync(stamp, `${digest} ${purpose}`);
  } finally {
    rmSync(folder, { recursive: true });
  }
  say(`built in ${timeSince(startedAt)}`);
}
