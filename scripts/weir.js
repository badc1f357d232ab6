#!/usr/bin/env node
import { Command } from "commander";
import { WeirError } from "weir/admin";
import { addAccessCommands } from "./cli/access.js";
import { addBackupCommands } from "./cli/backup.js";
import { addCacheCommands } from "./cli/cache.js";
import { addClientCommand } from "./cli/client.js";
import { commaList } from "./cli/connection.js";
import { addDoctor } from "./cli/doctor.js";
import { addApplyCommand } from "./cli/git/apply.js";
import { addPullCommand } from "./cli/git/pull.js";
import { addLayerCommands } from "./cli/layers/commands.js";
import { addReleaseCommands } from "./cli/layers/releases.js";
import { firstOf, plain, violationInWords } from "./cli/print.js";
import { addRecordCommands } from "./cli/records.js";
import { addTypesCommand } from "./cli/schema/types.js";
import { addValidateCommand } from "./cli/schema/validate.js";
import { addShopsCommand } from "./cli/shops.js";
import { addUndoCommand } from "./cli/undo/command.js";
import { addWarmCommand } from "./cli/warm/command.js";
import { addWordPressCommand } from "./cli/wordpress.js";
import { deploy } from "./deploy.js";
import { init } from "./init.js";
import { main, Stop } from "./lib/commands.js";
import { D1_LOCATIONS } from "./lib/deploy/d1-location.js";

/** @param {string} code @param {number | null} status @param {string} detail @param {object[]} [errors] */
function printError(code, status, detail, errors) {
  if (process.argv.includes("--json")) console.log(JSON.stringify({ error: { code, status, detail, errors } }));
}

const program = new Command("weir")
  .description("Set up, deploy and run a Weir edge cache. The exit code is 0 only if all went well.")
  .configureOutput({
    outputError(text, write) {
      printError("usage", null, text.trim());
      write(text);
    },
  })
  .showHelpAfterError("Add --help to see what it takes.");

/** @param {string} name @param {string} description */
const projectCommand = (name, description) =>
  program
    .command(name)
    .description(description)
    .option("--config-origin <url>", "where configs come from, with {shop} in it")
    .option("--page-origin <url>", "the site to cache")
    .option("--dashboard-host <host>", "the host for the dashboard, when there is a site");

projectCommand("init", "write wrangler.toml and local secrets, and prepare the local database").action((options) =>
  init(process.cwd(), options),
);
projectCommand("deploy", "deploy, with secrets, migrations and a health check")
  .option("--url <url>", "where to check health, if not on workers.dev")
  .option("--env <name>", "an environment of wrangler.toml, such as staging (default: CLOUDFLARE_ENV)")
  .option(
    "--take-domain <host>",
    "let this Custom Domain replace the host's DNS record or Worker; repeatable",
    commaList,
  )
  .option("--d1-location <hint>", `where a first deploy creates D1: ${D1_LOCATIONS.join(", ")}`)
  .option("--dry-run", "work offline and change nothing")
  .action((options) => deploy(process.cwd(), options));
for (const add of [addCacheCommands, addRecordCommands, addAccessCommands, addBackupCommands, addDoctor]) add(program);
for (const add of [addLayerCommands, addReleaseCommands, addValidateCommand, addTypesCommand]) add(program);
for (const add of [addApplyCommand, addPullCommand, addUndoCommand]) add(program);
addWarmCommand(program);
addClientCommand(program);
addShopsCommand(program);
addWordPressCommand(program);

// As when the output is piped to `head`.
process.stdout.on("error", (/** @type {NodeJS.ErrnoException} */ error) =>
  process.exit(error.code === "EPIPE" ? 0 : 1),
);

await main(async () => {
  if (process.argv.length <= 2) return program.outputHelp();
  try {
    await program.parseAsync();
  } catch (error) {
    const isOfAFile = error instanceof Error && "syscall" in error;
    if (!(error instanceof WeirError || error instanceof Stop || isOfAFile)) throw error;
    const { code = "failed", status = null, message, errors } = /** @type {Partial<WeirError> & Error} */ (error);
    printError(code, status, message, errors);
    const faults = firstOf((errors ?? []).map(violationInWords), 50).map((line) => `\n  ${plain(line)}`);
    throw new Stop((error instanceof Stop ? message : plain(message)) + faults.join(""));
  }
});
