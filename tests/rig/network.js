// What Cloudflare does to a Worker's requests, in and out, and local workerd does not. Only `localhost` is ever dialled.
const WORKERS_ADDRESS = "2a06:98c0:3600::103";
const CACHED_BY_DEFAULT = /\.(css|js|png|jpe?g|gif|webp|svg|ico|woff2?|pdf)$/;
const ZONE_TTL = 2 * 3_600_000;
const BOT_COOKIES = ["__cf_bm=bot; path=/; HttpOnly; Secure; SameSite=None", "_cfuvid=visitor; path=/; HttpOnly"];

const errorPage = ({ method }, status, code) =>
  new Response(method === "HEAD" ? null : `error code: ${code}`, {
    status,
    headers: { "content-type": "text/plain; charset=UTF-8" },
  });

function changed(response, change) {
  const copy = new Response(response.body, response);
  change(copy.headers);
  return copy;
}

function zoneCache() {
  const held = new Map();
  return async (request, next) => {
    const copy = held.get(request.url);
    if (copy && Date.now() < copy.at + ZONE_TTL) {
      return changed(new Response(copy.body, { headers: copy.headers }), (headers) => {
        headers.set("cf-cache-status", "HIT");
        headers.set("age", Math.floor((Date.now() - copy.at) / 1000));
      });
    }
    const response = await next();
    const isOwn = response.headers.has("set-cookie") || /private|no-/.test(response.headers.get("cache-control"));
    if (response.status !== 200 || isOwn) return response;
    held.set(request.url, {
      at: Date.now(),
      headers: [...response.headers],
      body: await response.clone().arrayBuffer(),
    });
    return changed(response, (headers) => headers.set("cf-cache-status", "MISS"));
  };
}

/** The address in 240.0.0.0/4 that stands for an IPv6 one. Cloudflare's is a hash too. */
export function pseudoIpv4(address) {
  const hash = [...address].reduce((sum, letter) => (sum * 31 + letter.charCodeAt(0)) % 2 ** 28, 7);
  return [240 + (hash >> 24), (hash >> 16) & 255, (hash >> 8) & 255, hash & 255].join(".");
}

/**
 * A visitor's request as the Worker gets it. `zones.pseudoIpv4` is that setting's value, `add_header` or
 * `overwrite_header`. Where Cloudflare sets neither header, the visitor's own are left as they are.
 */
export function arriving(request, zones) {
  const address = zones.pseudoIpv4 && request.headers.get("cf-connecting-ip");
  if (!address?.includes(":")) return request;
  const headers = new Headers(request.headers);
  if (zones.pseudoIpv4 === "add_header") headers.set("cf-pseudo-ipv4", pseudoIpv4(address));
  else {
    for (const name of ["cf-connecting-ip", "x-forwarded-for"]) headers.set(name, pseudoIpv4(address));
    headers.set("cf-connecting-ipv6", address);
  }
  return new Request(request, { headers });
}

const [ownZone, otherZone] = [zoneCache(), zoneCache()];

/**
 * The Worker's own zone caches assets, or with `zones.own`, everything. With `zones.other`, the origin is
 * behind a zone that caches everything, which no option of the fetch skips.
 */
export async function subrequest(request, send, zones) {
  const { hostname, pathname } = new URL(request.url);
  if (hostname.endsWith(".workers.dev")) return errorPage(request, 404, 1042);
  if (/^[\d.]+$|^\[/.test(hostname)) return errorPage(request, 403, 1003);
  if (hostname !== "localhost") return errorPage(request, 530, 1016);

  request.headers.delete("cf-ipcountry");
  request.headers.set("cf-connecting-ip", request.headers.get("x-real-ip") ?? WORKERS_ADDRESS);
  const isPlainGet = request.method === "GET" && !request.headers.has("range") && !request.headers.has("upgrade");
  const skipsOwnZone = request.cache === "no-store" || request.cf?.cacheTtl < 0;
  const fromOrigin = () => send(request);
  const pastOwnZone = isPlainGet && zones.other ? () => otherZone(request, fromOrigin) : fromOrigin;
  const usesOwnZone = isPlainGet && !skipsOwnZone && (zones.own || CACHED_BY_DEFAULT.test(pathname));
  const response = await (usesOwnZone ? ownZone(request, pastOwnZone) : pastOwnZone());
  if (response.status === 101 || response.status > 599) return response;
  return changed(response, (headers) => {
    headers.delete("cache-tag");
    if (!headers.has("cf-cache-status")) headers.set("cf-cache-status", "DYNAMIC");
    for (const cookie of BOT_COOKIES) headers.append("set-cookie", cookie);
  });
}
