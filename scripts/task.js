// Every npm script starts here, on whatever Node the machine has, and does its own set-up first.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { findOnPath, main, prependToPath, root, run, Stop, say, supervise } from "./lib/commands.js";
import { compile } from "./lib/compile.js";
import { installPackages, TARGET } from "./lib/debian.js";
import { checkPortIsFree, startOptions } from "./lib/ports.js";
import { migrateLocally, nodeOf, writeLocalSecrets } from "./lib/project.js";
import { browser, installNodePackages, postgresFolder, useRust } from "./lib/setup.js";

const [task = "", ...args] = process.argv.slice(2);

/** Hands over to the pinned Node. @param {string[]} nodeArgs */
async function node(...nodeArgs) {
  process.exitCode = await supervise(nodeOf(root), nodeArgs, { cwd: root });
}

/** @param {string} command @param {string[]} commandArgs */
function check(command, ...commandArgs) {
  say([command, ...commandArgs].join(" "));
  run(command, commandArgs, { cwd: root, stdio: "inherit", shell: process.platform === "win32" });
}

/** @param {import("./lib/compile.js").Purpose} [purpose] */
const build = (purpose = "release") => compile(purpose, installNodePackages(root));

/** @type {Record<string, () => unknown>} */
const tasks = {
  // wrangler's `[build]` hook. The packages are there if wrangler is, and must not be replaced under it.
  compile() {
    const packages = existsSync(join(root, "node_modules/binaryen")) ? undefined : installNodePackages(root);
    return compile(process.env.WRANGLER_COMMAND === "dev" ? "dev" : "release", packages);
  },
  // npm runs this for `npm pack` and for an install from git, but also after every plain install.
  prepare() {
    const isGitInstall = process.env._PACOTE_NO_PREPARE_ !== undefined || /[\\/]git-clone\w+[\\/]?$/.test(root);
    const isPlainInstall = ["ci", "install"].includes(process.env.npm_command ?? "") && !isGitInstall;
    return process.env.WEIR_INSTALLING || isPlainInstall ? undefined : tasks.compile?.();
  },
  async build() {
    await build();
    writeLocalSecrets(root);
    migrateLocally(root);
  },
  async start() {
    await checkPortIsFree(startOptions(args).port);
    await build("dev");
    await node("scripts/start.js", ...args);
  },
  async test() {
    await build();
    useRust();
    process.env.CHROMIUM = browser();
    postgresFolder();
    if (process.env.WEIR_PGBOUNCER === "1") installPackages(["pgbouncer"], "the pooled Postgres tests");
    check("cargo", "test", "--locked", "--lib", "--test", "native", "--example", "replay");
    await node(
      "--test",
      "--test-concurrency=2",
      "--test-timeout=300000",
      "tests/workerd/*.test.js",
      "tests/tooling/*.test.js",
    );
  },
  async "test:sites"() {
    await build();
    process.env.CHROMIUM = browser();
    await node("--test", "--test-concurrency=1", "--test-timeout=600000", "tests/sites/*.test.js");
  },
  async lint() {
    await installNodePackages(root);
    useRust();
    check("cargo", "fmt", "--all", "--check");
    check("cargo", "clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings");
    check("cargo", "clippy", "--locked", "--target", TARGET, "--", "-D", "warnings");
    check("biome", "ci", "--error-on-warnings");
    check("tsc", "-p", "tsconfig.json");
    check("tsc", "-p", "web/tsconfig.json");
    if (!findOnPath("phpcs")) installPackages(["php-cli", "php-codesniffer"], "the PHP linter");
    check("phpcs");
  },
  async conformance() {
    await build();
    await installNodePackages(join(root, "tests/conformance"));
    await node("tests/conformance/run.js", ...args);
  },
  async generate() {
    await installNodePackages(root);
    // First, since the Worker's source includes the script.
    run(nodeOf(root), ["scripts/generate-client.js"], { cwd: root, stdio: "inherit" });
    useRust();
    process.env.WEIR_GENERATE = "1";
    check("cargo", "test", "--locked", "--test", "native", "openapi::the_generated_files");
  },
  simulate() {
    useRust();
    process.env.WEIR_OPERATIONS ??= "1000000";
    check("cargo", "test", "--locked", "--test", "native", "_under_faults", "--", "--nocapture");
  },
  async bench() {
    await build();
    useRust();
    await node("bench/run.js", ...args);
  },
  async deploy() {
    await build();
    await node("scripts/weir.js", "deploy", ...args);
  },
};

await main(() => {
  process.env.WRANGLER_SEND_METRICS ??= "false";
  process.env.CLOUDFLARE_CF_FETCH_ENABLED ??= "false";
  prependToPath(join(root, "node_modules/.bin"));
  const job = tasks[task];
  if (!job) throw new Stop(`the tasks are ${Object.keys(tasks).join(", ")}`);
  return job();
});
