import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { checkPortIsFree } from "../../scripts/lib/ports.js";
import { root } from "../rig/bundle.js";
import { send } from "../rig/http.js";
import { exec, scratchFolder, startUntil } from "./processes.js";

/** The files as they are now, committed or not. */
async function commitToNewRepository(folder) {
  const git = (...args) => exec("git", ["--git-dir", folder, "--work-tree", root, ...args], root);
  await exec("git", ["init", "--quiet", "--bare", folder]);
  await git("add", "--all");
  await git(
    "-c",
    "user.name=Test",
    "-c",
    "user.email=test@weir.invalid",
    "commit",
    "--no-gpg-sign",
    "--no-verify",
    "-m",
    "All",
  );
}

test("an install from a git URL builds the Worker, which then runs", { timeout: 600_000 }, async (t) => {
  const [repository, folder, port] = [scratchFolder(t), scratchFolder(t), await checkPortIsFree(0)];
  await commitToNewRepository(repository);
  writeFileSync(join(folder, "package.json"), "{}");
  // Only Weir's own crate is compiled again, and not the others.
  process.env.CARGO_TARGET_DIR ??= join(root, "target");
  await exec("npm", ["install", "--prefer-offline", `git+${pathToFileURL(repository)}`], folder);
  await exec(join(folder, "node_modules/.bin/weir"), ["init"], folder);

  const address = ["--ip", "127.0.0.1", "--port", String(port), "--inspector-port", "0"];
  const dev = await startUntil(/Ready on/, "npx", ["wrangler", "dev", ...address], folder);
  try {
    assert.equal((await send(port, "/api/health")).json.ok, true);
  } finally {
    await dev.interrupt();
  }
});
