// `weir deploy`: origins, secrets, migrations in the right order, and a health check.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Stop, say } from "./lib/commands.js";
import {
  checkVar,
  GENERATED_SECRETS,
  newSecret,
  ORIGIN_OPTIONS,
  readVar,
  withOptions,
  withVar,
  wrangler,
} from "./lib/project.js";

const MIGRATE = ["d1", "migrations", "apply", "DB", "--remote"];

/**
 * @typedef {object} Tools
 * @property {(args: string[], options?: { quiet?: boolean, env?: object }) => { ok: boolean, text: string }} wrangler
 * @property {((question: string) => Promise<string>) | undefined} ask absent when nobody is there to answer
 */

/** @param {string} project @returns {Tools} */
function realTools(project) {
  return {
    wrangler(args, { quiet = false, env = {} } = {}) {
      const { status, stdout, stderr } = spawnSync(...wrangler(project, args), {
        cwd: project,
        stdio: quiet ? "pipe" : "inherit",
        env: { ...process.env, ...env },
      });
      return { ok: status === 0, text: `${stdout ?? ""}${status === 0 ? "" : (stderr ?? "")}` };
    },
    ask: process.stdin.isTTY
      ? async (question) => {
          const lines = createInterface({ input: process.stdin, output: process.stdout });
          return lines.question(question).finally(() => lines.close());
        }
      : undefined,
  };
}

/** An empty answer is written too, so that the question is asked only once. @param {string} toml @param {Tools} tools */
async function askForOrigins(toml, { ask }) {
  const questions = {
    CONFIG_ORIGIN_URL: "URL of a shop's config, with {shop} in it (empty if you will push configs): ",
    PAGE_ORIGIN_URL: "URL of the site to cache (empty for none): ",
    DASHBOARD_HOST: "Host for the dashboard, other than the site's (empty for none): ",
  };
  let text = toml;
  for (const [name, question] of Object.entries(questions)) {
    while (
      ask &&
      readVar(text, name) === undefined &&
      (name !== "DASHBOARD_HOST" || readVar(text, "PAGE_ORIGIN_URL"))
    ) {
      try {
        text = withVar(text, name, checkVar(name, await ask(question)));
      } catch (error) {
        if (!(error instanceof Stop)) throw error;
        say(error.message);
      }
    }
  }
  return text;
}

/**
 * The names of the Worker's secrets, or undefined if it has never been deployed.
 * @param {Tools} tools @returns {string[] | undefined}
 */
function deployedSecrets(tools) {
  if (!tools.wrangler(["whoami", "--json"], { quiet: true }).ok)
    throw new Stop("not signed in to Cloudflare. Run: npx wrangler login");
  const { ok, text } = tools.wrangler(["secret", "list", "--format", "json"], { quiet: true });
  if (ok) return [...text.matchAll(/"name":\s*"([^"]+)"/g)].map((match) => match[1] ?? "");
  if (/Worker "[^"]*".* not found|code: 10007/.test(text)) return undefined;
  // Guessing "first deploy" here would replace the secret that the API keys are encrypted with.
  throw new Stop(`cannot tell whether the Worker exists, so nothing was changed:\n${text}`);
}

/** @param {string} url @param {string} prefix */
async function checkHealth(url, prefix) {
  const address = `${url.replace(/\/$/, "")}/${prefix.replace(/^\/|\/$/g, "")}/health`;
  say(`checking ${address}`);
  /** @type {{ ok: boolean, problems: { detail: string, fix: string }[] } | undefined} */
  let health;
  // A new workers.dev name takes a while to resolve, and the old version a moment to go.
  for (let tries = 0; tries < (health ? 3 : 30) && !health?.ok; tries++) {
    await sleep(tries && 2000);
    const response = await fetch(address, { signal: AbortSignal.timeout(10_000) }).catch(() => undefined);
    health = /** @type {typeof health} */ (await response?.json().catch(() => undefined));
  }
  if (health?.ok) return say(`Weir is healthy at ${url}`);
  const problems = health?.problems?.map(({ detail, fix }) => `\n  ${detail}\n    ${fix}`).join("");
  throw new Stop(`deployed, but ${problems ? `not healthy:${problems}` : `${address} does not answer yet`}`);
}

