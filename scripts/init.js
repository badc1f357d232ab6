// `weir init`: makes a folder that has this package installed into a Worker project.
import { appendFileSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { npm, root, run, Stop, say } from "./lib/commands.js";
import { migrateLocally, nodeOf, nodeRunsWrangler, withOptions, writeLocalSecrets } from "./lib/project.js";

/** The package's own wrangler.toml, pointed at its bundle and migrations. @param {string} project */
function configFor(project) {
  const installed = existsSync(join(project, "node_modules/weir"))
    ? "node_modules/weir"
    : relative(project, root).replaceAll("\\", "/");
  return readFileSync(join(root, "wrangler.toml"), "utf8")
    .replace(/^\[build\]\r?\n(.+\r?\n)+\r?\n/m, "")
    .replace(/^(main|migrations_dir) = "/gm, (start) => `${start}${installed}/`)
    .replace("# docs/", `# ${installed}/docs/`);
}

/** @param {string} project */
function ignoreLocalFiles(project) {
  const file = join(project, ".gitignore");
  const listed = existsSync(file) ? readFileSync(file, "utf8").split(/\r?\n/) : [];
  const missing = [".dev.vars*", ".wrangler/", "node_modules/", "*.backup.gz"].filter((line) => !listed.includes(line));
  if (missing.length > 0) appendFileSync(file, `${listed.at(-1) ? "\n" : ""}${missing.join("\n")}\n`);
}

/** @param {string} project @param {import("./lib/project.js").OriginOptions} options */
export function init(project, options) {
  const file = join(project, "wrangler.toml");
  const existing = existsSync(file) ? readFileSync(file, "utf8") : undefined;
  const isAnotherWorker = existing?.includes('class_name = "Gate"') === false;
  if (isAnotherWorker || ["wrangler.json", "wrangler.jsonc"].some((name) => existsSync(join(project, name)))) {
    throw new Stop("this folder holds another Worker's configuration. Run `weir init` in a folder of its own.");
  }
  writeFileSync(file, withOptions(existing ?? configFor(project), options));
  say(existing ? "kept wrangler.toml" : "wrote wrangler.toml");
  ignoreLocalFiles(project);
  writeLocalSecrets(project);
  if (!nodeRunsWrangler() && nodeOf(project) === process.execPath) {
    say(`wrangler needs Node 22.19 or later, and this is ${process.versions.node}; adding Node 24 to this folder`);
    run(...npm(["install", "--save-dev", "--loglevel=error", "node@24"], { cwd: project }));
  }
  migrateLocally(project);
  console.log(`
Next: set your origins under [vars] in wrangler.toml, or push records instead. Then

  npx wrangler dev                 to try it; the admin token is in .dev.vars
  node_modules/.bin/weir deploy    to put it on Cloudflare
`);
}
