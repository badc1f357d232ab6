// The storefront script as the package offers it: the generated file, `weir client` and `weir/client`.
import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { bundleClient, CLIENT_FILES } from "../../scripts/generate-client.js";
import { root } from "../rig/bundle.js";
import { weir } from "../rig/cli.js";
import { exec, scratchFolder } from "./processes.js";

const SCRIPT = readFileSync(join(root, "web/client.js"), "utf8");
const client = (cwd, ...args) => weir(undefined, ["client", ...args], { cwd, env: { WEIR_TOKEN: undefined } });

test("the generated script is up to date, and under 3,000 bytes gzipped", async () => {
  const script = await bundleClient();
  for (const file of CLIENT_FILES)
    assert.ok(readFileSync(join(root, file), "utf8") === script, `${file} is out of date; run: npm run generate`);
  assert.ok(gzipSync(script).length < 3000);
});

test("weir client prints the script, or writes it over nothing but an earlier copy", async (t) => {
  const folder = scratchFolder(t);
  const path = join(folder, "weir.js");
  assert.equal((await client(folder)).text, SCRIPT);
  assert.deepEqual((await client(folder, "--json")).json, { script: SCRIPT });
  assert.deepEqual((await client(folder, "weir.js", "--json")).json, { file: "weir.js" });
  writeFileSync(path, SCRIPT.slice(0, 200));
  assert.deepEqual([(await client(folder, "weir.js")).code, readFileSync(path, "utf8")], [0, SCRIPT]);

  writeFileSync(path, "mine");
  const refused = await client(folder, "weir.js");
  assert.deepEqual([refused.code, readFileSync(path, "utf8")], [1, "mine"]);
  assert.match(refused.errors, /--force/);
  assert.deepEqual([(await client(folder, "weir.js", "--force")).code, readFileSync(path, "utf8")], [0, SCRIPT]);
  await client(folder, "assets/weir.js");
  assert.equal(readFileSync(join(folder, "assets/weir.js"), "utf8"), SCRIPT);
});

/** An app whose `weir` has the package's published files from web/, and no others. */
function appWithPackage(t) {
  const app = scratchFolder(t);
  const { files } = JSON.parse(readFileSync(join(root, "package.json")));
  const installed = join(app, "node_modules/weir");
  mkdirSync(join(installed, "web"), { recursive: true });
  for (const file of ["package.json", ...files.filter((name) => name.startsWith("web/"))])
    cpSync(join(root, file), join(installed, file), { recursive: true });
  return app;
}

test("a server may import weir/client, which changes nothing", async (t) => {
  const program = `const before = Object.keys(globalThis).join();
    const client = await import("weir/client");
    console.log(Object.keys(client).join(), Object.keys(globalThis).join() === before);`;
  const { stdout } = await exec(process.execPath, ["--input-type=module", "--eval", program], appWithPackage(t));
  assert.equal(stdout, "connect true\n");
});

test("the types serve a tag's user by reference, and a bundle by import", async (t) => {
  const app = appWithPackage(t);
  const sources = {
    "tag.ts": `/// <reference types="weir/client" />
      declare namespace Weir { interface Config { banner?: string } }
      interface Window { Shopify?: { shop?: string } }
      addEventListener("weir:config", ({ detail }) => detail.config?.banner?.trim());
      window.weir.ready.then(({ source }: Weir.Loaded) => source.length);
      // @ts-expect-error
      addEventListener("weir:update", ({ detail }) => detail.access.allowed);`,
    "bundle.ts": `import { connect } from "weir/client";
      const weir: Weir.Client = connect({ url: "/api", maxAge: 300, checkIp: true });
      weir.track(Promise.resolve(1)).then((count) => count.toFixed());
      // @ts-expect-error
      connect({ maxAge: 300 });`,
  };
  for (const [name, source] of Object.entries(sources)) {
    writeFileSync(join(app, name), source);
    const args = ["--noEmit", "--strict", "--module", "preserve", "--lib", "es2020,dom", name];
    await exec(join(root, "node_modules/.bin/tsc"), args, app).catch(({ stdout }) => assert.fail(stdout));
  }
});
