// What a user of a release has written down: command lines, imports and a wrangler.toml. All must go on working.
import assert from "node:assert/strict";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { checkPortIsFree } from "../../scripts/lib/ports.js";
import { parseConfig, withVar, wrangler, writeLocalSecrets } from "../../scripts/lib/project.js";
import { root } from "../rig/bundle.js";
import { send } from "../rig/http.js";
import { startOrigin } from "../rig/origin.js";
import { surfaceOf } from "../rig/package-surface.js";
import { RELEASES } from "../rig/releases.js";
import { exec, scratchFolder, startUntil } from "./processes.js";

const read = (file) => readFileSync(join(root, file), "utf8");
const today = await surfaceOf(root);
const missing = (released, present = []) => released.filter((name) => !present.includes(name));

/** Whether a command line that gave the released argument or option, or left it out, still means the same. */
function isKept(released, present) {
  if (!present || (present.isRequired && !released.isRequired) || (released.isList && !present.isList)) return false;
  return (
    present.takesValue === released.takesValue &&
    ["default", "env"].every((field) => released[field] === undefined || present[field] === released[field]) &&
    (!present.choices || released.choices?.every((choice) => present.choices.includes(choice)))
  );
}

/** The parts of a released command that are gone or narrower, and the new ones that must be given. */
function losses(released, present) {
  if (!present) return ["the command"];
  const parts = (command) => ({ ...command.arguments, ...command.options });
  const [before, now] = [parts(released), parts(present)];
  const isLost = (key) => (before[key] ? !isKept(before[key], now[key]) : now[key].isRequired);
  const lost = Object.keys({ ...before, ...now }).filter(isLost);
  const keepsDefault = !released.defaultCommand || released.defaultCommand === present.defaultCommand;
  return [...lost.map((key) => (before[key] ?? now[key]).name ?? key), ...(keepsDefault ? [] : ["its default"])];
}

for (const { commit, json, file } of RELEASES) {
  const released = json("surface.json");

  test(`${commit}: the package keeps its entry points, scripts, exported names and the admin client's calls`, () => {
    for (const kind of ["exports", "bin", "scripts", "adminCalls"])
      assert.deepEqual(missing(released[kind], today[kind]), [], kind);
    for (const [entry, names] of Object.entries(released.names))
      assert.deepEqual(missing(names, today.names[entry]), [], entry);
  });

  test(`${commit}: every command takes the arguments and options that it took, and needs no new one`, () => {
    for (const [name, command] of Object.entries(released.commands))
      assert.deepEqual(losses(command, today.commands[name]), [], name);
  });

  test(`${commit}: its wrangler.toml has the build command and bindings for today's bundle`, async (t) => {
    const toml = readFileSync(file("wrangler.toml"), "utf8");
    // A local run tries none of these. The build is not run again, since other tests are reading its output.
    const untried = ({ build, migrations, triggers }) => ({ command: build.command, migrations, triggers });
    assert.deepEqual(untried(parseConfig(root, toml)), untried(parseConfig(root, read("wrangler.toml"))));

    const [folder, origin, port] = [scratchFolder(t), await startOrigin(), await checkPortIsFree(0)];
    t.after(origin.close);
    origin.configs.set("fern.test", { v: 1 });
    for (const part of ["build", "migrations"]) cpSync(join(root, part), join(folder, part), { recursive: true });
    const prebuilt = toml.replace(/^\[build\]\n(.+\n)+/m, "");
    writeFileSync(join(folder, "wrangler.toml"), withVar(prebuilt, "CONFIG_ORIGIN_URL", `${origin.url}/config/{shop}`));
    const headers = { authorization: `Bearer ${writeLocalSecrets(folder)}` };
    await exec(...wrangler(root, ["d1", "migrations", "apply", "DB", "--local"]), folder);

    const address = ["--ip", "127.0.0.1", "--port", String(port), "--inspector-port", "0"];
    const dev = await startUntil(/Ready on/, ...wrangler(root, ["dev", ...address]), folder);
    try {
      assert.deepEqual((await send(port, "/api/health")).json.problems, []);
      assert.equal((await send(port, "/api/config?shop=fern.test")).text, '{"v":1}');
      // The self-test calls every binding.
      const { checks } = (await send(port, "/api/weir/selftest", { method: "POST", headers })).json;
      const named = (result) => checks.filter((check) => check.result === result).map(({ name }) => name);
      assert.deepEqual([named("failed"), missing(["kv-read", "d1-write", "gate", "meter"], named("ok"))], [[], []]);
    } finally {
      await dev.interrupt();
    }
  });
}