/**
 * Uploads the Worker with any new secrets, and gives its workers.dev URL.
 * @param {Tools} tools @param {Record<string, string>} secrets @param {string[]} options
 */
function upload(tools, secrets, options) {
  const folder = mkdtempSync(join(tmpdir(), "weir-deploy-"));
  const [secretsFile, outputFile] = [join(folder, "secrets.json"), join(folder, "output.json")];
  try {
    writeFileSync(secretsFile, JSON.stringify(secrets), { mode: 0o600 });
    const withSecrets = Object.keys(secrets).length > 0 ? ["--secrets-file", secretsFile] : [];
    const { ok } = tools.wrangler(["deploy", ...withSecrets, ...options], {
      env: { WRANGLER_OUTPUT_FILE_PATH: outputFile },
    });
    if (!ok) throw new Stop("wrangler could not deploy; its message is above");
    return existsSync(outputFile)
      ? /https:\/\/[\w.-]+\.workers\.dev/.exec(readFileSync(outputFile, "utf8"))?.[0]
      : undefined;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** @param {string} project @param {string[]} args */
export async function deploy(project, args, tools = realTools(project)) {
  const { values } = parseArgs({
    args,
    options: { ...ORIGIN_OPTIONS, "dry-run": { type: "boolean" }, url: { type: "string" } },
  });
  const file = join(project, "wrangler.toml");
  if (!existsSync(file)) throw new Stop("there is no wrangler.toml here. Run: npx weir init");
  const toml = await askForOrigins(withOptions(readFileSync(file, "utf8"), values), tools);

  if (values["dry-run"]) {
    const names = ["CONFIG_ORIGIN_URL", "PAGE_ORIGIN_URL", "DASHBOARD_HOST"].filter((name) => readVar(toml, name));
    upload(tools, {}, ["--dry-run", ...names.flatMap((name) => ["--var", `${name}:${readVar(toml, name)}`])]);
    return console.log(`Nothing was changed. A real run would:
  1. save the origins in wrangler.toml, and generate whichever of ${GENERATED_SECRETS.join(" and ")} is not set
  2. the first time: deploy, which creates KV and D1, and then run wrangler ${MIGRATE.join(" ")}
     later: run the migrations first, so that new code never meets old tables, and then deploy
  3. check the health route`);
  }

  writeFileSync(file, toml);
  const existing = deployedSecrets(tools);
  const secrets = Object.fromEntries(
    GENERATED_SECRETS.filter((name) => !existing?.includes(name)).map((name) => [name, newSecret()]),
  );
  const migrate = () => {
    say("applying the D1 migrations");
    if (!tools.wrangler(MIGRATE, { env: { CI: "true" } }).ok)
      throw new Stop("the migrations failed; mend the cause above and run this again");
  };
  // The database does not exist until a deploy has made it. Setting a secret makes only the Worker.
  const pending = existing && tools.wrangler(["d1", "migrations", "list", "DB", "--remote"], { quiet: true });
  const hasDatabase = pending && !/Couldn't find an auto-provisioned D1 DB/.test(pending.text);
  if (hasDatabase) migrate();
  const deployedAt = upload(tools, secrets, []);
  for (const [name, secret] of Object.entries(secrets))
    console.log(`Save this now; it cannot be shown again. ${name}=${secret}`);
  if (!hasDatabase) migrate();

  const url = values.url ?? deployedAt;
  if (url) await checkHealth(url, readVar(toml, "API_PREFIX") ?? "/api");
  else say("deployed. It has no workers.dev address, so pass --url to have its health checked");
}
