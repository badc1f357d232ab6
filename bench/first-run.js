// How long `npm start` takes in a new clone, with nothing cached.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { npm, root, run, Stop } from "../scripts/lib/commands.js";
import { checkPortIsFree } from "../scripts/lib/ports.js";
import { timeSince } from "../scripts/lib/steps.js";

export async function firstRun() {
  const folder = mkdtempSync(join(tmpdir(), "weir-first-run-"));
  const clone = join(folder, "weir");
  run("git", ["clone", "--quiet", root, clone]);
  const caches = ["XDG_CACHE_HOME", "CARGO_HOME", "npm_config_cache"].map((name) => [name, join(folder, name)]);
  const env = { ...process.env, CARGO_TARGET_DIR: join(clone, "target"), ...Object.fromEntries(caches) };
  const [command, args] = npm(["start", "--", "--port", String(await checkPortIsFree(0))]);
  const startedAt = performance.now();
  // In a process group of its own, so that it can be ended as Ctrl-C would.
  const child = spawn(command, args, { cwd: clone, env, detached: true, stdio: ["ignore", "pipe", "inherit"] });
  const [closed, group] = [once(child, "close"), -Number(child.pid)];
  const interrupt = () => process.kill(group, "SIGINT");
  process.once("SIGINT", interrupt);
  let took;
  for await (const line of createInterface(child.stdout)) {
    if (!line.startsWith("Weir is running")) continue;
    took = timeSince(startedAt);
    interrupt();
  }
  await closed;
  process.off("SIGINT", interrupt);
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  if (!took) throw new Stop("`npm start` ended before Weir was running");
  console.log(`\nThe first \`npm start\`, with empty caches of tools, crates and npm packages: ${took}`);
}
