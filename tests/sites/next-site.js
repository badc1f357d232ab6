// Installs, builds and starts the site in next-app, or the same site on another version of Next.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { installNodePackages } from "../../scripts/lib/setup.js";
import { root } from "../rig/bundle.js";
import { listen } from "../rig/http.js";
import { changeShop } from "./next-app/lib/shop.js";

const source = join(root, "tests/sites/next-app");

async function freePort() {
  const server = createServer();
  const port = await listen(server);
  await once(server.close(), "close");
  return port;
}

/** A link would not do: a linked file imports the Next that is installed beside its original. */
function copySourceTo(app) {
  for (const name of ["app", "lib", "pages"]) {
    rmSync(join(app, name), { recursive: true, force: true });
    cpSync(join(source, name), join(app, name), { recursive: true });
  }
  // Next 15 cannot build an edge route whose extension has two parts.
  renameSync(join(app, "app/api/edge/route.edge.js"), join(app, "app/api/edge/route.js"));
}

export async function installSite(t, folder, shop) {
  const app = join(root, "tests/sites", folder);
  const next = join(app, "node_modules/next/dist/bin/next");
  await installNodePackages(app);
  if (app !== source) copySourceTo(app);
  // Copied, as from the tarball. A link would lead Next's bundler out of the project.
  const weir = join(app, "node_modules/weir");
  rmSync(weir, { recursive: true, force: true });
  for (const name of ["package.json", "integrations"]) cpSync(join(root, name), join(weir, name), { recursive: true });

  const scratch = mkdtempSync(join(tmpdir(), "weir-next-"));
  const SHOP_FILE = join(scratch, "shop.json");
  writeFileSync(SHOP_FILE, JSON.stringify(shop));
  const { WEIR_URL, WEIR_TOKEN, NODE_ENV, ...inherited } = process.env;
  const environment = (given) => ({ ...inherited, NEXT_TELEMETRY_DISABLED: "1", SHOP_FILE, ...given });
  const stops = [];
  t.after(async () => {
    await Promise.all(stops.map((stop) => stop()));
    rmSync(scratch, { recursive: true });
  });

  async function start(args, env) {
    const port = await freePort();
    const child = spawn(process.execPath, args, {
      cwd: app,
      env: environment({ ...env, PORT: port, HOSTNAME: "127.0.0.1" }),
    });
    const exited = once(child, "exit");
    function stop() {
      child.kill("SIGKILL");
      return exited;
    }
    const server = { port, output: "", stop };
    stops.push(server.stop);
    await new Promise((resolve, reject) => {
      exited.then(() => reject(new Error(server.output)));
      for (const stream of [child.stdout, child.stderr])
        stream.on("data", (text) => {
          server.output += text;
          if (server.output.includes("Ready in")) resolve();
        });
    });
    return server;
  }

  return {
    change: (changes) => changeShop(changes, SHOP_FILE),
    build(RELEASE, env) {
      // Next would reuse the last run's prices.
      rmSync(join(app, `.next-${RELEASE}`), { recursive: true, force: true });
      return promisify(execFile)(process.execPath, [next, "build"], {
        cwd: app,
        env: environment({ RELEASE, ...env }),
      });
    },
    start: (RELEASE, env) => start([next, "start", "--hostname", "127.0.0.1"], { RELEASE, ...env }),
    /** From outside the project, so that it has only the files that Next traced. */
    startStandalone(release, env) {
      const [built, deployed] = [join(app, `.next-${release}`), join(scratch, release)];
      cpSync(join(built, "standalone"), deployed, { recursive: true });
      cpSync(join(built, "static"), join(deployed, `.next-${release}/static`), { recursive: true });
      return start([join(deployed, "server.js")], env);
    },
  };
}
