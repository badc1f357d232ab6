import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

// `npm test` sets these too, but a test file may be run alone.
Object.assign(process.env, { WRANGLER_SEND_METRICS: "false", CLOUDFLARE_CF_FETCH_ENABLED: "false" });

export const exec = (command, args, cwd) => promisify(execFile)(command, args, { cwd, maxBuffer: 1 << 26 });

export function scratchFolder(t) {
  const folder = mkdtempSync(join(tmpdir(), "weir-test-"));
  t.after(() => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  return folder;
}

/** Starts a command in a process group of its own, as a terminal would, and waits until it prints `ready`. */
export async function startUntil(ready, command, args, cwd) {
  const child = spawn(command, args, { cwd, detached: true, stdio: ["ignore", "pipe", "pipe"] });
  const closed = once(child, "close");
  let printed = "";
  await new Promise((resolve, reject) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (chunk) => {
        printed += chunk;
        if (ready.test(printed)) resolve();
      });
    }
    closed.then(() => reject(new Error(printed)));
  });
  /** Ctrl-C. It ends once nothing that the command started holds its output open. */
  const interrupt = () => process.kill(-child.pid, "SIGINT") && closed;
  return { printed, interrupt };
}
