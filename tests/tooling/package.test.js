import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { checkPortIsFree } from "../../scripts/lib/ports.js";
import { root } from "../rig/bundle.js";
import { inTurn, send } from "../rig/http.js";
import { startOrigin } from "../rig/origin.js";
import { exec, scratchFolder, startUntil } from "./processes.js";

test("the tarball runs the main job in an empty folder, and deploys in a dry run", async (t) => {
  const [folder, origin, port] = [scratchFolder(t), await startOrigin(), await checkPortIsFree(0)];
  t.after(origin.close);
  origin.configs.set("fern.test", { v: 1 });
  const tarball = (await exec("npm", ["pack", "--silent", "--pack-destination", folder], root)).stdout.trim();
  writeFileSync(join(folder, "package.json"), "{}");
  await exec("npm", ["install", "--prefer-offline", `./${tarball}`], folder);
  const weir = join(folder, "node_modules/.bin/weir");
  await exec(weir, ["init", "--config-origin", `${origin.url}/config/{shop}`, "--page-origin", origin.url], folder);
  const files = () =>
    ["wrangler.toml", ".dev.vars", ".gitignore"].map((name) => readFileSync(join(folder, name), "utf8"));
  const written = files();
  assert.doesNotMatch(written[0], /\[build\]/, "its user needs no Rust");
  await exec(weir, ["init"], folder);
  assert.equal((await exec(weir, ["client"], folder)).stdout, readFileSync(join(root, "web/client.js"), "utf8"));

  const dev = await startUntil(
    /Ready on/,
    "npx",
    ["wrangler", "dev", "--ip", "127.0.0.1", "--port", String(port), "--inspector-port", "0"],
    folder,
  );
  try {
    assert.equal((await send(port, "/api/health")).json.ok, true);
    assert.equal((await send(port, "/api/config?shop=fern.test")).text, '{"v":1}');
    assert.equal((await inTurn(4, () => send(port, "/page")))[3].cache, "HIT");
    await exec(weir, ["purge", "--all", "--url", `127.0.0.1:${port}`], folder);
    assert.equal((await send(port, "/page")).reason, "purged");
  } finally {
    await dev.interrupt();
  }

  const { stdout } = await exec(weir, ["deploy", "--dry-run", "--page-origin", "https://other.test"], folder);
  assert.ok(Number(/gzip: ([\d.]+) KiB/.exec(stdout)[1]) <= 3 * 1024, stdout);
  assert.deepEqual(files(), written);
});
