// Runs inside each test isolate, before the bundle. It gives the isolate a clock that can be moved,
// and stands between it and every binding: to count, delay and fail calls, and to model what
// Miniflare leaves out (KV's lag, expiry and quotas, D1's quota, one Cache API per location, and the network).
import { subrequest } from "./network.js";

const KV_LAG = 60_000;
const DAY = 86_400_000;
const LONG_TIMER = 1000;
/** Row writes are added to the account's total in steps, to spare most queries a call. */
const ROWS_PER_REPORT = 250;

export const state = {
  offset: 0,
  location: "",
  /** In a replay the clock jumps with every request, which must not trip the deadline of a call under way. */
  isReplay: false,
  /** What a call to D1, an object, a cold KV key or the origin takes. */
  farTrip: 0,
  faults: {},
  counts: {},
  busy: 0,
  logs: [],
  /** If a list, it gets each statement that D1 ran, with its cost. */
  statements: null,
  zones: {},
  /** The day on which the free plan's row writes ran out. */
  d1SpentDay: null,
  /** If set, the size that D1 gives for itself. */
  d1Bytes: null,
};

/** The size of the bundle's Wasm memory, which never shrinks. */
export let wasmBytes = () => 0;
WebAssembly.Instance = new Proxy(WebAssembly.Instance, {
  construct(Instance, [module, imports]) {
    const instance = new Instance(module, imports);
    wasmBytes = () => instance.exports.memory.buffer.byteLength;
    return instance;
  },
});

const RealDate = Date;
globalThis.Date = class extends RealDate {
  constructor(...args) {
    super(...(args.length ? args : [Date.now()]));
  }
  static now() {
    return RealDate.now() + state.offset;
  }
};

export const setClock = (moment) => Object.assign(state, { offset: moment - RealDate.now() });

// A long timer watches the clock, so that moving the clock fires it.
const { setTimeout: realTimeout, setInterval: realInterval } = globalThis;
export const nap = (ms) => new Promise((resolve) => realTimeout(resolve, ms));
globalThis.setTimeout = (callback, ms, ...args) => {
  // As if the Wasm instance had crashed in the middle of a request.
  if (state.faults.instance && state.faults.instance.times-- > 0) throw new WebAssembly.RuntimeError("injected trap");
  if (ms < LONG_TIMER) return realTimeout(callback, ms, ...args);
  const [due, setAt] = [Date.now() + ms, RealDate.now()];
  const timer = realInterval(() => {
    if (Date.now() < due || (state.isReplay && state.busy > 0 && RealDate.now() < setAt + ms)) return;
    clearInterval(timer);
    callback(...args);
  }, 5);
  return timer;
};

// As a CPU-limit kill does, with the microtasks that were pending.
const realMicrotask = globalThis.queueMicrotask;
globalThis.queueMicrotask = (callback) => {
  const isDropped = state.faults.microtask && state.faults.microtask.times-- > 0;
  if (!isDropped) realMicrotask(callback);
};

console.warn = (line) => state.logs.length < 1000 && state.logs.push(String(line));

export function count(name, amount = 1) {
  state.counts[name] = (state.counts[name] ?? 0) + amount;
}

async function tracked(promise) {
  state.busy++;
  try {
    return await promise;
  } finally {
    state.busy--;
  }
}

async function farAway(action) {
  if (!state.farTrip) return action();
  await nap(state.farTrip / 2);
  return action().finally(() => nap(state.farTrip / 2));
}

// A fault is { mode: "fail" | "fail-after" | "hang" | "slow" | "held", match?, times?, message?, ms? }.
// A held call goes on when the faults are replaced.
async function call(name, detail, work, isFar = true) {
  count(name);
  const action = isFar ? () => farAway(work) : work;
  const fault = state.faults[name] ?? state.faults[name.split(".")[0]];
  const applies = fault && detail.includes(fault.match ?? "") && (fault.times === undefined || fault.times-- > 0);
  const error = () => new Error(fault.message ?? `${name}: injected failure`);
  if (!applies) return tracked(action());
  if (fault.mode === "hang") return new Promise(() => {});
  if (fault.mode === "held") {
    count(`${name}.held`);
    while (Object.values(state.faults).includes(fault)) await nap(5);
    return tracked(action());
  }
  if (fault.mode === "slow") return tracked(nap(fault.ms).then(action));
  if (fault.mode === "fail-after") await tracked(action());
  throw error();
}

function kv({ KV, RIG }) {
  // A location keeps what it has read, or that there was nothing, for the reader's `cacheTtl`.
  const cachedAt = new Map();
  return {
    get(key, options) {
      const { type = options, cacheTtl = 60 } = options ?? {};
      const isCached = Date.now() < cachedAt.get(key) + cacheTtl * 1000;
      if (!isCached) cachedAt.set(key, Date.now());
      const asOf = cacheTtl * 1000 > KV_LAG ? cachedAt.get(key) : Date.now();
      const isVisible = (meta) => meta.location === state.location || asOf >= meta.at + KV_LAG;
      const read = async () => {
        let { value, metadata } = await KV.getWithMetadata(key, type);
        if (metadata && !isVisible(metadata))
          ({ value, metadata } = await KV.getWithMetadata(`before ${key}`.slice(0, 512), type));
        return metadata && Date.now() >= metadata.expires ? null : value;
      };
      return call("kv.get", key, read, !isCached);
    },
    put: (key, value, { expirationTtl }) =>
      call("kv.put", key, async () => {
        const at = Date.now();
        const refusal = await (
          await RIG.fetch("http://rig/kv", { method: "POST", body: JSON.stringify({ key, at, expirationTtl }) })
        ).text();
        if (refusal) throw new Error(refusal);
        const before = await KV.getWithMetadata(key, "arrayBuffer");
        if (before.value) await KV.put(`before ${key}`.slice(0, 512), before.value, { metadata: before.metadata });
        await KV.put(key, value, {
          expirationTtl,
          metadata: { at, location: state.location, expires: at + expirationTtl * 1000 },
        });
      }),
  };
}

