// Feeds the bundle distinct URLs and shops from inside its isolate. The Gate is real. KV and D1 are
// answered as empty, since their local simulators would take hours over a million calls.
import "./memory.js";
import weir from "./bundle/entry.js";
import { wasm } from "./memory.js";

export { Gate, Meter } from "./bundle/entry.js";

const EMPTY_STORES = {
  KV: { get: async () => null },
  DB: {
    prepare: (/** @type {string} */ sql) => ({ bind: () => sql }),
    batch: async (/** @type {string[]} */ statements) =>
      statements.map((sql) => ({ meta: {}, results: sql.startsWith("SELECT head") ? [{ head: 0, floor: 0 }] : [] })),
  },
};

/** @type {object | undefined} */
let bindings;

export default {
  /** @param {Request} request @param {object} env @param {{ waitUntil(work: Promise<unknown>): void }} ctx */
  async fetch(request, env, ctx) {
    bindings ??= { ...env, ...EMPTY_STORES };
    const { searchParams } = new URL(request.url);
    let next = Number(searchParams.get("from"));
    const end = next + Number(searchParams.get("count"));
    const visitor = async () => {
      while (next < end) {
        const index = next++;
        const path = index % 2 ? `/page/${index}` : `/api/config?shop=shop-${index}.test`;
        // Each from its own address, or the flood guard would turn most of them away unread.
        const headers = { "cf-connecting-ip": `11.${(index >> 16) & 255}.${(index >> 8) & 255}.${index & 255}` };
        await (await weir.fetch(new Request(`https://shop.test${path}`, { headers }), bindings, ctx)).arrayBuffer();
      }
    };
    await Promise.all(Array.from({ length: 16 }, visitor));
    return new Response(String(wasm.bytes()));
  },
};
