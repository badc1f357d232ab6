// Installs, builds and starts the site in react-router-app.
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { installNodePackages } from "../../scripts/lib/setup.js";
import { runQuietly } from "../../scripts/lib/steps.js";
import { root } from "../rig/bundle.js";
import { changeShop } from "./react-router-app/app/shop.server.js";
import { newWorkspace } from "./workspace.js";

const app = join(root, "tests/sites/react-router-app");
const tool = (name) => join(app, "node_modules/@react-router", name, "bin.js");

/** `shop` has a price for each product's id. */
export async function installSite(t, shop) {
  await installNodePackages(app);
  const { folder, startServer } = newWorkspace(t, "react-router");
  const SHOP_FILE = join(folder, "shop.json");
  writeFileSync(SHOP_FILE, JSON.stringify(shop));
  const options = (env) => ({ cwd: app, env: { ...process.env, NODE_ENV: "production", SHOP_FILE, ...env } });

  return {
    change: (changes) => changeShop(changes, SHOP_FILE),
    /** `PUBLIC_HOST` in `env` goes into `allowedActionOrigins`. Without it, forms sent through Weir are refused. */
    build: (RELEASE, env) => runQuietly(process.execPath, [tool("dev"), "build"], options({ RELEASE, ...env })),
    start: (release, env) =>
      startServer((PORT) => [
        process.execPath,
        [tool("serve"), `build-${release}/server/index.js`],
        options({ ...env, PORT, HOST: "127.0.0.1" }),
      ]),
  };
}
