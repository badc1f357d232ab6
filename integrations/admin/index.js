// `weir/admin`. types.d.ts says what each call takes and gives.
import { batchText, proposalText } from "./bodies.js";
import { historyPath, layerHistoryPath, pathOf, segment } from "./paths.js";
import { invalid, jsonIn, Transport, WeirError } from "./transport.js";

/** @import { Admin, Call, Conditions, Health, LayerRevision, Options, Pushed, PutOptions, Revision, Stats } from "./types.js" */

export { WeirError };

/** A header takes bytes, and Weir reads them as UTF-8. @param {string[] | undefined} list */
function listHeader(list) {
  if (list?.some((item) => item.includes(","))) throw invalid("a tag, alias or layer cannot hold a comma");
  return list && Array.from(new TextEncoder().encode(list.join(", ")), (byte) => String.fromCharCode(byte)).join("");
}

/**
 * If the first attempt at a conditional write went through, a repeat would be refused as a conflict.
 * @param {Conditions & PutOptions} options @returns {Call}
 */
function write({ ifMatch, version, createOnly }) {
  // Weir would take it for no condition.
  if (ifMatch !== undefined && !ifMatch?.trim())
    throw invalid("ifMatch: empty; leave it out to write whatever is there");
  return {
    query: { version },
    headers: { "if-match": ifMatch, "if-none-match": createOnly ? "*" : undefined },
    isRepeatable: ifMatch === undefined && !createOnly,
  };
}

/** @param {unknown} value @param {PutOptions} options @returns {Call} */
function put(value, options) {
  const { contentType, shop, tags, aliases, layers, keepLabels } = options;
  const isRaw = typeof value === "string" || value instanceof Uint8Array;
  const { query, headers, isRepeatable } = write(options);
  return {
    // As bytes, so that `fetch` adds no content type of its own.
    body:
      value instanceof Uint8Array
        ? /** @type {Uint8Array<ArrayBuffer>} */ (value)
        : new TextEncoder().encode(typeof value === "string" ? value : JSON.stringify(value)),
    query: { ...query, shop, keepLabels },
    headers: {
      ...headers,
      "content-type": contentType ?? (isRaw ? undefined : "application/json"),
      "cache-tag": listHeader(tags),
      "x-cache-alias": listHeader(aliases),
      "x-cache-layers": listHeader(layers),
    },
    isRepeatable,
  };
}

/** A layer's value or a schema. @param {unknown} value @param {Conditions} conditions */
const putJson = (value, conditions) => put(value, { ...conditions, contentType: "application/json" });

/** A repeatable call whose body is JSON already. @param {string} body @returns {Call} */
const withText = (body) => ({ body, headers: { "content-type": "application/json" }, isRepeatable: true });

