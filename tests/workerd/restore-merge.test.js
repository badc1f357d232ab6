// What a restore or a merge does where the deployment has moved on, or where it moved while the backup ran.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { backUp } from "../rig/backups.js";
import { weir } from "../rig/cli.js";
import { HOUR, MINUTE, SECOND, SHOP, startRig } from "../rig/rig.js";
import { deliver } from "../rig/shopify.js";
import { scratchFolder } from "../tooling/processes.js";

const options = { isolates: 2, r2: true, vars: { COLLECTIONS: { files: {} } } };
const put = (rig, record, value, headers) => rig.admin(0, "PUT", `/records/${record}`, value, { headers });
async function read(rig, record, headers) {
  await rig.advance(5 * SECOND);
  const { status, json } = await rig.get(1, `/api/records/${record}`, { headers });
  return status === 200 ? json : status;
}
async function save(t, rig) {
  const file = join(scratchFolder(t), "backup.gz");
  assert.equal((await weir(rig, ["backup", file])).code, 0);
  return file;
}
/** Gives what it skipped, a line each. */
async function restore(rig, ...args) {
  const { code, json, errors } = await weir(rig, ["restore", ...args, "--json"]);
  assert.equal(code, 0, errors);
  return json.skipped.map(({ part, name, reason }) => `${part} ${name}: ${reason}`);
}

test("a merge replaces nothing, adds all that is lacking, and lists what it skipped", async (t) => {
  const [from, rig] = [await startRig(t, options), await startRig(t, options)];
  await put(from, "files/slug", "backed up");
  await put(from, "files/aliased", "backed up", { "x-cache-alias": "taken, free" });
  for (const id of ["later", "same"]) await put(from, `files/${id}?version=2`, "version 2");
  await put(from, "files/changed", "backed up");
  for (const shop of ["cleared.test", "unset.test"]) {
    await put(from, `config/${shop}`, 1);
    await from.admin(0, "PATCH", `/shops/${shop}`, { allowedOrigins: ["own.example"] });
    await put(rig, `config/${shop}`, 1);
  }
  await put(rig, "files/live", "live", { "x-cache-alias": "slug, taken" });
  await put(rig, "files/changed", "live");
  for (const [id, version] of Object.entries({ later: 1, same: 2 })) {
    await put(rig, `files/${id}?version=${version}`, "deleted");
    await rig.admin(0, "DELETE", `/records/files/${id}`);
  }
  for (const allowedOrigins of [["own.example"], []])
    await rig.admin(0, "PATCH", "/shops/cleared.test", { allowedOrigins });

  const file = await save(t, from);
  assert.deepEqual((await restore(rig, file, "--merge")).toSorted(), [
    'records files/aliased: its alias "taken" is another record\'s',
    "records files/changed: it has another value here, and stays so",
    "records files/same: it was deleted here, at its version or a later one",
    'records files/slug: its id is an alias of "live" here; the backup\'s is revision 1',
    "shops cleared.test: it differs here in allowed_origins, and stays so",
  ]);
  const served = {};
  for (const name of ["slug", "taken", "free", "changed", "later", "same"])
    served[name] = await read(rig, `files/${name}`);
  assert.deepEqual(served, {
    slug: "live",
    taken: "live",
    free: "backed up",
    changed: "live",
    later: "version 2",
    same: 404,
  });
  const foreign = { origin: "https://foreign.example" };
  assert.deepEqual(
    [await read(rig, "config/cleared.test", foreign), await read(rig, "config/unset.test", foreign)],
    [1, 403],
  );
  assert.match(
    (await weir(rig, ["restore", file, "--merge"])).text,
    /This run added nothing.\nSkipped in shops: cleared.test: .*weir rollback RECORD/s,
  );
});

test("a merge mends a value that R2 has lost, and skips nothing where nothing has changed", async (t) => {
  const [rig, body] = [await startRig(t, options), Buffer.alloc(2 << 20, 7)];
  await rig.admin(0, "PUT", "/records/files/large", undefined, { body });
  for (const value of [1, 2, 3]) await put(rig, "files/small", value);
  const file = await save(t, rig);
  const bucket = await rig.miniflare.getR2Bucket("BLOBS", "isolate-0");
  await bucket.delete((await bucket.list()).objects.map(({ key }) => key));
  assert.equal(await read(rig, "files/large"), 503);
  assert.deepEqual(await restore(rig, file, "--merge"), []);
  await rig.advance(2 * HOUR);
  await rig.cron();
  assert.ok((await rig.get(1, "/api/records/files/large")).bytes.equals(body));
});

