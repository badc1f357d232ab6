// The storefront script as a tag. `npm run generate` bundles this file into web/client.js.
import { start } from "./client.js";
import { serveLateListeners } from "./late-listeners.js";

const { src, dataset } = /** @type {HTMLScriptElement} */ (document.currentScript);
const { url, shop, key, version, maxAge, checkIp } = dataset;

const { weir, repeatFor } = start({
  url: url || new URL(".", src || location.href),
  shop,
  key,
  version,
  maxAge: maxAge === undefined ? undefined : Number(maxAge),
  checkIp: checkIp !== undefined && checkIp !== "false",
});
window.weir = weir;

if (maxAge !== undefined && document.readyState !== "complete") {
  serveLateListeners(repeatFor);
  // The heartbeat waits for deferred and async scripts, which may be the ones that apply the config.
  weir.track(new Promise((resolve) => addEventListener("load", resolve)));
}
