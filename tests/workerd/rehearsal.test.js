// What the Worker runs while it starts, so that an isolate's first request has little left to compile.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { bundle, root } from "../rig/bundle.js";
import { FIRST_EVENTS, startCold } from "../rig/cold.js";
import { send, until } from "../rig/http.js";
import { startOrigin } from "../rig/origin.js";
import { startPlain } from "../rig/plain.js";

// V8 then prints a line for each function that it compiles.
process.env.MINIFLARE_WORKERD_V8_FLAGS = "--trace-wasm-compilation-times";
/** Without the rehearsal, the least of these events compiles over 100 KB. */
const MOST_BYTES = 8000;

const script = (name, contents) => ({ type: "ESModule", path: `${root}/${name}`, contents });

for (const name of Object.keys(FIRST_EVENTS)) {
  test(`${name}, as an isolate's first event, finds its code compiled`, async (t) => {
    const origin = await startOrigin();
    t.after(() => origin.close());
    let printed = "";
    const handleStructuredLogs = ({ message }) => {
      printed += `${message}\n`;
    };
    const cold = await startCold(origin, name, 1, { handleStructuredLogs });
    t.after(cold.stop);
    const compiled = () =>
      [...printed.matchAll(/using Liftoff.*?bodysize (\d+)/g)].reduce((sum, [, size]) => sum + Number(size), 0);
    const settled = async () => {
      for (let length = -1; length !== printed.length; await sleep(200)) length = printed.length;
      return compiled();
    };
    const before = await settled();
    assert.ok(before > 500_000, "the start has printed what it compiled");
    await cold.event(0);
    const more = (await settled()) - before;
    assert.ok(more < MOST_BYTES, `it compiled ${more} bytes`);
  });
}

test("the rehearsal touches nothing of the platform's, and leaves no value, count or clock behind", async (t) => {
  const spy = `export const touched = [];
    const watched = [[globalThis, ["fetch", "setTimeout"]], [Date, ["now"]], [caches, ["open"]], [crypto, ["getRandomValues"]], [console, ["warn", "error", "log"]]];
    for (const [owner, names] of watched)
      for (const name of names) {
        const real = owner[name].bind(owner);
        owner[name] = (...all) => (touched.push(name + all), real(...all));
      }`;
  const main = `import { touched } from "./spy.js";
    import weir from "./entry.js";
    export * from "./entry.js";
    const atStart = [...touched];
    export default { fetch: (request, ...rest) => request.url.endsWith("/__spy") ? Response.json(atStart) : weir.fetch(request, ...rest) };`;
  const origin = await startOrigin();
  t.after(() => origin.close());
  origin.on("/page", { body: "the real page" });
  const vars = { PAGE_ORIGIN_URL: origin.url, ADMIN_TOKEN: "own" };
  const { port, stop } = await startPlain(vars, {
    modules: [script("main.js", main), script("spy.js", spy), ...bundle()],
  });
  t.after(stop);
  assert.deepEqual((await send(port, "/__spy")).json, []);

  const page = await send(port, "/page", { headers: { host: "site.example" } });
  assert.deepEqual([page.cache, page.headers["x-visit-count"], page.text], ["MISS-NOT-HOT", "1", "the real page"]);
  const stats = async (token) => send(port, "/api/cache/stats", { headers: { authorization: `Bearer ${token}` } });
  assert.equal((await stats("token")).status, 401);
  const { today, hottestPages } = (await stats("own")).json.stats;
  assert.deepEqual(
    [today.tiers, today.from, hottestPages.length],
    [{ origin: 1 }, new Date().toISOString().slice(0, 10), 1],
  );
  assert.equal((await send(port, "/api/config?shop=known.example")).status, 404);
});

test("if the rehearsal fails, Weir says so and starts all the same", async (t) => {
  const sabotage = `globalThis.Request = new Proxy(Request, { construct() { throw new Error("injected"); } });`;
  const main = `import "./sabotage.js"; export * from "./entry.js"; export { default } from "./entry.js";`;
  const logs = [];
  const modules = [script("main.js", main), script("sabotage.js", sabotage), ...bundle()];
  const { port, stop } = await startPlain({}, { modules, handleStructuredLogs: ({ message }) => logs.push(message) });
  t.after(stop);
  assert.equal((await send(port, "/api/config?shop=a.test")).json.code, "not-found");
  await until(() => logs.some((line) => line.includes('"event":"rehearsal-failed","detail":"Error: injected"')));
});
