import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { findBindgen, lockedVersion } from "../../scripts/lib/bindgen.js";
import { download } from "../../scripts/lib/download.js";
import { runQuietly, step } from "../../scripts/lib/steps.js";
import { listen, until } from "../rig/http.js";
import { exec, scratchFolder } from "./processes.js";

// Keeps the machine's own wasm-bindgen and cargo out of reach.
process.env.PATH = "/usr/bin:/bin";

const script = (path, text) => writeFileSync(path, `#!/bin/sh\n${text}\n`, { mode: 0o755 });

/** Laid out as wasm-bindgen's releases are. Its program repeats its arguments. */
async function startReleases(t, { version = lockedVersion(), answer } = {}) {
  const folder = scratchFolder(t);
  mkdirSync(join(folder, "release"));
  script(join(folder, "release/wasm-bindgen"), `[ "$1" = --version ] && echo wasm-bindgen ${version} || echo "$@"`);
  await exec("tar", ["-czf", "archive", "release"], folder);
  const archive = readFileSync(join(folder, "archive"));
  const asked = [];
  const server = createServer((request, response) => {
    asked.push(request.url);
    const checksum = `${createHash("sha256").update(archive).digest("hex")}  gh-release/archive.tar.gz\n`;
    if (request.url.endsWith(".sha256sum")) response.end(checksum);
    else if (answer) answer(response, archive);
    else response.end(archive);
  });
  t.after(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${await listen(server)}`, asked };
}

function printedBy(t) {
  const { mock } = t.mock.method(console, "error", () => {});
  return () => mock.calls.map((call) => call.arguments[0]).join("\n");
}

test("wasm-bindgen is downloaded once, at the version that the Worker is locked to", async (t) => {
  printedBy(t);
  const [tools, { url, asked }, version] = [scratchFolder(t), await startReleases(t), lockedVersion()];
  for (const _ of ["downloaded", "from the cache"])
    assert.equal(
      await (await findBindgen(tools, url))("in.wasm", "out"),
      "in.wasm --out-dir out --target module --out-name index --no-typescript --experimental-reset-state-function --force-enable-abort-handler",
    );
  assert.equal(asked.length, 2);
  assert.match(asked[1], new RegExp(`^/${version}/wasm-bindgen-${version}-\\w+-[\\w-]+\\.tar\\.gz$`));
});

test("a download that is missing, altered or stalled names its cause and leaves nothing", async (t) => {
  for (const [answer, cause] of [
    [(response) => response.writeHead(404).end(), /127\.0\.0\.1:\d+: status 404/],
    [(response, archive) => response.end(archive.subarray(1)), /does not match its checksum/],
    [(response) => response.write("half"), /no whole answer in 0.2 s/],
  ]) {
    const [tools, { url }] = [scratchFolder(t), await startReleases(t, { answer })];
    const patience = { checksum: 30_000, archive: /no whole/.test(cause) ? 200 : 30_000 };
    await assert.rejects(download(`${url}/a.tar.gz`, join(tools, "wasm-bindgen"), patience), cause);
    assert.deepEqual(readdirSync(tools), []);
  }
});

test("where the release cannot be used, cargo is asked for the stand-in, and neither is tried again", async (t) => {
  const printed = printedBy(t);
  const [tools, bin, { url, asked }] = [
    scratchFolder(t),
    scratchFolder(t),
    await startReleases(t, { version: "0.1.0" }),
  ];
  script(join(bin, "stand-in"), 'echo stand-in "$@"');
  script(
    join(bin, "cargo"),
    `for last; do :; done; mkdir -p "$last/tool"; mv "${bin}/stand-in" "$last/tool/weir-bindgen"`,
  );
  process.env.PATH = `${bin}:/usr/bin:/bin`;
  for (const _ of ["compiled", "from the cache"])
    assert.equal(await (await findBindgen(tools, url))("in.wasm", "out"), "stand-in in.wasm out");
  assert.equal(asked.length, 2);
  assert.match(
    printed(),
    /no prebuilt wasm-bindgen \(it does not run on this machine\)\nweir: compiling wasm-bindgen\n/,
  );
});

test("two builds may compile the stand-in at once", async (t) => {
  printedBy(t);
  const [tools, bin, { url }] = [scratchFolder(t), scratchFolder(t), await startReleases(t, { version: "0.1.0" })];
  script(join(bin, "stand-in"), "echo stand-in");
  // The second waits, as on cargo's lock, until the first has moved its program away.
  script(
    join(bin, "cargo"),
    `for last; do :; done
    if mkdir "${bin}/first"; then
      until [ -d "${bin}/second" ]; do sleep 0.05; done; mkdir -p "$last/tool"; cp "${bin}/stand-in" "$last/tool/weir-bindgen"
    else
      mkdir "${bin}/second"; until [ -f "\${last%.target}" ]; do sleep 0.05; done
    fi`,
  );
  process.env.PATH = `${bin}:/usr/bin:/bin`;
  for (const bindgen of await Promise.all([findBindgen(tools, url), findBindgen(tools, url)]))
    assert.equal(await bindgen("in.wasm", "out"), "stand-in");
});

test("a step that fails ends the one beside it", async (t) => {
  const folder = scratchFolder(t);
  script(
    join(folder, "long"),
    'trap "touch ended; exit" TERM; touch started; for i in $(seq 400); do sleep 0.05; done',
  );
  const program = `import { main } from "${new URL("../../scripts/lib/commands.js", import.meta.url)}";
    import { runQuietly } from "${new URL("../../scripts/lib/steps.js", import.meta.url)}";
    const failing = runQuietly("sh", ["-c", "until [ -f started ]; do sleep 0.05; done; false"]);
    await main(() => Promise.all([runQuietly("./long", []), failing]));`;
  await assert.rejects(exec(process.execPath, ["--input-type=module", "-e", program], folder), /failed:/);
  await until(() => readdirSync(folder).includes("ended"));
});

test("a step shows its title and time, and its program's output only if that fails", async (t) => {
  const printed = printedBy(t);
  const talk = (code) => step("talking", () => runQuietly("sh", ["-c", `echo one$((1 + 1)) >&2; exit ${code}`]));
  await talk(0);
  assert.match(printed(), /^weir: talking\nweir: talking: done in \d+ s$/);
  await assert.rejects(talk(1), /failed:\none2$/);
  await assert.rejects(runQuietly("no-such-program", []), /`no-such-program` failed: .*ENOENT/);
});
