// The test isolates' entry: the release bundle behind platform.js, and a path to steer the latter.
import "./platform.js";
import weir from "./bundle/entry.js";
import { arriving } from "./network.js";
import { count, nap, setClock, state, wasmBytes, wrap } from "./platform.js";

export * from "./bundle/entry.js";

let wrapped;

async function steer({ set, settle, cron, take }, ctx) {
  Object.assign(state, set);
  if (cron) await weir.scheduled({}, wrapped, ctx);
  for (let quiet = 0, waited = 0; settle && quiet < 2 && waited < settle; waited++) {
    await nap(1);
    quiet = state.busy === 0 ? quiet + 1 : 0;
  }
  const { counts, logs, statements } = state;
  const answer = Response.json({ counts, logs, statements, wasmBytes: wasmBytes() });
  if (take) Object.assign(state, { counts: {}, statements: null });
  return answer;
}

export default {
  fetch(request, env, ctx) {
    wrapped ??= wrap(env);
    if (request.url.endsWith("/__rig")) return request.json().then((order) => steer(order, ctx));
    if (request.headers.has("rig-clock")) setClock(Math.max(Date.now(), Number(request.headers.get("rig-clock"))));
    count("requests");
    return weir.fetch(arriving(request, state.zones), wrapped, ctx);
  },
};
