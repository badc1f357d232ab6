import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { checkPortIsFree } from "../../scripts/lib/ports.js";
import { root } from "../rig/bundle.js";
import { addressOf, weir, weirInTerminal } from "../rig/cli.js";
import { CONFIG, SHOP, startRig, TOKEN } from "../rig/rig.js";
import { scratchFolder } from "../tooling/processes.js";

const rig = await startRig({ after }, { isolates: 1, vars: { COLLECTIONS: { files: {} }, MIN_VISITS_TO_CACHE: 1 } });
const folder = scratchFolder({ after });
const run = (...args) => weir(rig, args);

test("put, get, history and rollback keep a value byte for byte, and its labels", async () => {
  const [file, value] = [join(folder, "config.json"), '{ "n": 12345678901234567890.0, "ipBlocking": {} }\r\n'];
  writeFileSync(file, Buffer.from(`\ufeff${value}`, "utf16le"));
  assert.equal(
    (await run("put", `https://${SHOP.toUpperCase()}/`, file, "--alias", "fern.example", "--tag", "été")).text,
    `${SHOP}: created\n`,
  );
  assert.equal((await weir(rig, ["put", SHOP, "--json"], { input: '"bad"' })).json.result, "updated");
  assert.match((await run("history", SHOP)).text, /^Revision +When.*\n +2 +2030-01-15 .* admin +5\n +1 /);
  assert.match((await run("rollback", SHOP)).text, /^Restored revision 1/);
  assert.match((await run("rollback", SHOP, "1")).text, /^The record already has the value of revision 1/);
  assert.equal((await run("get", "fern.example")).text, value);
  assert.match((await run("get", `config/${SHOP}`, "--json")).text, /"value": \{ "n": 12345678901234567890\.0/);
  assert.equal((await run("get", SHOP, "--revision", "2")).text, '"bad"');
  assert.match((await run("explain", SHOP)).text, /^Cached\. .*Tags: été/s);

  const bytes = Buffer.from([0, 255, 27]);
  await weir(rig, ["put", "files/a/b?c#d", "--type", "image/png"], { input: bytes });
  assert.deepEqual((await run("get", "files/a/b?c#d")).bytes, bytes);
  await weir(rig, ["put", "files/a/b?c#d"], { input: "other" });
  assert.equal((await run("get", "files/a/b?c#d", "--json")).json.contentType, "image/png");
});

test("rollback undoes the latest change, be that of the labels alone or the origin's", async () => {
  const put = (input, ...args) => weir(rig, ["put", "undo.test", ...args], { input });
  const restored = async () => (await run("rollback", "undo.test", "--json")).json.restored;
  await put("1");
  await put("2", "--alias", "www.undo.test");
  await put("2", "--alias", "");
  assert.equal(await restored(), 2);
  rig.origin.configs.set("undo.test", "3");
  await run("purge", "--shop", "undo.test");
  assert.equal((await run("get", "undo.test")).text, "3");
  assert.equal(await restored(), 4);
  assert.equal((await run("rollback", "--json")).json.error.code, "usage");
});

test("a second rollback without a revision warns, and in a terminal asks first", async () => {
  const value = async () => (await run("get", "twice.test")).text;
  for (const input of ['"good"', '"bad"']) await weir(rig, ["put", "twice.test"], { input });
  assert.deepEqual([(await weirInTerminal(rig, ["rollback", "twice.test"], "n")).code, await value()], [0, '"good"']);
  assert.match((await run("history", "twice.test")).text, /3 .* rollback to 1/);

  const declined = await weirInTerminal(rig, ["rollback", "twice.test"], "");
  assert.match(declined.text, /went back to revision 1.*Bring back revision 2\?.*nothing was changed/s);
  assert.deepEqual([declined.code, await value()], [1, '"good"']);
  const piped = await run("rollback", "twice.test");
  assert.deepEqual([piped.code, /warning: .*name the revision/.test(piped.errors), await value()], [0, true, '"bad"']);
  assert.deepEqual([(await weirInTerminal(rig, ["rollback", "twice.test"], "y")).code, await value()], [0, '"good"']);
  assert.equal((await run("rollback", "twice.test", "1")).errors, "");

  for (const alias of ["www.labels.test", ""])
    await weir(rig, ["put", "labels.test", "--alias", alias], { input: "1" });
  const warns = async () => /warning/.test((await run("rollback", "labels.test")).errors);
  assert.deepEqual([await warns(), await warns()], [false, true], "though only the labels differ");
});

test("purge, explain, stats and audit speak in words, or in JSON", async () => {
  await rig.get(0, "/blog/post");
  assert.match((await run("explain", "http://shop.test/blog/post")).text, /^Cached\. A fresh copy/);
  assert.match((await run("purge", "--prefix", "/blog", "--mode", "expire")).text, /^Purged \(expire\)/);
  assert.equal((await run("explain", "http://shop.test/blog/post", "--json")).json.reason, "purged");
  const { text } = await run("stats");
  assert.match(text, /KV writes +\d+ +1,000/);
  assert.doesNotMatch(text, /not-held/);
  assert.equal((await run("stats", "--json")).json.plan, "free");
  await run("purge", "--tag", "a\u202eb");
  assert.match((await run("audit", "--kind", "purge")).text, /admin +purge.hard +tag a\\u202eb\n.*prefix \/blog/);
});

test("keys and tokens are created, listed and revoked", async () => {
  const { publicKey } = (await run("keys", "create", SHOP, "--per-minute", "5", "--json")).json;
  assert.equal((await rig.get(0, `${CONFIG}&key=${publicKey}`)).headers["x-ratelimit-limit"], "5");
  await run("keys", "revoke", publicKey);
  assert.match((await run("keys", "--shop", SHOP)).text, new RegExp(`${publicKey} +${SHOP} +revoked`));

  const [WEIR_TOKEN] = /wt_\w+/.exec(
    (await run("tokens", "create", "CMS", "--scope", "Purge,stats", "--expires", "2031-01-01")).text,
  );
  const asCms = (...args) => weir(rig, args, { env: { WEIR_TOKEN } });
  assert.equal((await asCms("purge", "/a")).code, 0);
  assert.deepEqual((await asCms("get", SHOP, "--json")).json.error.code, "outside-scope");
  assert.match((await run("tokens")).text, /CMS +purge,stats +all +until 2031-01-01/);
  assert.equal((await run("tokens", "revoke", "cms")).code, 0);
  assert.match((await asCms("purge", "/a")).errors, /revoked/);
});

test("whatever goes wrong exits with 1 and names the cause, without a stack", async () => {
  for (const [args, cause, given] of [
    [["purge"], /nothing to purge/],
    [["purge", "product-7"], /no URL or path/],
    [["get", "none.test"], /none|no such|404|not/],
    [["put", SHOP, join(folder, "absent.json")], /absent\.json/],
    [["put", SHOP], /empty/],
    [["put", SHOP], /not valid JSON/, { input: "{" }],
    [["put", SHOP, "--if-match", "old"], /has changed/, { input: "1" }],
    [["put", SHOP, "--if-match", ""], /ifMatch: empty/, { input: "1" }],
    [["rollback", "files/none"], /no earlier value/],
    [["rollback", SHOP, "two"], /whole number/],
    [["prge"], /Did you mean purge/],
    [["stats", "--url", `127.0.0.1:${await checkPortIsFree(0)}`], /cannot be reached/],
    [["purge", "--all", "--api-prefix", "/wrong"], /not as Weir does/],
    [["stats"], /admin token/, { env: { WEIR_TOKEN: "wrong" } }],
  ]) {
    const { code, errors } = await weir(rig, args, given);
    assert.deepEqual([code, cause.test(errors), errors.includes("    at ")], [1, true, false], `${args}: ${errors}`);
  }
});

test("the token in .dev.vars is used for this machine alone", async () => {
  writeFileSync(join(folder, ".dev.vars"), `\ufeffOTHER=1\r\nADMIN_TOKEN = "${TOKEN}" # local\r\n`);
  const given = { cwd: folder, env: { WEIR_TOKEN: "", WEIR_URL: undefined } };
  assert.equal((await weir(rig, ["stats", "--url", `${addressOf(rig)}/api/`], given)).code, 0);
  assert.match(
    (await weir(rig, ["stats", "--url", "weir.invalid"], given)).errors,
    /set WEIR_TOKEN to a token for https:\/\/weir.invalid/,
  );
});

test("doctor gives each problem with its mend, and fails only if there is one", async (t) => {
  await rig.cron();
  const well = await run("doctor", "/blog/post");
  assert.deepEqual([well.code, /ok +d1-write.*No problems found/s.test(well.text)], [0, true], well.text);
  const unwell = await startRig(t, { isolates: 1, migrated: false, vars: { MEMORY_TTL: "soon" } });
  const { code, text } = await weir(unwell, ["doctor"]);
  assert.equal(code, 1);
  assert.match(
    text,
    /PROBLEM +health: MEMORY_TTL.*\n +To mend it: correct it.*To mend it: npx wrangler d1 migrations apply/s,
  );
  assert.equal((await weir(rig, ["doctor", "--json"], { cwd: root, env: { WEIR_TOKEN: "wrong" } })).json.ok, false);
});

test("every command has help, and nothing tells a user to fetch the unrelated package of this name", async () => {
  const commands = (await run("--help")).text.match(/(?<=^ {2})[a-z][a-z-]*/gm).filter((name) => name !== "help");
  assert.equal(commands.length, 29);
  const manual = readFileSync(join(root, "docs/command-line.md"), "utf8");
  for (const command of commands) {
    const { code, text } = await run(command, "--help");
    assert.deepEqual(
      [code, text.startsWith(`Usage: weir ${command}`), manual.includes(`\`${command}\``)],
      [0, true, true],
      command,
    );
  }
  const files = ["docs", "scripts", "src", "web", "examples", "integrations"].flatMap((top) =>
    readdirSync(join(root, top), { recursive: true }).map((file) => join(top, file)),
  );
  for (const file of ["README.md", ...files.filter((file) => /\.(md|js|ts|rs|html|json)$/.test(file))])
    assert.doesNotMatch(
      readFileSync(join(root, file), "utf8"),
      /\b(npx|bunx|dlx|exec|install|add|i)( -\S+)* weir\b/,
      file,
    );
});
