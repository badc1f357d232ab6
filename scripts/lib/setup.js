// Installs what is missing, once. Tools go to a cache folder outside the checkout, keyed by version.
import { createHash } from "node:crypto";
import { existsSync, readdirSync, readFileSync, realpathSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { findOnPath, npm, output, prependToPath, Stop, say } from "./commands.js";
import { buildToolchain, builtToolchain, installPackages, isDebian, TARGET } from "./debian.js";
import { runQuietly, step } from "./steps.js";

export const cache = join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "weir");

/** @param {string} folder one with a package-lock.json */
export async function installNodePackages(folder) {
  const wanted = createHash("sha256")
    .update(readFileSync(join(folder, "package-lock.json")))
    .digest("hex");
  const stamp = join(folder, "node_modules/.weir-installed");
  if (existsSync(stamp) && readFileSync(stamp, "utf8") === wanted) return;
  // WEIR_INSTALLING keeps the `prepare` script from starting a second set-up inside this one.
  const options = { cwd: folder, env: { ...process.env, WEIR_INSTALLING: "1" } };
  await step("installing the npm packages", () =>
    runQuietly(...npm(["ci", "--include=dev", "--loglevel=error"], options)),
  );
  writeFileSync(stamp, wanted);
}

function hasWasmTarget() {
  const folder = output("rustc", ["--print", "target-libdir", "--target", TARGET]);
  return folder !== undefined && existsSync(folder);
}

/** Puts a Rust that can build for wasm32 first on PATH. */
export function useRust() {
  if (hasWasmTarget()) return;
  const built = builtToolchain(cache);
  if (built) return prependToPath(built);
  if (findOnPath("rustup")) {
    say(`adding Rust's ${TARGET} target with rustup`);
    if (output("rustup", ["target", "add", TARGET], { timeout: 300_000 }) !== undefined && hasWasmTarget()) return;
    say("rustup could not add it");
  }
  const needed = `Rust 1.91 or later is needed, with its ${TARGET} target. See https://rustup.rs`;
  if (!isDebian()) throw new Stop(needed);
  say(`${needed}. Trying Debian's Rust packages instead`);
  prependToPath(buildToolchain(cache));
}

/** The path of a Chromium or Chrome. */
export function browser() {
  const names = ["chromium", "chromium-browser", "google-chrome", "google-chrome-stable"];
  const elsewhere = ["/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"];
  const find = () => process.env.CHROMIUM ?? names.map(findOnPath).find(Boolean) ?? elsewhere.find(existsSync);
  if (!find()) installPackages(["chromium"], "the browser tests (or set CHROMIUM to a browser's path)");
  return find() ?? "chromium";
}

/** The folder with Postgres's programs. Debian keeps the server's off the PATH. @returns {string} */
export function postgresFolder() {
  const find = () => {
    const versions = existsSync("/usr/lib/postgresql") ? readdirSync("/usr/lib/postgresql") : [];
    const inDebian = versions.map((version) => join("/usr/lib/postgresql", version, "bin/initdb"));
    const found = [...inDebian, findOnPath("initdb")].find((file) => file && existsSync(file));
    return found && dirname(realpathSync(found));
  };
  if (!find()) installPackages(["postgresql"], "the Postgres tests");
  const folder = find();
  if (!folder) throw new Stop("the Postgres tests need initdb on the PATH");
  return folder;
}
