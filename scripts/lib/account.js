// Which Cloudflare account a deploy goes to, and what is there already.
import { Stop, say } from "./commands.js";

/** @typedef {import("./tools.js").Tools} Tools */
/** @typedef {import("./deploy/config-file.js").ConfigFile} ConfigFile */

/** @param {string} refusal wrangler's, which lists the accounts @param {Tools} tools @param {ConfigFile} file */
async function askForAccount(refusal, { ask }, { place }) {
  const accounts = [...refusal.matchAll(/^\s*`(.*)`: `([\w-]+)`$/gm)].map(([, name, id = ""]) => ({ name, id }));
  const list = accounts.map(({ name, id }, index) => `\n  ${index + 1}. ${name}: ${id}`).join("");
  if (!ask || accounts.length === 0) {
    throw new Stop(
      `this login has several accounts. Set CLOUDFLARE_ACCOUNT_ID, or account_id ${place}, to one of:${list}`,
    );
  }
  say(`this login has several accounts:${list}`);
  for (;;) {
    const answer = (await ask(`Account to deploy to (1 to ${accounts.length}): `)).trim();
    const account = accounts.find(({ id }, index) => [id, String(index + 1)].includes(answer));
    if (account) return account.id;
  }
}

/**
 * The names of the Worker's secrets, or undefined if it has never been deployed. As the first call to
 * Cloudflare, it also settles the account, which wrangler cannot ask for while its output is piped.
 * @param {Tools} tools @param {ConfigFile} file @returns {Promise<string[] | undefined>}
 */
export async function deployedSecrets(tools, file) {
  const list = () => tools.wrangler(["secret", "list", "--format", "json"], { quiet: true });
  let { ok, text } = list();
  if (!ok && text.includes("More than one account available")) {
    file.setKey("account_id", await askForAccount(text, tools, file));
    file.save();
    say("saved account_id in wrangler.toml");
    ({ ok, text } = list());
  }
  if (ok) return [...text.matchAll(/"name":\s*"([^"]+)"/g)].map((match) => match[1] ?? "");
  if (/Worker "[^"]*".* not found|code: 10007/.test(text)) return undefined;
  if (/necessary to set a CLOUDFLARE_API_TOKEN|Not logged in/.test(text))
    throw new Stop("not signed in to Cloudflare. Run: npx wrangler login, or set CLOUDFLARE_API_TOKEN");
  // Guessing "first deploy" here would replace the secret that the API keys are encrypted with.
  throw new Stop(`cannot tell whether the Worker exists, so nothing was changed:\n${text}`);
}
