// The release bundle alone on one isolate, with nothing between it and workerd.
import { convertV4MiniflareOptions, Miniflare } from "miniflare";
import { bindingsOf, bundle, compatibilityDate, migrate, root } from "./bundle.js";

export async function startPlain(
  bindings,
  { modules = bundle(), prepare = migrate, objectsApart = false, ...shared } = {},
) {
  const isWeir = modules.some(({ type }) => type === "CompiledWasm");
  const worker = {
    name: "weir",
    compatibilityDate,
    modulesRoot: root,
    modules,
    bindings,
    ...bindingsOf("weir"),
    ...(!isWeir && { durableObjects: {} }),
    unsafeDirectSockets: [{ host: "127.0.0.1", port: 0 }],
  };
  const workers = objectsApart
    ? [
        { ...worker, ...bindingsOf("weir", "objects") },
        { ...worker, name: "objects", ...bindingsOf("objects") },
      ]
    : [worker];
  const options = { cf: false, host: "127.0.0.1", handleStructuredLogs: () => {}, ...shared, workers };
  const miniflare = new Miniflare(convertV4MiniflareOptions(options));
  await prepare(await miniflare.getD1Database("DB"));
  return {
    miniflare,
    port: Number((await miniflare.unsafeGetDirectURL("weir")).port),
    stop: () => miniflare.dispose(),
  };
}
