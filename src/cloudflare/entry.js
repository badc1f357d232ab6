// The Worker's main module. It hands events to the Wasm instance, and replaces one that has died.
import * as wasm from "./index.js";

/** A panic sets `criticalError`, and each new instance raises `instanceId`. */
const instance = wasm.__worker_init_state();

// A panic's own frames would fill the usual ten.
Error.stackTraceLimit = 100;

// Only the compiled code outlives the rehearsal's instance. If it fails, first requests are merely slower.
try {
  await wasm.rehearse();
} catch (error) {
  console.warn(JSON.stringify({ level: "warn", event: "rehearsal-failed", detail: String(error) }));
}
wasm.__wbg_reset_state();
instance.criticalError = false;

/**
 * A CPU-limit kill drops the microtask that runs Rust's tasks, and no other is ever queued. This says
 * whether a new task still runs, and if not, marks the instance to be replaced.
 */
async function isAlive() {
  const { instanceId } = instance;
  try {
    const before = instance.criticalError ? undefined : wasm.pulse();
    // Microtasks run in order, so a queue that works has run by the next line.
    await undefined;
    if (instance.instanceId !== instanceId) return false;
    if (before !== undefined && wasm.pulse() !== before) return true;
  } catch {}
  instance.criticalError = true;
  return false;
}

function replaceIfMarked() {
  if (!instance.criticalError) return;
  console.log("Reinitializing Wasm application");
  wasm.__wbg_reset_state();
  instance.criticalError = false;
}

/** @param {typeof wasm.Gate} Inner */
const revivable = (Inner) =>
  class {
    /** @param {unknown} state @param {unknown} env */
    constructor(state, env) {
      this.create = () => new Inner(state, env);
    }

    /** @param {Request} request */
    async fetch(request) {
      await isAlive();
      replaceIfMarked();
      if (!this.object || this.instanceId !== instance.instanceId) {
        this.object = this.create();
        this.instanceId = instance.instanceId;
      }
      return this.object.fetch(request);
    }
  };

export class Gate extends revivable(wasm.Gate) {}
export class Meter extends revivable(wasm.Meter) {}

/** @type {import("./index.js").Handlers} */
export default {
  fetch(request, env, ctx) {
    const repeated = !instance.criticalError && wasm.repeat(request.url, Date.now(), request);
    if (repeated) return repeated;
    const afresh = () => {
      replaceIfMarked();
      return wasm.fetch(request, env, ctx);
    };
    // A read can be started again, so it need not wait for the check, and a memory hit makes none.
    if (repeated === false || (request.method !== "GET" && request.method !== "HEAD")) return isAlive().then(afresh);
    const answer = wasm.fetch(request, env, ctx);
    return answer instanceof Promise ? isAlive().then((alive) => (alive ? answer : afresh())) : answer;
  },
  async scheduled(event, env, ctx) {
    await isAlive();
    replaceIfMarked();
    return wasm.scheduled(event, env, ctx);
  },
};
