// The instructions that workerd's main thread runs for a memory hit, counted by valgrind. Unlike times, they repeat closely.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { output, root, Stop } from "../scripts/lib/commands.js";
import { printTable, progress } from "./report.js";
import { baseline, bundle, send, startOrigin, startPlain } from "./rig.js";
import { baselineSending, sampleConfig } from "./speed.js";
import { newestWorkerd } from "./workerd-process.js";

const [SHOPS, WARM_UP, COUNTED] = [1000, 30_000, 10_000];
const VISITOR = { host: "shop.test", "cf-connecting-ip": "198.51.100.7" };

/** Valgrind is so slow that work done every few seconds would weigh far too much, so the clock moves only while configs are fetched. */
const STOPPED_CLOCK = `const real = Date.now, start = real(), timeout = setTimeout;
  let at = start;
  Date.now = () => (real(), at);
  globalThis.setTimeout = (work, ms) => timeout(work, ms < 1000 ? ms : 3_600_000);
  const ask = fetch;
  globalThis.fetch = (...all) => ((at += 2), ask(...all));`;

/** @param {string} name @param {string} contents */
const script = (name, contents) => ({ type: "ESModule", path: join(root, name), contents });
/** @param {object[]} modules */
const withStoppedClock = (modules) => [
  script("main.js", `import "./clock.js"; export * from "./entry.js"; export { default } from "./entry.js";`),
  script("clock.js", STOPPED_CLOCK),
  ...modules,
];

/** @param {string} folder @param {Record<string, string>} vars @param {{ modules: object[] }} worker @param {string[]} paths */
async function count(folder, vars, worker, paths) {
  const { port, stop } = await startPlain(vars, { ...worker, modules: withStoppedClock(worker.modules) });
  const id = newestWorkerd();
  const read = async (/** @type {number} */ times) => {
    let answer;
    for (let index = 0; index < times; index++)
      answer = await send(port, paths[index % paths.length], { headers: VISITOR });
    return answer;
  };
  await read(WARM_UP);
  // V8 optimises on another thread.
  await sleep(5000);
  execFileSync("callgrind_control", ["--instr=on", id], { stdio: "ignore" });
  const { tier, headers } = await read(COUNTED);
  execFileSync("callgrind_control", ["--dump", id], { stdio: "ignore" });
  const total = Number(/^(?:summary|totals): (\d+)/m.exec(readFileSync(join(folder, `${id}.1-01`), "utf8"))?.[1]);
  await stop();
  if (tier !== "memory") throw new Error(`the last answer came from ${tier}`);
  return { each: total / COUNTED, headers };
}

export async function instructions() {
  if (!output("valgrind", ["--version"])) throw new Stop("--only instructions needs valgrind, on Linux");
  const [origin, folder] = [await startOrigin(), mkdtempSync(join(tmpdir(), "weir-instructions-"))];
  const workerd = createRequire(import.meta.url)("workerd").default;
  const options = `--quiet --tool=callgrind --instr-atstart=no --separate-threads=yes --fair-sched=yes --callgrind-out-file='${folder}/%p'`;
  writeFileSync(join(folder, "workerd"), `#!/bin/sh\nexec valgrind ${options} '${workerd}' "$@"\n`, { mode: 0o755 });
  process.env.MINIFLARE_WORKERD_PATH = join(folder, "workerd");

  const shops = Array.from({ length: SHOPS }, (_, index) => `shop-${index}.test`);
  for (const shop of shops) origin.configs.set(shop, { ...sampleConfig(1700), shop });
  const [vars, paths] = [
    { CONFIG_ORIGIN_URL: `${origin.url}/config/{shop}` },
    shops.map((shop) => `/api/config?shop=${shop}`),
  ];
  const show = progress("Counting instructions", 3);
  const weir = await count(folder, vars, { modules: bundle("", process.env.WEIR_BUILD) }, paths);
  show(1);
  const plain = await count(folder, vars, baseline, paths);
  show(2);
  const dressed = await count(folder, vars, baselineSending(weir.headers), paths);
  show(3);
  delete process.env.MINIFLARE_WORKERD_PATH;
  origin.close();
  rmSync(folder, { recursive: true });
  const row = (/** @type {string} */ name, { each } = weir) => [name, Math.round(each), (each / weir.each).toFixed(2)];
  printTable(
    `Instructions for a memory hit, of ${SHOPS} shops' configs in turn`,
    ["Worker", "Instructions", "Weir's speed against it"],
    [row("Weir"), row("The baseline", plain), row("The baseline, with Weir's headers", dressed)],
  );
}
