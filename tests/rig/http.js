// A plain HTTP client. Unlike fetch, it sends any header and path as given, and decodes nothing.
import { Agent, request } from "node:http";

const agent = new Agent({ keepAlive: true, timeout: 4000 });

export function open(port, path, { method = "GET", headers = {}, body, json, signal } = {}) {
  return new Promise((resolve, reject) => {
    const payload = json === undefined ? body : JSON.stringify(json);
    const isStream = typeof payload?.pipe === "function";
    const length = payload === undefined || isStream ? {} : { "content-length": Buffer.byteLength(payload) };
    const outgoing = request(
      { host: "127.0.0.1", port, path, method, headers: { ...length, ...headers }, agent, signal },
      resolve,
    );
    outgoing.on("error", reject);
    if (isStream) payload.pipe(outgoing);
    else outgoing.end(payload);
  });
}

export async function send(port, path, options) {
  const incoming = await open(port, path, options);
  const bytes = Buffer.concat(await incoming.toArray());
  const { statusCode: status, headers } = incoming;
  return {
    status,
    headers,
    bytes,
    text: bytes.toString(),
    cache: headers["x-cache"],
    tier: headers["x-cache-tier"],
    reason: /detail=([\w-]+)$/.exec(headers["cache-status"] ?? "")?.[1],
    get json() {
      return JSON.parse(this.text);
    },
  };
}

export const listen = (server) =>
  new Promise((resolve) => server.listen(0, "127.0.0.1", () => resolve(server.address().port)));

export const times = (count, job) => Promise.all(Array.from({ length: count }, (_, index) => job(index)));

export async function inTurn(count, job) {
  const results = [];
  for (let index = 0; index < count; index++) results.push(await job(index));
  return results;
}

export async function until(condition) {
  for (let tries = 0; tries < 1500; tries++) {
    if (await condition()) return;
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
  throw new Error(`never came true: ${condition}`);
}
