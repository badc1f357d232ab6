// Finds wasm-bindgen, which writes the JavaScript around the Wasm: on the PATH, in its makers' release, or compiled.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, renameSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join } from "node:path";
import { output, root, Stop, say } from "./commands.js";
import { download } from "./download.js";
import { cache } from "./setup.js";
import { runQuietly, step } from "./steps.js";

const RELEASES = "https://github.com/wasm-bindgen/wasm-bindgen/releases/download";
const EXE = process.platform === "win32" ? ".exe" : "";

/** @type {Record<string, string>} */
const PLATFORMS = {
  "darwin arm64": "aarch64-apple-darwin",
  "darwin x64": "x86_64-apple-darwin",
  "linux arm64": "aarch64-unknown-linux-musl",
  "linux x64": "x86_64-unknown-linux-musl",
  "win32 x64": "x86_64-pc-windows-msvc",
};

/** scripts/bindgen/main.rs has the same. The last two let entry.js replace an instance that has died. */
const OPTIONS =
  "--target module --out-name index --no-typescript --experimental-reset-state-function --force-enable-abort-handler";

/** @typedef {(input: string, folder: string) => Promise<string>} Bindgen */

export function lockedVersion() {
  const version = /name = "wasm-bindgen"\r?\nversion = "(.+)"/.exec(
    readFileSync(join(root, "Cargo.lock"), "utf8"),
  )?.[1];
  if (!version) throw new Stop("Cargo.lock does not list wasm-bindgen");
  return version;
}

/** @param {string} version @param {string} folder @param {string} releases */
async function prebuilt(version, folder, releases) {
  const path = join(folder, `wasm-bindgen${EXE}`);
  const works = (/** @type {string} */ command) => output(command, ["--version"])?.split(" ")[1] === version;
  const found = [path, "wasm-bindgen"].find(works);
  if (found) return found;
  const platform = PLATFORMS[`${process.platform} ${process.arch}`];
  if (!platform) throw new Error("there is none for this platform");
  const url = `${releases}/${version}/wasm-bindgen-${version}-${platform}.tar.gz`;
  await step(`downloading wasm-bindgen ${version}`, () => download(url, path));
  if (!works(path)) throw new Error("it does not run on this machine");
  return path;
}

/** @param {string} path */
async function compileStandIn(path) {
  // Not the checkout's target folder, which the Worker's own build has locked meanwhile.
  const target = `${path}.target`;
  const args = "build --quiet --locked --package weir-bindgen --profile tool --target-dir".split(" ");
  try {
    await runQuietly("cargo", [...args, target], { cwd: root });
    renameSync(join(target, `tool/weir-bindgen${EXE}`), path);
  } catch (error) {
    // Another build shares the cache, and may have finished first and removed the folder.
    if (!existsSync(path)) throw error;
  }
  await rm(target, { recursive: true, force: true }).catch(() => {});
}

/** @returns {Promise<Bindgen>} */
export async function findBindgen(tools = cache, releases = RELEASES) {
  const version = lockedVersion();
  const folder = join(tools, `wasm-bindgen-${version}`);
  const source = createHash("sha256").update(readFileSync(join(root, "scripts/bindgen/main.rs")));
  const standIn = join(folder, `weir-bindgen-${source.digest("hex").slice(0, 8)}${EXE}`);
  if (!existsSync(standIn)) {
    try {
      const program = await prebuilt(version, folder, releases);
      return (input, out) => runQuietly(program, [input, "--out-dir", out, ...OPTIONS.split(" ")]);
    } catch (error) {
      say(`no prebuilt wasm-bindgen (${/** @type {Error} */ (error).message})`);
    }
    await step("compiling wasm-bindgen", () => compileStandIn(standIn));
  }
  return (input, out) => runQuietly(standIn, [input, out]);
}
