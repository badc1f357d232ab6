// What a deploy checks of the Hyperdrive configurations that collections read through.
import { say } from "./commands.js";
import { collectionsIn } from "./ip-origins.js";

/** @typedef {import("./project.js").Config} Config */

/** The Worker takes a field's name in any letter case. @param {unknown} table @param {string} name */
const fieldOf = (table, name) =>
  String(Object.entries(table ?? {}).find(([key]) => key.toLowerCase() === name)?.[1] ?? "").trim();

/** Each binding that a query needs, with its id if wrangler.toml has it. @param {Config} config */
function bindingsInUse({ vars, hyperdrive }) {
  const tables = collectionsIn(vars?.COLLECTIONS).filter(([, table]) => fieldOf(table, "query"));
  const names = new Set(tables.map(([, table]) => fieldOf(table, "binding") || "HYPERDRIVE"));
  return [...names].map((name) => ({ name, id: hyperdrive?.find(({ binding }) => binding === name)?.id }));
}

/** Why no query could run, if so. @param {Config} config @param {string} table where its bindings go */
export function hyperdriveProblem(config, table) {
  const { name } = bindingsInUse(config).find(({ id }) => !id) ?? {};
  if (name === undefined) return undefined;
  if (!/^[\w-]+$/.test(name)) return "a collection's `binding` must be a binding's name, such as HYPERDRIVE";
  return `a collection has a query, but the binding ${name} is missing. Run:
  npx wrangler hyperdrive create weir --caching-disabled --connection-string="postgres://..."
and add its id to wrangler.toml, under [[${table}]] with binding = "${name}"`;
}

/**
 * Hyperdrive's own cache could bring an old row back after a purge. Other Workers may rely on it, so it is
 * turned off only with leave.
 * @param {Config} config @param {import("./tools.js").Tools} tools
 */
export async function askToDisableCaching(config, { wrangler, ask }) {
  for (const { name, id = "" } of bindingsInUse(config)) {
    const { ok, text } = wrangler(["hyperdrive", "get", id], { quiet: true });
    if (ok && /"disabled":\s*true/.test(text)) continue;
    const update = ["hyperdrive", "update", id, "--caching-disabled"];
    const finding = ok ? `${name} caches queries` : `cannot tell whether ${name} caches queries`;
    const answer = ok && ask ? await ask(`${finding}, and no purge reaches that cache. Turn it off? (y/N) `) : "";
    if (!/^y(es)?$/i.test(answer.trim()) || !wrangler(update, { quiet: true }).ok)
      say(
        `warning: ${finding}, which could bring an old row back after a purge. Run: npx wrangler ${update.join(" ")}`,
      );
  }
}
