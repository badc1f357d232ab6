// One call to the API: its address, its time-out and its retries.

/** @import { Call, Options, RecordViolation } from "./types.js" */
/** @typedef {{ status: number, headers: Headers, bytes: Uint8Array<ArrayBuffer> }} Answer */

const LONGEST_PAUSE_SECONDS = 5;
/** The slowest upload that is waited for: about 2 Mbit/s. */
export const BYTES_A_MILLISECOND = 250;
/** These are 503s too, but only a change of settings mends them. */
const LASTING = ["secret-not-set", "bad-setting"];

export class WeirError extends Error {
  /**
   * @param {string} code @param {string} detail @param {number} [status] @param {number} [retryAfter]
   * @param {RecordViolation[]} [errors]
   */
  constructor(code, detail, status, retryAfter, errors) {
    super(detail);
    this.name = "WeirError";
    this.code = code;
    this.status = status;
    this.retryAfter = retryAfter;
    this.errors = errors;
  }
}

/** @param {string} detail */
export const invalid = (detail) => new WeirError("invalid-argument", detail);

/** @param {URL} url */
export const isLoopback = ({ hostname }) => /^(127(\.\d+){3}|\[::1\]|(.+\.)?localhost)$/.test(hostname);

/** An address without a scheme is https, unless it is this machine's. @param {string | URL} given */
export function parseAddress(given) {
  const text = String(given ?? "").trim();
  const hasScheme = /^\w+:\/\//.test(text);
  if (!given || !URL.canParse(hasScheme ? text : `https://${text}`))
    throw invalid("url: expected the Worker's address, such as https://weir.example.workers.dev");
  const url = new URL(hasScheme ? text : `https://${text}`);
  if (!["http:", "https:"].includes(url.protocol) || url.username || url.password || url.search)
    throw invalid("url: expected an http or https address with no user name, password or query");
  return !hasScheme && isLoopback(url) ? new URL(`http://${text}`) : url;
}

/** @param {Answer} answer @returns {unknown} */
export function jsonIn({ bytes }) {
  try {
    return JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    return undefined;
  }
}

/** @param {unknown} error @param {URL} url */
function failureOf(error, url) {
  if (error instanceof Error && error.name === "TimeoutError")
    return new WeirError("timeout", `${url.origin} did not answer in time`);
  const cause = /** @type {{ cause?: { code?: string } }} */ (error).cause?.code;
  return new WeirError("unreachable", `${url.origin} cannot be reached${cause ? ` (${cause})` : ""}`);
}

/** @param {WeirError} error */
function mayPassLater({ code, status = 503, retryAfter = 0 }) {
  return status >= 500 && !LASTING.includes(code) && retryAfter <= LONGEST_PAUSE_SECONDS;
}

export class Transport {
  #root;
  #token;
  #options;

  /** @param {Options} options */
  constructor(options) {
    const url = parseAddress(options.url);
    const prefix = options.apiPrefix ?? (url.pathname === "/" ? "api" : url.pathname);
    this.#root = [url.origin, ...prefix.split("/").filter(Boolean)].join("/");
    this.#token = String(options.token ?? "").trim();
    this.#options = options;
  }

  /** Whatever else answers at this address is not to be taken for Weir. @param {Answer} answer */
  notWeir({ status, headers }) {
    const cause = headers.has("location")
      ? "with a redirect, which is not followed with a token"
      : `with status ${status}, but not as Weir does`;
    return new WeirError("not-weir", `${this.#root} answered ${cause}. Check the address and API_PREFIX`, status);
  }

  /** @param {Answer} answer */
  #errorIn(answer) {
    const problem = /** @type {{ code?: unknown, detail?: unknown, errors?: unknown } | undefined} */ (jsonIn(answer));
    if (typeof problem?.code !== "string" || typeof problem.detail !== "string") return this.notWeir(answer);
    const retryAfter = Number(answer.headers.get("retry-after")) || undefined;
    const errors = Array.isArray(problem.errors) ? problem.errors : undefined;
    return new WeirError(problem.code, problem.detail, answer.status, retryAfter, errors);
  }

  /**
   * One attempt, whatever its status.
   * @param {string} method @param {string} path @param {Call} call @returns {Promise<Answer>}
   */
  async attempt(method, path, { query = {}, headers = {}, json, body = JSON.stringify(json), timeoutMs = 0 }) {
    const url = new URL(this.#root + path);
    for (const [name, value] of Object.entries(query))
      if (value !== undefined) url.searchParams.set(name, String(value));
    const fields = new Headers(json === undefined ? {} : { "content-type": "application/json" });
    for (const [name, value] of Object.entries(headers)) {
      // The runtime's own error would repeat the value.
      if (/[^ -\xff]/.test(value ?? "")) throw invalid(`${name}: holds a character that no header can`);
      if (value !== undefined) fields.set(name, value);
    }
    const patience = (this.#options.timeoutMs ?? 30_000) + timeoutMs + (body?.length ?? 0) / BYTES_A_MILLISECOND;
    const signal = AbortSignal.timeout(Math.ceil(patience));
    try {
      const send = this.#options.fetch ?? fetch;
      const response = await send(url, { method, headers: fields, body, signal, redirect: "manual" });
      const bytes = new Uint8Array(await response.arrayBuffer());
      return { status: response.status, headers: response.headers, bytes };
    } catch (error) {
      throw failureOf(error, url);
    }
  }

  /** A success, with the token. @param {string} method @param {string} path @param {Call} call */
  async send(method, path, call) {
    if (!this.#token) throw invalid("token: required");
    const headers = { ...call.headers, authorization: `Bearer ${this.#token}` };
    const retries = (call.isRepeatable ?? method === "GET") ? (this.#options.retries ?? 3) : 0;
    for (let retry = 0; ; retry++) {
      try {
        const answer = await this.attempt(method, path, { ...call, headers });
        // Weir's routes always say this. The site's answer, or an error page of Cloudflare's, need not.
        if (answer.status >= 200 && answer.status < 300 && answer.headers.has("x-content-type-options")) return answer;
        throw this.#errorIn(answer);
      } catch (error) {
        if (!(error instanceof WeirError) || error.code === "invalid-argument") throw error;
        if (retry >= retries || !mayPassLater(error)) throw error;
        const pause = Math.max(1000 * (error.retryAfter ?? 0), 250 * 2 ** Math.min(retry, 4) * (1 + Math.random()));
        await new Promise((resolve) => setTimeout(resolve, pause));
      }
    }
  }
}
