// A scratch project in which `weir deploy` runs the real wrangler, and can reach only loopback.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { after } from "node:test";
import { stripVTControlCharacters } from "node:util";
import { findOnPath } from "../../scripts/lib/commands.js";
import { root } from "../rig/bundle.js";
import { startOrigin } from "../rig/origin.js";
import { startCloudflare } from "./cloudflare-api.js";
import { scratchFolder } from "./processes.js";

/** Test options. Node cannot open a terminal, so util-linux's `script` does. */
export const AT_A_TERMINAL = { skip: !(process.platform === "linux" && findOnPath("script")) && "needs script(1)" };

/** Nothing is inherited: no login, no proxy and no CI flag. */
export function guardedEnvironment(home) {
  writeFileSync(join(home, "guard.log"), "");
  const env = {
    PATH: `${dirname(process.execPath)}:/usr/bin:/bin`,
    HOME: home,
    XDG_CONFIG_HOME: home,
    TMPDIR: home,
    NODE_OPTIONS: `--require ${JSON.stringify(join(root, "tests/tooling/loopback-guard.cjs"))}`,
    GUARD_LOG: join(home, "guard.log"),
  };
  const seen = () =>
    readFileSync(env.GUARD_LOG, "utf8")
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  return { env, seen };
}

async function startProject(t, compileCache, edit = (toml) => toml) {
  const [folder, home, cloud, worker] = [
    scratchFolder(t),
    scratchFolder(t),
    await startCloudflare(t),
    await startOrigin(),
  ];
  t.after(worker.close);
  worker.on("/api/health", { body: JSON.stringify({ ok: true }) });
  const file = join(folder, "wrangler.toml");
  writeFileSync(file, edit(readFileSync(join(root, "wrangler.toml"), "utf8").replace(/^\[build\]\n(.+\n)+/m, "")));
  assert.doesNotMatch(readFileSync(file, "utf8"), /\[build\]/);
  for (const name of ["build", "migrations"]) cpSync(join(root, name), join(folder, name), { recursive: true });

  // The update check has no switch of its own, but it trusts a fresh cache.
  mkdirSync(join(home, "update-check"));
  writeFileSync(
    join(home, "update-check/wrangler-latest.json"),
    JSON.stringify({ latest: null, lastUpdate: Date.now() }),
  );
  const guard = guardedEnvironment(home);
  const base = {
    ...guard.env,
    NODE_OPTIONS: `${guard.env.NODE_OPTIONS} --require ${JSON.stringify(join(root, "tests/tooling/deploy-staging-host.cjs"))}`,
    MOCK_WORKER: worker.url,
    NODE_COMPILE_CACHE: compileCache,
    CLOUDFLARE_API_BASE_URL: cloud.url,
    CLOUDFLARE_API_TOKEN: "dummy",
    WRANGLER_CACHE_DIR: join(home, "cache"),
    WRANGLER_SEND_METRICS: "false",
    WRANGLER_SEND_ERROR_REPORTS: "false",
    WRANGLER_HIDE_BANNER: "true",
    WRANGLER_NO_SKILLS_UPDATE_PROMPTS: "true",
    DO_NOT_TRACK: "1",
  };

  let output = "";
  const printed = () => stripVTControlCharacters(output).replaceAll("\r", "");

  /** With `dialogue`, a list of [question, answer], it runs at a terminal, with the shell's `redirect` if any. */
  async function deploy({ args = [], env, dialogue, redirect = "" } = {}) {
    const words = [process.execPath, join(root, "scripts/weir.js"), "deploy", ...args];
    const line = `stty cols 200 rows 50; exec ${words.map((word) => `'${word}'`).join(" ")} ${redirect}`;
    const [command, ...rest] = dialogue ? ["script", "-qec", line, "/dev/null"] : words;
    const child = spawn(command, rest, { cwd: folder, env: { ...base, ...env }, timeout: 120_000 });
    const unasked = [...(dialogue ?? [])];
    let answeredAt = 0;
    output = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk) => {
        output += chunk;
        if (!unasked[0]?.[0].test(printed().slice(answeredAt))) return;
        answeredAt = printed().length;
        child.stdin.write(unasked.shift()[1]);
      });
    }
    const [code] = await once(child, "close");
    assert.deepEqual(
      guard.seen().filter(({ isAllowed }) => !isAllowed),
      [],
      "something tried to leave the machine",
    );
    assert.deepEqual([cloud.unknown, unasked], [[], []], printed());
    return { code, text: printed(), secrets: secretsIn(printed()) };
  }

  const toml = () => readFileSync(file, "utf8");
  const editToml = (change) => writeFileSync(file, change(toml()));
  return { cloud, worker, guard, folder, home, deploy, printed, toml, editToml };
}

/** A `startProject` whose runs share one compile cache, since most of their time goes on starting wrangler. */
export function projectStarter() {
  const compileCache = mkdtempSync(join(tmpdir(), "weir-test-"));
  after(() => rmSync(compileCache, { recursive: true }));
  return (t, edit) => startProject(t, compileCache, edit);
}

/** Options that leave a run at a terminal no origin to ask for. */
export const NO_ORIGINS = ["--config-origin", "", "--page-origin", ""];

export function assertEnds({ code, text }, expected, pattern) {
  assert.match(text, pattern);
  assert.equal(code, expected, text);
}

export const secretsIn = (text) =>
  Object.fromEntries([...text.matchAll(/(\w+)=([0-9a-f]{64})$/gm)].map(([, name, value]) => [name, value]));
