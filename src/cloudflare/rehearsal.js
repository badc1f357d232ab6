// Has V8 compile the Worker while it starts. `rehearse` in Rust plays the logic. Here a few events cross the border
// with JavaScript too, to dummies: the glue finds the platform under this file's `platform`, so no global is touched.
import * as wasm from "./index.js";

/** The events need nothing but microtasks, and under half as many turns as this. */
const TURNS = 1500;
const PAGE = new TextEncoder().encode('"page"');

/** @type {object} */
export let platform = globalThis;

/** No real `Request` or `Response` can have a body before the first event. */
class Message {
  /** @param {unknown} content @param {object} [fields] */
  constructor(content, fields) {
    this.bytes =
      typeof content === "string"
        ? new TextEncoder().encode(content)
        : (content instanceof Uint8Array ? content : PAGE).slice();
    const headers = new Headers({ "content-type": "text/html" });
    Object.assign(this, { url: "https://site.example/0", method: "POST", ok: true, status: 200, headers }, fields);
  }
  get body() {
    const bytes = this.bytes.slice();
    const start = (/** @type {ReadableByteStreamController} */ queue) => [queue.enqueue(bytes), queue.close()];
    return new ReadableStream(/** @type {object} */ ({ type: "bytes", start }));
  }
  arrayBuffer = async () => this.bytes.buffer;
  text = async () => new TextDecoder().decode(this.bytes);
}

/** @param {string} url @param {string} body */
const post = (url, body) => /** @type {Request} */ (/** @type {unknown} */ (new Message(body, { url })));
const nothing = () => {};
const dummies = {
  Response: Message,
  IdentityTransformStream: class {
    readable = new Message(PAGE).body;
    writable = new WritableStream();
  },
  fetch: async () => new Message(PAGE),
  caches: { open: async () => ({ match: async () => new Message(PAGE), put: async () => {} }) },
  setTimeout: nothing,
  clearTimeout: nothing,
  Date: { now: () => 1e12 },
  crypto: { getRandomValues: nothing },
  console: { warn: nothing },
};

function play() {
  const cursor = (/** @type {string} */ sql) => ({
    raw: () => (sql.includes("FROM reserve") ? [[1, new ArrayBuffer(1)]] : []).values(),
    rowsWritten: 0,
  });
  const namespace = (/** @type {typeof wasm.Gate} */ Class) => ({
    idFromName: nothing,
    get: () => ({
      fetch: (/** @type {string} */ url, /** @type {{ body: string }} */ { body }) =>
        new Class({ storage: { sql: { exec: cursor } } }, env).fetch(post(url, body)),
    }),
  });
  const rows = { results: [{ head: 0, floor: 0, tag: "-" }], meta: {} };
  /** @type {object} */
  const env = {
    PAGE_ORIGIN_URL: "https://origin.example",
    CONFIG_ORIGIN_URL: "https://origin.example/{shop}",
    MIN_VISITS_TO_CACHE: 1,
    KV: { get: async () => PAGE.buffer, put: async () => {} },
    DB: { prepare: () => ({ bind: nothing }), batch: async (/** @type {[]} */ all) => all.map(() => rows) },
    GATE: namespace(wasm.Gate),
    METER: namespace(wasm.Meter),
  };
  const context = { waitUntil: nothing };
  const heartbeat = post("https://site.example/api/heartbeat", '{"shop":"b.example"}');
  const reads = ["/page", "/api/config?shop=a.example"].map(
    (path) => new Request(`https://site.example${path}`, { headers: { accept: "*/*" } }),
  );
  wasm.pulse();
  for (const request of reads) wasm.repeat(request.url, 0, request);
  return [
    ...[...reads, heartbeat].map((request) => wasm.fetch(request, env, context)),
    wasm.scheduled({}, env, context),
  ];
}

/** The caller then replaces the instance, and only the compiled code is left. */
export async function rehearse() {
  platform = dummies;
  try {
    wasm.rehearse_logic();
    // The second time, the page is a hit.
    for (let round = 0; round < 2; round++) {
      let fault = "they did not end";
      Promise.all(play()).then(
        (answers) => (fault = answers.map((answer) => (answer && answer.status !== 200 ? answer.status : "")).join("")),
        (error) => (fault = String(error)),
      );
      for (let turn = 0; turn < TURNS; turn++) await undefined;
      if (fault) throw new Error(`its events failed: ${fault}`);
    }
  } finally {
    platform = globalThis;
  }
}
