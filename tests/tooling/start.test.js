import assert from "node:assert/strict";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { checkPortIsFree } from "../../scripts/lib/ports.js";
import { root } from "../rig/bundle.js";
import { inTurn, send, until } from "../rig/http.js";
import { exec, scratchFolder, startUntil } from "./processes.js";

test("npm start runs the demo shop behind wrangler dev, a bad release takes itself back, and Ctrl-C ends everything", async (t) => {
  const port = await checkPortIsFree(0);
  const args = ["start", "--", "--port", String(port), "--persist-to", scratchFolder(t)];
  const { printed, interrupt } = await startUntil(/Now \d+ fail|release failed/, "npm", args, root);
  try {
    // The Worker's own log of it may come in between.
    const story = /(\d+) of them fail\.\n.*The guard has taken it back: (\d+) of \2 shops .*\nNow 0 fail/s;
    assert.match(printed, story);
    // The guard may decide while shops are still being visited, and the later ones then do not fail.
    const [failed, reported] = story.exec(printed).slice(1).map(Number);
    assert.ok(reported >= 3 && failed >= reported, printed);
    const caches = (path, count) => inTurn(count, async () => (await send(port, path)).cache);
    assert.deepEqual(await caches("/api/config?shop=fern.myshopify.com", 2), ["MISS", "HIT"]);
    assert.deepEqual(await caches("/products/fern", 4), ["MISS-NOT-HOT", "MISS-NOT-HOT", "MISS-CACHED", "HIT"]);
    const headers = { authorization: /Bearer [^']+/.exec(printed)[0], host: `dashboard.localhost:${port}` };
    assert.equal((await send(port, "/api/dashboard", { headers })).status, 200);
    assert.equal((await send(port, "/api/keys", { headers })).json.keys.length, 1);
    await assert.rejects(exec("npm", args, root), new RegExp(`port ${port} is in use`));
  } finally {
    await interrupt();
  }
  await until(() => checkPortIsFree(port).catch(() => false));
});

test("the demo keeps its local hosts once wrangler.toml has a route", async (t) => {
  const [folder, port] = [scratchFolder(t), await checkPortIsFree(0)];
  for (const name of ["scripts", "package.json"]) cpSync(join(root, name), join(folder, name), { recursive: true });
  for (const name of ["build", "examples", "migrations", "node_modules"])
    symlinkSync(join(root, name), join(folder, name));
  const built = readFileSync(join(root, "wrangler.toml"), "utf8").replace(/^\[build\]\n(.+\n)+/m, "");
  writeFileSync(
    join(folder, "wrangler.toml"),
    `${built}\n[[routes]]\npattern = "www.shop.localhost"\ncustom_domain = true\n`,
  );

  const args = ["scripts/start.js", "--port", String(port)];
  const { interrupt } = await startUntil(/Ctrl-C stops/, process.execPath, args, folder);
  try {
    assert.equal(
      (await send(port, "/api/dashboard", { headers: { host: `dashboard.localhost:${port}` } })).status,
      200,
    );
  } finally {
    await interrupt();
  }
});
