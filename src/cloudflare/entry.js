// Copied beside worker-build's output. It calls the handlers directly: that module's own entry
// builds a class instance and three proxies for each request, which costs more than a memory hit.
import Weir from "./index.js";

export { Gate, Meter } from "./index.js";

const { fetch, repeat, scheduled } = Weir.prototype;

/** @type {import("./index.js").Handlers} */
export default {
  fetch: (request, env, ctx) => repeat(request.url, Date.now(), request) ?? fetch.call({ env, ctx }, request),
  scheduled: (event, env, ctx) => scheduled.call({ env, ctx }, event),
};
