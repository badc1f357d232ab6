// Cloudflare cannot be reached from a test, so wrangler is played by a fake that keeps an account's state.
import assert from "node:assert/strict";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { deploy } from "../../scripts/deploy.js";
import { root } from "../rig/bundle.js";
import { startOrigin } from "../rig/origin.js";
import { scratchFolder } from "./processes.js";

async function setUp(t, account, answers = []) {
  const [folder, worker, steps] = [scratchFolder(t), await startOrigin(), []];
  t.after(worker.close);
  t.mock.method(console, "log", () => {});
  worker.on("/api/health", () => ({ body: JSON.stringify({ ok: true }) }));
  copyFileSync(join(root, "wrangler.toml"), join(folder, "wrangler.toml"));
  function wrangler([command, ...args], { env } = {}) {
    const noDatabase = { ok: false, text: "Couldn't find an auto-provisioned D1 DB named 'weir-db' for binding 'DB'." };
    if (command === "secret" && !account.secrets)
      return { ok: false, text: account.error ?? 'Worker "weir" not found.' };
    if (command === "secret")
      return { ok: true, text: JSON.stringify(Object.keys(account.secrets).map((name) => ({ name }))) };
    if (command === "d1" && !account.hasDatabase) return noDatabase;
    if (command === "d1" && args[1] === "apply") steps.push("migrate");
    if (command === "deploy") {
      steps.push("deploy");
      Object.assign(account, {
        hasDatabase: true,
        secrets: { ...account.secrets, ...(args[1] && JSON.parse(readFileSync(args[1]))) },
      });
      writeFileSync(env.WRANGLER_OUTPUT_FILE_PATH, "{}");
    }
    return { ok: true, text: "" };
  }
  const run = () => deploy(folder, ["--url", worker.url], { wrangler, ask: async () => answers.shift() ?? "" });
  return { run, steps, worker, toml: () => readFileSync(join(folder, "wrangler.toml"), "utf8") };
}

test("the first deploy comes before the migrations, and a later one after them and with the same secrets", async (t) => {
  const account = {};
  const { run, steps, worker, toml } = await setUp(t, account, [
    "https://app.test/no-placeholder",
    " https://app.test/{shop} ",
    "",
  ]);
  await run();
  assert.match(toml(), /^CONFIG_ORIGIN_URL = "https:\/\/app.test\/\{shop\}"\nPAGE_ORIGIN_URL = ""$/m);
  const secrets = { ...account.secrets };
  assert.deepEqual(Object.keys(secrets), ["ADMIN_TOKEN", "KEY_ENCRYPTION_SECRET"]);
  await run();
  assert.deepEqual(
    [steps, account.secrets, worker.requests.length],
    [["deploy", "migrate", "migrate", "deploy"], secrets, 2],
  );
});

test("a Worker that has only had a secret set has no database to migrate yet", async (t) => {
  const account = { secrets: { ADMIN_TOKEN: "mine" } };
  const { run, steps } = await setUp(t, account);
  await run();
  assert.deepEqual([steps, account.secrets.ADMIN_TOKEN], [["deploy", "migrate"], "mine"]);
});

test("a failure to list the secrets is not taken for a first deploy", async (t) => {
  const { run, steps } = await setUp(t, { error: "fetch failed" });
  await assert.rejects(run(), /nothing was changed/);
  assert.deepEqual(steps, []);
});

test("an unhealthy deploy fails, with what mends it", async (t) => {
  const { run, worker } = await setUp(t, {});
  worker.on("/api/health", {
    status: 503,
    body: JSON.stringify({ ok: false, problems: [{ detail: "D1 lacks tables", fix: "migrate" }] }),
  });
  await assert.rejects(run(), /D1 lacks tables\s+migrate/);
});
