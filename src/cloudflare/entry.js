// Copied beside worker-build's output. That module's own entry builds a class instance and three
// proxies for each request, which costs more than a memory hit, so it is used only to recover from a panic.
import Weir from "./index.js";

export { Gate, Meter } from "./index.js";

const { fetch, repeat } = Weir.prototype;
const instance = globalThis.__worker_init_state;

/** @type {import("./index.js").Handlers} */
export default {
  fetch(request, env, ctx) {
    if (instance.criticalError) return new Weir(ctx, env).fetch(request);
    return repeat(request.url, Date.now(), request) ?? fetch.call({ env, ctx }, request);
  },
  scheduled: (event, env, ctx) => new Weir(ctx, env).scheduled(event),
};
