// Loaded before the bundle, to get hold of its Wasm memory and to answer its fetches on the spot.
export const wasm = { bytes: () => 0 };

WebAssembly.Instance = new Proxy(WebAssembly.Instance, {
  construct(Instance, [module, imports]) {
    const instance = new Instance(module, imports);
    wasm.bytes = () => /** @type {WebAssembly.Memory} */ (instance.exports.memory).buffer.byteLength;
    return instance;
  },
});

// Sizes differ, so that the allocator has the chance to fragment.
globalThis.fetch = async (url) =>
  String(url).includes("/config/")
    ? new Response(null, { status: 404 })
    : new Response("x".repeat(1000 + Math.floor(Math.random() * 30_000)), { headers: { "content-type": "text/html" } });
Object.getPrototypeOf(caches).open = async () => ({ match: async () => undefined, put: async () => {} });
