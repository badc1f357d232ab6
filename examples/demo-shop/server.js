// A small shop to try Weir against: a storefront with a few pages, and a backend with configs.
import { createServer } from "node:http";
import { FLEET } from "./fleet.js";

/** @type {Record<string, string>} */
export const PRODUCTS = {
  fern: "Boston fern",
  moss: "Cushion moss",
  ivy: "English ivy",
  palm: "Parlour palm",
  aloe: "Aloe vera",
};

/** @type {Record<string, object>} */
export const CONFIGS = {
  "fern.myshopify.com": {
    protections: { rightClick: true, copy: true },
    botDetection: { enabled: true },
    ipBlocking: { blockedCidrs: ["203.0.113.0/24"] },
  },
  "moss.myshopify.com": { protections: { rightClick: false, copy: true } },
  "ivy.myshopify.com": { protections: { rightClick: true, copy: false } },
};

/** @param {string} title @param {string} content */
const page = (title, content) => `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>${title}</title>
<body style="font-family: system-ui; max-width: 36rem; margin: 3rem auto">
<h1>${title}</h1>${content}
<p><a href="/">Home</a> · <a href="/cart">Cart</a></p>
<p><small>Rendered by the origin at ${new Date().toISOString()}</small></p>
<p><small id="config"></small></p>
<script>
  function apply({ detail: { config, source, access } }) {
    document.getElementById("config").textContent = JSON.stringify({ source, access, config });
  }
  addEventListener("weir:config", apply);
  addEventListener("weir:update", apply);
</script>
<script async src="/api/client.js" data-shop="fern.myshopify.com" data-version="1.2.0" data-max-age="10" data-check-ip></script>
`;

/** @param {string} path @returns {[status: number, headers: Record<string, string>, body: string]} */
function answer(path) {
  const [, section, name = ""] = path.split("/");
  if (section === "configs" && Object.hasOwn(CONFIGS, name))
    return [200, { "content-type": "application/json" }, JSON.stringify(CONFIGS[name])];
  const plan = section === "configs" && FLEET.get(name);
  if (plan) {
    const own = { enabled: true, ...(plan === "pro" && { watermark: { text: name } }) };
    return [200, { "content-type": "application/json", "x-cache-layers": plan }, JSON.stringify(own)];
  }
  if (section === "products" && Object.hasOwn(PRODUCTS, name)) {
    return [
      200,
      { "cache-groups": `"products", "product-${name}"` },
      page(PRODUCTS[name] ?? "", "<p>Likes shade. Water weekly.</p>"),
    ];
  }
  if (path === "/cart")
    return [
      200,
      { "cache-control": "private" },
      page("Your cart", "<p>This page is yours alone, and is never cached.</p>"),
    ];
  const links = Object.entries(PRODUCTS).map(([id, title]) => `<li><a href="/products/${id}">${title}</a></li>`);
  return path === "/"
    ? [200, { "cache-groups": '"products"' }, page("Demo shop", `<ul>${links.join("")}</ul>`)]
    : [404, {}, page("Not found", "")];
}

export function createDemoShop() {
  return createServer((request, response) => {
    const [status, headers, body] = answer(request.url?.split("?")[0] ?? "/");
    response.writeHead(status, { "content-type": "text/html; charset=utf-8", ...headers }).end(body);
  });
}