test("a merge leaves the labels that the origin has given since, and shortens a long list", async (t) => {
  const rig = await startRig(t, {
    ...options,
    vars: (url) => ({ COLLECTIONS: { teams: { origin: `${url}/teams/{id}` } } }),
  });
  const push = (value) =>
    rig.admin(0, "POST", "/records/config", {
      records: Array.from({ length: 30 }, (_, index) => ({
        id: `s${index}.test`,
        value,
        aliases: value ? [] : [`www.s${index}.test`],
      })),
    });
  await push(0);
  await put(rig, "teams/t?shop=a.test", 1);
  const file = await save(t, rig);
  await push(1);
  await rig.admin(0, "DELETE", "/records/teams/t");
  const headers = { "content-type": "application/json", "x-cache-shop": "b.test", "x-cache-alias": "slug" };
  rig.origin.on("/teams/t", { headers, body: "1" });
  await read(rig, "teams/t");
  const { text } = await weir(rig, ["restore", file, "--merge"]);
  assert.match(text, /without the aliases "www.s0.test".*And 20 more like these/s);
  const [{ shop, aliases, pushed }] = (await rig.admin(0, "GET", "/records/teams?values=false")).json.records;
  assert.deepEqual([shop, aliases, pushed], ["b.test", ["slug"], true]);
});

test("no merge brings back a redacted shop, in this database or the next, but its later install is restored", async (t) => {
  const [from, next] = [await startRig(t, options), await startRig(t, options)];
  await put(from, `files/old?shop=${SHOP}`, "erased");
  const before = await save(t, from);
  await from.advance(MINUTE);
  await deliver(from, "shop/redact", { shop_domain: SHOP });
  assert.ok((await restore(from, before, "--merge")).includes("records null: its shop has been redacted"));
  await from.advance(HOUR);
  await put(from, `files/new?shop=${SHOP}`, "installed again");

  assert.deepEqual(await restore(next, await save(t, from)), []);
  await restore(next, before, "--merge");
  for (const rig of [from, next])
    assert.deepEqual([await read(rig, "files/old"), await read(rig, "files/new")], [404, "installed again"]);
});

test("a restored value does not pass for newer than its origin's", async (t) => {
  const from = await startRig(t, options);
  for (const shop of ["fetched.test", "unread.test"])
    await put(from, `config/${shop}`, "backed up", { "x-cache-alias": `www.${shop}` });
  const file = await save(t, from);
  const rig = await startRig(t, { ...options, startAt: from.now() + HOUR });
  for (const shop of ["fetched.test", "unread.test"]) rig.origin.configs.set(shop, '"newer"');
  await read(rig, "config/fetched.test");
  assert.match(
    (await restore(rig, file)).join(),
    /config\/fetched.test: its source has given a later value.*revision 1$/,
  );

  const first = await rig.get(1, "/api/config?shop=unread.test");
  assert.deepEqual([first.cache, first.json, await read(rig, "config/unread.test")], ["STALE", "backed up", "newer"]);
  rig.origin.fault = "drop";
  assert.equal(await read(rig, "config/www.fetched.test"), "newer");
});

for (const [from, to] of [
  ["first", "last"],
  ["last", "first"],
]) {
  test(`an alias that moves from the ${from} page to the ${to} while a backup runs is restored with its new record`, async (t) => {
    const [source, rig] = [await startRig(t, options), await startRig(t, options)];
    const record = (id, holder) => ({ id, value: id, aliases: id === holder ? ["domain"] : [] });
    const between = Array.from({ length: 120 }, (_, index) => `between-${index}`);
    const push = (ids, holder) =>
      source.admin(0, "POST", "/records/files", { records: ids.map((id) => record(id, holder)) });
    await push(["first", ...between, "last"], from);
    let hasMoved = false;
    const afterPage = async (part) => {
      if (part !== "records" || hasMoved) return;
      hasMoved = (await push([from, to], to)).status === 200;
    };
    await restore(rig, await (await backUp(source, { afterPage })).save(join(scratchFolder(t), "backup")));
    assert.equal(await read(rig, "files/domain"), to);
  });
}

test("a value that is deleted while a backup runs is in it", async (t) => {
  const rig = await startRig(t, options);
  const { parts } = (await rig.admin(0, "POST", "/weir/backup")).json;
  for (const part of parts) await put(rig, `files/${part}`, `last value of ${part}`);
  const { lines } = await backUp(rig, {
    afterPage: (part, hasEnded) => hasEnded && rig.admin(0, "DELETE", `/records/files/${part}`),
  });
  assert.deepEqual(
    parts.filter((part) => !JSON.stringify(lines).includes(`last value of ${part}`)),
    [],
  );
});
