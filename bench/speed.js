// Memory hits a second on bare workerd, in alternating pairs, since the machine's own speed drifts.
import { rate } from "./load.js";
import { median, printTable, progress } from "./report.js";
import { baseline, send, startOrigin, startPlain } from "./rig.js";

// One workerd can be a tenth slower than the next for as long as it runs, hence several starts.
// V8 optimises a Wasm function only after many calls, hence the long warm-up.
const [STARTS, PAIRS, ROUND_MS, WARM_UP_MS] = [5, 21, 150, 10_000];
/** So many that no URL comes round again while its shortcut is kept. */
const MANY_SHOPS = 1000;

/** @typedef {[start: () => Promise<{ port: number, stop(): Promise<void> }>, paths: string[]]} Target */

/** @param {Target} target */
async function warmedUp([start, paths]) {
  const { port, stop } = await start();
  for (let visit = 0; visit < paths.length + 3; visit++)
    await send(port, paths[visit % paths.length], { headers: { host: "shop.test" } });
  await rate(port, paths, WARM_UP_MS);
  return { stop, measure: () => rate(port, paths, ROUND_MS) };
}

/** @param {string} name @param {Target} ours @param {Target} theirs */
async function compare(name, ours, theirs) {
  const show = progress(name, STARTS * PAIRS);
  const pairs = [];
  for (let start = 0; start < STARTS; start++) {
    const [one, other] = await Promise.all([warmedUp(ours), warmedUp(theirs)]);
    for (let pair = 0; pair < PAIRS; pair++)
      show(pairs.push({ ours: await one.measure(), theirs: await other.measure() }));
    await Promise.all([one.stop(), other.stop()]);
  }
  const ratios = pairs.map(({ ours, theirs }) => ours / theirs);
  const middleHalf = [1, 3]
    .map((quarter) => ratios.toSorted((a, b) => a - b)[(quarter * ratios.length) >> 2]?.toFixed(2))
    .join(" to ");
  const rates = [median(pairs.map(({ ours }) => ours)), median(pairs.map(({ theirs }) => theirs))].map(Math.round);
  return [name, ...rates, median(ratios).toFixed(2), middleHalf];
}

/** A config of about `bytes`, in many small fields. @param {number} bytes */
export function sampleConfig(bytes) {
  const rules = Array.from({ length: Math.round(bytes / 68) }, (_, id) => ({
    id,
    selector: `.product-${id} img`,
    enabled: true,
    weight: 0.5,
  }));
  return { protections: { rightClick: true, copy: true }, rules };
}

/** The baseline, sending Weir's headers as constants. @param {Record<string, string>} headers */
export function baselineSending(headers) {
  const fields = Object.fromEntries(
    Object.entries(headers).filter(([name]) => !["content-length", "server-timing"].includes(name)),
  );
  const [entry] = baseline.modules;
  const contents = entry.contents.replace(
    '"access-control-allow-origin": "*",',
    JSON.stringify(fields).slice(1, -1).concat(","),
  );
  return { ...baseline, modules: [{ ...entry, contents }] };
}

export async function speed() {
  const origin = await startOrigin();
  const page = "<p>fern</p>\n".repeat(Math.round(100_000 / 12));
  origin.on("/page", { body: page });
  const shops = Array.from({ length: MANY_SHOPS }, (_, index) => `shop-${index}.test`);
  for (const shop of shops) origin.configs.set(shop, { ...sampleConfig(1700), shop });
  for (const count of [10, 10_000]) {
    const blockedCidrs = Array.from({ length: count }, (_, index) => `10.${index >> 8}.${index & 255}.0/25`);
    origin.configs.set(`rules-${count}.test`, { ipBlocking: { blockedCidrs } });
  }
  const vars = { CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`, PAGE_ORIGIN_URL: origin.url };
  const contents = `const page = new TextEncoder().encode(${JSON.stringify(page)});
    export default { fetch: () => new Response(page, { headers: { "content-type": "text/html" } }) };`;
  const weir = () => startPlain(vars);
  const plain = () => startPlain(vars, baseline);
  const constant = () => startPlain({}, { modules: [{ ...baseline.modules[0], contents }] });

  const many = shops.map((shop) => `/api/config?shop=${shop}`);
  const [one, check] = [many.slice(0, 1), "/api/check-ip-access?shop=rules-"];
  const { port, stop } = await weir();
  await send(port, one[0]);
  const { headers } = await send(port, one[0]);
  await stop();
  const dressed = () => startPlain(vars, baselineSending(headers));
  const rows = [
    await compare("1.7 KB config, repeated, against the baseline", [weir, one], [plain, one]),
    await compare(`The same for ${MANY_SHOPS} shops in turn`, [weir, many], [plain, many]),
    await compare("The same, against the baseline with Weir's headers", [weir, many], [dressed, many]),
    await compare("100 KB page, against a constant response", [weir, ["/page"]], [constant, ["/page"]]),
    await compare("IP check, 10,000 rules against 10", [weir, [`${check}10000.test`]], [weir, [`${check}10.test`]]),
  ];
  origin.close();
  printTable(
    `Memory hits a second (median of ${STARTS * PAIRS} pairs)`,
    ["Case", "Weir", "Other", "Ratio", "Middle half"],
    rows,
  );
}
