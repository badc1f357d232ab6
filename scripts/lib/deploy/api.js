// Asks Cloudflare's API what wrangler has no command for. No call here changes anything.
import http from "node:http";
import { Stop } from "../commands.js";

/** @typedef {import("../tools.js").Tools} Tools */

/**
 * A call within the account; with a body it is a POST. It gives the `result`, or throws an ApiFailure.
 * @typedef {(path: string, body?: unknown) => Promise<any>} Api
 */

/** A call that gave no result. */
export class ApiFailure extends Stop {
  /** @param {string} message @param {number} [status] */
  constructor(message, status) {
    super(message);
    this.isNotFound = status === 404;
  }
}

/**
 * The account's URL and the login's headers, both from wrangler, so that Weir looks where wrangler will deploy.
 * Wrangler picks the account from variables, `.env` files, wrangler.toml and a cache, and shows its choice only in
 * its debug log.
 * @param {Tools} tools
 */
function signIn({ wrangler }) {
  // Wrangler would otherwise copy its output, and so the token, to a log file.
  const run = (/** @type {string[]} */ args, /** @type {string} */ level) =>
    wrangler(args, { quiet: true, env: { WRANGLER_LOG: level, WRANGLER_WRITE_LOGS: "false" } }).text;
  const log = run(["secret", "list"], "debug");
  const accountUrl = /CF API REQUEST: GET (\S+\/accounts\/[\w-]+)\/workers\/scripts\//.exec(log)?.[1];
  const login = run(["auth", "token", "--json"], "log");
  const [token, key, email] = ["token", "key", "email"].map((name) => RegExp(`"${name}": "(.+)"`).exec(login)?.[1]);
  if (accountUrl && token) return { accountUrl, headers: { authorization: `Bearer ${token}` } };
  if (accountUrl && key && email) return { accountUrl, headers: { "x-auth-key": key, "x-auth-email": email } };
  throw new ApiFailure("wrangler did not say which account and login it uses");
}

/** A fetch that follows HTTPS_PROXY, as wrangler does, on Node 24.14 or later. @type {typeof fetch} */
async function fetchByProxy(url, options) {
  const restore = http.setGlobalProxyFromEnv?.();
  return fetch(url, options).finally(restore);
}

/** It signs in at the first call, since most deploys make none. @param {Tools} tools @returns {Api} */
export function apiFor(tools) {
  /** @type {{ accountUrl: string, headers: object } | undefined} */
  let session;
  return async (path, body) => {
    session ??= signIn(tools);
    const response = await fetchByProxy(session.accountUrl + path, {
      headers: { ...session.headers, "content-type": "application/json" },
      signal: AbortSignal.timeout(30_000),
      redirect: "error",
      ...(body === undefined ? {} : { method: "POST", body: JSON.stringify(body) }),
    }).catch((error) => {
      throw new ApiFailure(`no answer from Cloudflare's API: ${(error.cause ?? error).message}`);
    });
    /** @type {any} */
    const answer = await response.json().catch(() => undefined);
    if (answer?.success && answer.result) return answer.result;
    const reason = answer?.errors?.[0]?.message ?? "no result";
    throw new ApiFailure(`Cloudflare's API answered ${response.status}: ${reason}`, response.status);
  };
}

/** A call's result, or undefined if there is no such thing. @param {Promise<any>} call */
export const unlessMissing = (call) =>
  call.catch((error) => (error instanceof ApiFailure && error.isNotFound ? undefined : Promise.reject(error)));

/**
 * The bindings of a deployed Worker; none if there is no such Worker.
 * @param {Api} api @param {string | undefined} worker
 * @returns {Promise<{ type: string, name: string, id?: string, database_id?: string, namespace_id?: string }[]>}
 */
export const liveBindings = async (api, worker) =>
  (await unlessMissing(api(`/workers/scripts/${worker}/settings`)))?.bindings ?? [];
