#!/usr/bin/env node
import { deploy } from "./deploy.js";
import { init } from "./init.js";
import { main, Stop } from "./lib/commands.js";

const USAGE = `Usage:
  weir init   [options]              write wrangler.toml and local secrets, and prepare the local database
  weir deploy [options] [--dry-run]  deploy, with secrets, migrations and a health check

Options:
  --config-origin URL    where configs come from, with {shop} in it
  --page-origin URL      the site to cache
  --dashboard-host HOST  the host for the dashboard, when there is a site
  --url URL              (deploy) where to check health, if not on workers.dev`;

await main(() => {
  const [command, ...args] = process.argv.slice(2);
  if ([command, ...args].some((word) => [undefined, "help", "--help", "-h"].includes(word))) return console.log(USAGE);
  if (command === "init") return init(process.cwd(), args);
  if (command === "deploy") return deploy(process.cwd(), args);
  throw new Stop(`there is no command "${command}".\n${USAGE}`);
});