/** @param {Options} options @returns {Admin} */
export function createAdmin(options) {
  const transport = new Transport(options);

  /** @template Answer @param {string} method @param {string} path @param {Call} call @returns {Promise<Answer>} */
  async function json(method, path, call = {}) {
    const answer = await transport.send(method, path, call);
    const parsed = jsonIn(answer);
    // Weir labels only what it took from a cache or the site.
    if (typeof parsed !== "object" || answer.headers.has("x-cache-tier")) throw transport.notWeir(answer);
    return /** @type {Answer} */ (parsed);
  }

  /** @type {Admin["value"]} */
  async function value(path, call = {}) {
    const answer = await transport.send("GET", path, call);
    const { bytes, headers } = answer;
    if (headers.get("content-security-policy") !== "sandbox") throw transport.notWeir(answer);
    const text = () => new TextDecoder().decode(bytes);
    // Cloudflare weakens the ETag of an answer that it compresses.
    const etag = headers.get("etag")?.replace(/^W\//, "") ?? "";
    const [contentType, isStale] = [headers.get("content-type") ?? "", headers.get("x-cache") === "STALE"];
    return { bytes, etag, contentType, isStale, text, json: () => JSON.parse(text()) };
  }

  /** @template Answer @param {string} method @param {string} path @param {unknown} [body] @returns {Promise<Answer>} */
  const repeatable = (method, path, body) => json(method, path, { json: body, isRepeatable: true });

  return {
    json,
    value,
    purge: (purge) => repeatable("POST", "/invalidate", purge),
    pause: () => repeatable("POST", "/weir/pause", { paused: true }),
    resume: () => repeatable("POST", "/weir/pause", { paused: false }),
    warm: (order) => json("POST", "/weir/warm", { json: order, timeoutMs: 30_000 * order.urls.length }),
    hottest: async (limit) =>
      /** @type {{ urls: string[] }} */ (await json("GET", "/weir/hottest", { query: { limit } })).urls,
    invalidateConfig: (shop, mode) => repeatable("POST", "/invalidate-config", { shop, mode }),

    get: async (collection, id, { merged } = {}) =>
      value(`/records/${pathOf(collection, id)}`, { query: { merged: merged || undefined } }),
    put: async (collection, id, content, given = {}) =>
      json("PUT", `/records/${pathOf(collection, id)}`, put(content, given)),
    push: async (collection, records) =>
      /** @type {{ records: Pushed[] }} */ (
        await json("POST", `/records/${segment(collection)}`, withText(batchText(records)))
      ).records,
    delete: async (collection, id, given = {}) =>
      /** @type {{ deleted: boolean }} */ (await json("DELETE", `/records/${pathOf(collection, id)}`, write(given)))
        .deleted,
    async exportPage(collection, query) {
      const answer = await transport.send("GET", `/records/${segment(collection)}`, { query });
      const page = /** @type {{ records?: unknown } | undefined} */ (jsonIn(answer));
      if (!Array.isArray(page?.records) || answer.headers.has("x-cache-tier")) throw transport.notWeir(answer);
      return new TextDecoder().decode(answer.bytes);
    },

    history: async (collection, id) =>
      /** @type {{ revisions: Revision[] }} */ (await json("GET", historyPath(collection, id))).revisions,
    revision: async (collection, id, revision) => value(historyPath(collection, id), { query: { revision } }),
    rollback: async (collection, id, revision, given = {}) =>
      json("POST", historyPath(collection, id), { ...write(given), json: { revision } }),
    changes: async (collection, query) => json("GET", `/weir/changes/${segment(collection)}`, { query }),

    collections: () => json("GET", "/weir/collections"),
    layers: async (collection) => json("GET", `/weir/layers/${segment(collection)}`),
    getLayer: async (collection, name) => value(`/weir/layers/${pathOf(collection, name)}`),
    putLayer: async (collection, name, content, given = {}) =>
      json("PUT", `/weir/layers/${pathOf(collection, name)}`, putJson(content, given)),
    deleteLayer: async (collection, name, given = {}) =>
      json("DELETE", `/weir/layers/${pathOf(collection, name)}`, write(given)),
    layerHistory: async (collection, name) =>
      /** @type {{ revisions: LayerRevision[] }} */ (await json("GET", layerHistoryPath(collection, name))).revisions,
    layerRevision: async (collection, name, revision) =>
      value(layerHistoryPath(collection, name), { query: { revision } }),
    rollbackLayer: async (collection, name, revision, given = {}) =>
      json("POST", layerHistoryPath(collection, name), { ...write(given), json: { revision } }),

    async startRelease(collection, name, content, { percent, at, guard, ...given } = {}) {
      // Weir would take it for a plain change, and give it to every shop at once.
      if (percent === undefined && !at && !guard) throw invalid("a release needs percent, at or guard");
      const query = { percent, at: at instanceof Date ? at.toISOString() : at, guard: guard || undefined };
      const call = putJson(content, given);
      // A repeat could start a release again that the guard has just taken back.
      const isRepeatable = call.isRepeatable && !guard;
      return json("PUT", `/weir/layers/${pathOf(collection, name)}`, { ...call, query, isRepeatable });
    },
    getRelease: async (collection, name) => value(`/weir/releases/${pathOf(collection, name)}`),
    // At 100 the release ends, so a repeat would be told that there is none.
    setRelease: async (collection, name, percent) =>
      json("PATCH", `/weir/releases/${pathOf(collection, name)}`, { json: { percent }, isRepeatable: percent < 100 }),
    takeBackRelease: async (collection, name) => repeatable("DELETE", `/weir/releases/${pathOf(collection, name)}`),

    getSchema: async (collection) => value(`/weir/schemas/${segment(collection)}`),
    putSchema: async (collection, schema, given = {}) =>
      json("PUT", `/weir/schemas/${segment(collection)}`, putJson(schema, given)),
    deleteSchema: async (collection, given = {}) =>
      json("DELETE", `/weir/schemas/${segment(collection)}`, write(given)),
    preview: async (collection, proposal, query) =>
      json("POST", `/weir/preview/${segment(collection)}`, { ...withText(proposalText(proposal)), query }),

    keys: (query) => json("GET", "/keys", { query }),
    createKey: (key) => json("POST", "/keys", { json: key }),
    updateKey: async (publicKey, fields) => repeatable("PATCH", `/keys/${segment(publicKey)}`, fields),
    revokeKey: async (publicKey) => repeatable("DELETE", `/keys/${segment(publicKey)}`),

    tokens: (query) => json("GET", "/weir/tokens", { query }),
    createToken: (token) => json("POST", "/weir/tokens", { json: token }),
    revokeToken: async (id) => repeatable("DELETE", `/weir/tokens/${segment(id)}`),

    audit: (query) => json("GET", "/weir/audit", { query }),
    shops: (query) => json("GET", "/shops", { query }),
    shop: async (shop) => json("GET", `/weir/shops/${segment(shop)}`),
    fleet: () => json("GET", "/weir/fleet"),
    usage: (query) => json("GET", "/usage", { query }),
    stats: async () => /** @type {{ stats: Stats }} */ (await json("GET", "/cache/stats")).stats,
    explain: (query) => json("GET", "/cache/explain", { query }),
    selftest: (subject = {}) => json("POST", "/weir/selftest", { json: subject, timeoutMs: 60_000 }),
    async health() {
      const answer = await transport.attempt("GET", "/health", {});
      const health = /** @type {Health | undefined} */ (jsonIn(answer));
      if (!Array.isArray(health?.problems)) throw transport.notWeir(answer);
      return health;
    },
  };
}
