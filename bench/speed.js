// Memory hits a second on bare workerd, in alternating pairs, since the machine's own speed drifts.
import { rate } from "./load.js";
import { median, printTable, progress } from "./report.js";
import { baseline, send, startOrigin, startPlain } from "./rig.js";

// V8 optimises a Wasm function only after many calls, hence the long warm-up.
const [PAIRS, ROUND_MS, WARM_UP_MS] = [101, 150, 10_000];

/** @typedef {[port: number, path: string]} Target */

/** @param {string} name @param {Target} ours @param {Target} theirs */
async function compare(name, ours, theirs) {
  const show = progress(name, PAIRS);
  for (const [port, path] of [ours, theirs]) {
    for (let visit = 0; visit < 4; visit++) await send(port, path, { headers: { host: "shop.test" } });
    await rate(port, path, WARM_UP_MS);
  }
  const pairs = [];
  for (let pair = 1; pair <= PAIRS; pair++) {
    pairs.push({ ours: await rate(...ours, ROUND_MS), theirs: await rate(...theirs, ROUND_MS) });
    show(pair);
  }
  const ratios = pairs.map(({ ours, theirs }) => ours / theirs);
  const middleHalf = [1, 3]
    .map((quarter) => ratios.toSorted((a, b) => a - b)[(quarter * PAIRS) >> 2]?.toFixed(2))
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

export async function speed() {
  const origin = await startOrigin();
  const page = "<p>fern</p>\n".repeat(Math.round(100_000 / 12));
  origin.on("/page", { body: page });
  origin.configs.set("fern.test", sampleConfig(1700));
  for (const count of [10, 10_000]) {
    const blockedCidrs = Array.from({ length: count }, (_, index) => `10.${index >> 8}.${index & 255}.0/25`);
    origin.configs.set(`rules-${count}.test`, { ipBlocking: { blockedCidrs } });
  }
  const vars = { CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}`, PAGE_ORIGIN_URL: origin.url };
  const contents = `const page = new TextEncoder().encode(${JSON.stringify(page)});
    export default { fetch: () => new Response(page, { headers: { "content-type": "text/html" } }) };`;
  const workers = await Promise.all([
    startPlain(vars),
    startPlain(vars, baseline),
    startPlain({}, { modules: [{ ...baseline.modules[0], contents }] }),
  ]);
  const [weir, plain, constant] = workers.map(({ port }) => port);

  const [config, check] = ["/api/config?shop=fern.test", "/api/check-ip-access?shop=rules-"];
  const rows = [
    await compare("1.7 KB config, against the baseline", [weir, config], [plain, config]),
    await compare("100 KB page, against a constant response", [weir, "/page"], [constant, "/page"]),
    await compare("IP check, 10,000 rules against 10", [weir, `${check}10000.test`], [weir, `${check}10.test`]),
  ];
  origin.close();
  await Promise.all(workers.map(({ stop }) => stop()));
  printTable(
    `Memory hits a second (median of ${PAIRS} pairs)`,
    ["Case", "Weir", "Other", "Ratio", "Middle half"],
    rows,
  );
}