function d1({ DB, RIG, PLAN }) {
  let unreported = { day: 0, rows: 0 };
  async function spend(day, rows) {
    unreported = { day, rows: rows + (unreported.day === day ? unreported.rows : 0) };
    if (PLAN === "paid" || unreported.rows < ROWS_PER_REPORT) return;
    const body = JSON.stringify(unreported);
    unreported.rows = 0;
    await (await RIG.fetch("http://rig/d1", { method: "POST", body })).text();
  }
  return {
    prepare: (sql) => ({
      bind(...params) {
        const alone = (method) => () =>
          call("d1.batch", sql, () =>
            DB.prepare(sql)
              .bind(...params)
              [method](),
          );
        return Object.defineProperties(
          { sql, params },
          { first: { value: alone("first") }, run: { value: alone("run") } },
        );
      },
    }),
    batch: (statements) =>
      call("d1.batch", statements.map(({ sql }) => sql).join(";"), async () => {
        const day = Math.floor(Date.now() / DAY);
        if (state.d1SpentDay === day)
          throw new Error("D1_ERROR: Your account has exceeded D1's free tier daily row write limit.");
        const results = await DB.batch(statements.map(({ sql, params }) => DB.prepare(sql).bind(...params)));
        for (const [index, { meta, results: rows }] of results.entries()) {
          meta.size_after = state.d1Bytes ?? meta.size_after;
          count("d1.rowsRead", meta.rows_read);
          count("d1.rowsWritten", meta.rows_written);
          state.statements?.push({ ...statements[index], read: meta.rows_read, returned: rows.length });
        }
        await spend(
          day,
          results.reduce((rows, { meta }) => rows + meta.rows_written, 0),
        );
        return results;
      }),
  };
}

function objects(name, namespace) {
  const send = async (id, options, url, init) => {
    const sentAt = RealDate.now();
    const response = await namespace.get(id, options).fetch(url, init);
    const bytes = await response.arrayBuffer();
    const text = new TextDecoder().decode(bytes);
    count("objects.requests");
    count(`objects.near.${options?.locationHint ?? "caller"}`);
    count("objects.ms", RealDate.now() - sentAt);
    count("objects.rowsWritten", Number.parseInt(text, 10) || 0);
    return { ok: response.ok, text: async () => text, arrayBuffer: async () => bytes };
  };
  return {
    idFromName: (id) => namespace.idFromName(id),
    get: (id, options) => ({
      fetch(url, init) {
        const message = typeof init.body === "string" ? init.body : new TextDecoder().decode(init.body).split("\n")[0];
        return call(`${name}.${/\w+/.exec(message)[0]}`, message, () => send(id, options, url, init));
      },
    }),
  };
}

const methods = (prefix, target, names) =>
  Object.fromEntries(
    names.map((name) => [
      name,
      (...args) => call(`${prefix}.${name}`, "", () => target[name](...args), prefix !== "edge"),
    ]),
  );

const realOpen = caches.open.bind(caches);
Object.getPrototypeOf(caches).open = async (name) => {
  const isInert = state.faults.edge?.mode === "inert";
  if (isInert) return { match: async () => undefined, put: async () => {}, delete: async () => false };
  return methods("edge", await realOpen(`${name}-${state.location}`), ["match", "put", "delete"]);
};

const realFetch = globalThis.fetch;
globalThis.fetch = (...args) => tracked(farAway(() => subrequest(new Request(...args), realFetch, state.zones)));
const realRead = ReadableStreamBYOBReader.prototype.read;
ReadableStreamBYOBReader.prototype.read = function (...args) {
  return tracked(realRead.apply(this, args));
};

export function wrap(env) {
  const { RIG, LOCATION, KV, DB, GATE, METER, BLOBS, ...vars } = env;
  state.location = LOCATION;
  for (const [name, binding] of Object.entries(vars).filter(([, value]) => value?.connectionString)) {
    const { user, password, database } = binding;
    vars[name] = { user, password, database, connect: () => count("postgres.connect") ?? binding.connect() };
  }
  return {
    ...vars,
    ...(KV && { KV: kv(env) }),
    ...(DB && { DB: d1(env) }),
    ...(GATE && { GATE: objects("gate", GATE) }),
    ...(METER && { METER: objects("meter", METER) }),
    ...(BLOBS && { BLOBS: methods("r2", BLOBS, ["get", "head", "put", "delete", "createMultipartUpload"]) }),
  };
}
