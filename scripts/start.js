// `npm start`, once the Worker is built: the demo shop, and `wrangler dev` in front of it.
import { setTimeout as sleep } from "node:timers/promises";
import { showBadRelease } from "../examples/demo-shop/release.js";
import { createDemoShop } from "../examples/demo-shop/server.js";
import { sendDemoTraffic } from "../examples/demo-shop/traffic.js";
import { main, root, say, supervise } from "./lib/commands.js";
import { checkPortIsFree, startOptions } from "./lib/ports.js";
import { migrateLocally, wrangler, writeLocalSecrets } from "./lib/project.js";

const DASHBOARD_HOST = "dashboard.localhost";

/** @param {number} port @param {string} token */
function printThingsToTry(port, token) {
  const base = `http://127.0.0.1:${port}`;
  console.log(`
Weir is running at ${base}, in front of a demo shop. Try:

  curl -i '${base}/api/config?shop=fern.myshopify.com'    # twice: MISS, then HIT
  curl -si ${base}/products/fern | grep -i '^x-'          # four times: cached on the third
  curl -H 'Authorization: Bearer ${token}' \\
    -d '{"tags":["products"]}' ${base}/api/invalidate

Dashboard: http://${DASHBOARD_HOST}:${port}/api/dashboard (sign in with the token above)
Ctrl-C stops everything.
`);
}

await main(async () => {
  const { port, state } = startOptions(process.argv.slice(2));
  const token = writeLocalSecrets(root);
  migrateLocally(root, state);

  const origin = `http://127.0.0.1:${await checkPortIsFree(0)}`;
  createDemoShop().listen(Number(new URL(origin).port), "127.0.0.1");
  const vars = { CONFIG_ORIGIN_URL: `${origin}/configs/{shop}`, PAGE_ORIGIN_URL: origin, DASHBOARD_HOST };
  const options = Object.entries(vars).flatMap(([name, value]) => ["--var", `${name}:${value}`]);
  const address = ["--ip", "127.0.0.1", "--port", String(await checkPortIsFree(port)), "--inspector-port", "0"];
  // Otherwise a route in wrangler.toml gives every request its host, the dashboard's too.
  const ownHost = "--infer-origin-from-routes=false";
  say("starting wrangler dev");
  const quiet = ["--log-level", "warn", "--show-interactive-dev-session=false"];
  supervise(...wrangler(root, ["dev", ...address, ownHost, ...options, ...state, ...quiet]), { cwd: root }).then(
    process.exit,
  );

  const base = `http://127.0.0.1:${port}`;
  const isUp = () => fetch(`${base}/api/health`, { signal: AbortSignal.timeout(5000) }).then(Boolean, () => false);
  while (!(await isUp())) await sleep(200);
  await sendDemoTraffic(base, token).catch((error) => say(`the demo traffic failed: ${error.message}`));
  printThingsToTry(port, token);
  await showBadRelease(base, token).catch((error) => say(`the demo's release failed: ${error.message}`));
});
