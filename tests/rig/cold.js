// An isolate that has handled nothing, beside stores that have been used, and the events that it may meet first.
import { randomUUID } from "node:crypto";
import { convertV4MiniflareOptions, Miniflare } from "miniflare";
import { bindingsOf, bundle, compatibilityDate, migrate, root } from "./bundle.js";
import { send } from "./http.js";

const BROWSER = {
  host: "shop.test",
  accept: "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
  "accept-encoding": "gzip, br",
  "accept-language": "en-GB,en;q=0.9",
  "user-agent": "Mozilla/5.0",
  "cf-connecting-ip": "198.51.100.7",
  "sec-fetch-dest": "document",
  cookie: "_ga=GA1.1.7",
};
const SCRIPT = { host: "shop.test", accept: "*/*", origin: "https://store.test", "cf-connecting-ip": "198.51.100.7" };
const CONFIG = {
  banner: { text: "Fern", shown: true },
  rules: Array.from({ length: 25 }, (_, id) => ({ id, selector: `.product-${id} img`, weight: 0.5 })),
};

async function expect(tier, answer) {
  const response = await answer;
  if (response.status !== 200 || (tier && !tier.includes(response.tier)))
    throw new Error(`expected ${tier}, got ${response.status} ${response.cache} ${response.tier}`);
}

const page = (port, id, tier) => expect(tier, send(port, `/page/${id}`, { headers: BROWSER }));
const config = (port, id, tier) => expect(tier, send(port, `/api/config?shop=s${id}.test`, { headers: SCRIPT }));
const heartbeat = (port, id) =>
  expect(
    null,
    send(port, "/api/heartbeat", { method: "POST", headers: SCRIPT, json: { shop: `s${id}.test`, version: "1" } }),
  );
const visits = (round) => [{ page: round, label: `shop.test/${round}`, count: 1, client: 0 }];
const usage = (round) => [
  {
    day: Math.floor(Date.now() / 864e5),
    shop: `s${round}.test`,
    key: "",
    requests: 1,
    refused: 0,
    bytes: 9,
    last_at: 1,
  },
];

/** By name: what the used isolate does `before`, and the `event` itself. With `hostsObjects`, the objects are in the cold one. */
export const FIRST_EVENTS = {
  "A page's miss": { event: ({ cold }, round) => page(cold, round, "origin") },
  "A page's hit": {
    before: ({ used }, round) => page(used, round),
    event: ({ cold }, round) => page(cold, round, "edge"),
  },
  "A page's hit in the reserve": {
    vars: { KV_DAILY_WRITES: 0 },
    isFar: true,
    before: ({ used }, round) => page(used, round),
    event: ({ cold }, round) => page(cold, round, "reserve"),
  },
  "A config's miss": { event: ({ cold }, round) => config(cold, round, "origin") },
  "A config's hit": {
    before: ({ used }, round) => config(used, round),
    event: ({ cold }, round) => config(cold, round, ["kv", "d1"]),
  },
  "A heartbeat": {
    before: ({ used }, round) => config(used, round),
    event: ({ cold }, round) => heartbeat(cold, round),
  },
  Cron: { event: ({ cold }) => send(cold, "/__cron") },
  "The Gate's call": {
    hostsObjects: true,
    event: ({ call }, round) =>
      call("GATE", "0", { Count: { owner: "shop.test", visits: visits(round), wants_digest: true, heard_up_to: 0 } }),
  },
  "The Meter's call": {
    hostsObjects: true,
    event: ({ call }, round) =>
      call("METER", "usage", {
        Report: { reporter: randomUUID(), number: 1, tally: { lines: usage(round), stats: [] } },
      }),
  },
};

/** V8 shares compiled code between isolates whose Wasm has the same bytes, so the used one's gets an empty section more. */
const unshared = (modules) =>
  modules.map((module) =>
    module.type === "CompiledWasm"
      ? { ...module, contents: Buffer.concat([module.contents, Buffer.from([0, 2, 1, 120])]) }
      : module,
  );

const script = (name, contents) => ({ type: "ESModule", path: `${root}/${name}`, contents });
/** Miniflare's own way to start cron, or to call an object, goes through a proxy that costs more than either. */
const WITH_CRON = `import weir from "./entry.js";
  import { __wbg_reset_state as reset } from "./index.js";
  export * from "./entry.js";
  export default { fetch: (request, env, ctx) =>
    request.url.endsWith("/__reset") ? (reset(), new Response()) :
    request.url.endsWith("/__cron") ? weir.scheduled({}, env, ctx).then(() => new Response()) : weir.fetch(request, env, ctx) };`;
const CALLER = `export default { async fetch(request, env) {
    const [, binding, name] = new URL(request.url).pathname.split("/");
    return env[binding].getByName(name).fetch("https://weir.invalid/" + name, { method: "POST", body: await request.text() });
  } };`;

export async function startCold(origin, name, rounds, { build = process.env.WEIR_BUILD ?? "build", ...shared } = {}) {
  const { vars, hostsObjects, isFar, before, event } = FIRST_EVENTS[name];
  const headers = {
    "cache-control": "public, max-age=3600",
    etag: '"1"',
    "last-modified": new Date(1e12).toUTCString(),
  };
  for (const id of ["a", "b", "c", ...Array(rounds).keys()]) {
    origin.on(`/page/${id}`, { headers, body: `<p>fern ${id}</p>\n`.repeat(700) });
    origin.configs.set(`s${id}.test`, CONFIG);
  }
  const bindings = {
    CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`,
    PAGE_ORIGIN_URL: origin.url,
    MIN_VISITS_TO_CACHE: 1,
    ...vars,
  };
  const worker = (name, modules, host) => ({
    name,
    compatibilityDate,
    modulesRoot: root,
    modules,
    bindings,
    ...bindingsOf(name, host),
    unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }],
  });
  const [modules, host] = [[script("cron.js", WITH_CRON), ...bundle("", build)], hostsObjects ? "weir" : "used"];
  const workers = [
    worker("weir", modules, host),
    { ...worker("used", unshared(modules), "used"), ...(isFar && { cacheAPI: false }) },
    worker("caller", [script("caller.js", CALLER)], host),
  ];
  const options = { cf: false, host: "127.0.0.1", handleStructuredLogs: () => {}, ...shared, workers };
  const miniflare = new Miniflare(convertV4MiniflareOptions(options));
  await migrate(await miniflare.getD1Database("DB"));
  const [cold, used, caller] = await Promise.all(
    workers.map(async ({ name }) => Number((await miniflare.unsafeGetDirectURL(name)).port)),
  );
  const call = (binding, object, json) => expect(null, send(caller, `/${binding}/${object}`, { method: "POST", json }));
  const ports = { cold, used, call };
  for (const id of ["a", "b", "c"]) await Promise.all([page(used, id), config(used, id)]);
  // This waits for the used isolate's first report, and so starts the Meter.
  await send(used, "/__cron");
  await send(caller, "/");
  for (let round = 0; round < rounds; round++) await before?.(ports, round);
  return {
    forget: () => send(cold, "/__reset"),
    event: (round) => event(ports, round),
    stop: () => miniflare.dispose(),
  };
}
