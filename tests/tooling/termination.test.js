// Local workerd has no CPU limit. Node's `vm` ends a script the same way, with V8 unwinding nothing.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { registerHooks } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { runInNewContext } from "node:vm";
import { root } from "../rig/bundle.js";

const asModule = (source) => ({ url: `data:text/javascript,${encodeURIComponent(source)}`, shortCircuit: true });

async function loadBundle() {
  globalThis.compiledWeir = new WebAssembly.Module(readFileSync(join(root, "build/index_bg.wasm")));
  registerHooks({
    resolve(specifier, context, next) {
      return specifier.endsWith(".wasm")
        ? asModule("export default globalThis.compiledWeir;")
        : next(specifier, context);
    },
  });
  return (await import(pathToFileURL(join(root, "build/entry.js")))).default;
}

test("an instance that was cut off in the middle of a request answers no other", async (t) => {
  t.mock.method(console, "log", () => {});
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const weir = await loadBundle();
  const spin = () => {
    for (;;);
  };
  const env = { DB: { prepare: spin } };
  const ask = (path) => weir.fetch(new Request(`http://shop.test/api/${path}`), env, { waitUntil() {} });
  const answeringInstance = async () => {
    assert.equal((await ask("client.js")).status, 200);
    return globalThis.__worker_init_state.instanceId;
  };
  const first = await answeringInstance();
  assert.equal(await answeringInstance(), first);
  assert.throws(() => runInNewContext("ask('health')", { ask }, { timeout: 500 }), /timed out/);
  assert.notEqual(await answeringInstance(), first);
});
