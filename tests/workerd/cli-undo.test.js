// `weir undo`.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { test } from "node:test";
import { createAdmin } from "weir/admin";
import { addressOf, weir } from "../rig/cli.js";
import { MINUTE, startRig, TOKEN } from "../rig/rig.js";

async function start(t) {
  const rig = await startRig(t, { isolates: 1, vars: { CONFIG_ORIGIN_URL: undefined, COLLECTIONS: { files: {} } } });
  const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
  const { token } = await admin.createToken({ name: "ci", scopes: ["read", "write"] });
  /** Gives a time between what was done so far and what is done next. */
  async function mark() {
    await rig.advance(2 * MINUTE);
    return new Date(rig.now() - MINUTE).toISOString();
  }
  const undo = (since, ...args) => weir(rig, ["undo", "--since", since, "--json", ...args]);
  return { rig, admin, ci: createAdmin({ url: addressOf(rig), token }), mark, undo };
}

const states = ({ json }) => Object.fromEntries(json.changes.map(({ name, state }) => [name, state]));
const batch = (ids, value) => ids.map((id) => ({ id, value }));

test("it undoes one token's records, spares the rest, and never undoes its own rollbacks", async (t) => {
  const { admin, ci, mark, undo } = await start(t);
  await admin.push("files", batch(["bad", "again", "gone", "theirs"], "good"));
  const since = await mark();
  await ci.push("files", batch(["bad", "again", "new"], "bad"));
  await ci.delete("files", "gone");
  await admin.push("files", batch(["again", "theirs"], "merchant"));
  const later = await mark();
  const values = async () =>
    JSON.parse(await admin.exportPage("files")).records.map(({ id, value }) => `${id} ${value}`);

  const [expected, before] = [{ again: "spared", bad: "undone", gone: "undone", new: "created" }, await values()];
  assert.deepEqual([states(await undo(since, "--by", "ci", "--dry-run")), await values()], [expected, before]);
  assert.deepEqual(states(await undo(since, "--by", "ci")), expected);
  const undone = ["again merchant", "bad good", "gone good", "new bad", "theirs merchant"];
  assert.deepEqual(await values(), undone);
  assert.deepEqual(states(await undo(later, "--delete")), {});
  assert.equal(states(await undo(since, "--by", "ci", "--delete")).new, "deleted");
  assert.deepEqual(await values(), undone.toSpliced(3, 1));
  assert.equal((await admin.history("files", "bad")).length, 3);
  assert.equal((await undo(since, "--by", "")).code, 1);
  assert.equal((await undo("2030-01-15 10:00")).json.error.code, "usage");
});

test("it undoes layers, releases and the schema, but not the override", async (t) => {
  const { rig, admin, ci, mark, undo } = await start(t);
  await admin.putSchema("config", {});
  for (const name of ["put", "gone", "twice", "started", "widened"])
    await admin.putLayer("config", name, { v: "good" });
  await admin.startRelease("config", "widened", { v: 2 }, { percent: 5 });
  const since = await mark();
  await ci.putSchema("config", { properties: { v: { type: "number" } } });
  for (const name of ["put", "twice", "new", "override"]) await ci.putLayer("config", name, { v: 1 });
  await ci.deleteLayer("config", "gone");
  await ci.startRelease("config", "started", { v: 2 }, { percent: 50 });
  await ci.setRelease("config", "widened", 50);
  await admin.putLayer("config", "twice", { v: 3 });
  const later = await mark();

  const { new: created, override, twice, ...rest } = states(await undo(since, "--by", "ci"));
  assert.deepEqual(
    [created, override, twice, Object.values(rest)],
    ["created", "spared", "spared", Array(5).fill("undone")],
  );
  const list = await admin.layers("config");
  const shown = list.layers.map(async ({ name, release }) =>
    [name, (await admin.getLayer("config", name)).json().v, release?.percent].join(" ").trim(),
  );
  assert.deepEqual(await Promise.all(shown), [
    "gone good",
    "new 1",
    "override 1",
    "put good",
    "started good",
    "twice 3",
    "widened good 5",
  ]);
  assert.equal((await admin.getSchema("config")).text(), "{}");
  for (const time of [since, later]) await undo(time, "--by", time === since ? "ci" : "admin");
  assert.deepEqual(await admin.layers("config"), list);
  assert.match((await weir(rig, ["undo", "--since", "20m", "--dry-run"])).errors, /resume this, use --since \d{4}-.*Z/);
});

test("it spares what is saved while it runs, and goes on after it was stopped", async (t) => {
  const { rig, admin, mark, undo } = await start(t);
  const ids = Array.from({ length: 30 }, (_, n) => `r${n + 10}`);
  await admin.push("files", batch(ids, "good"));
  const since = await mark();
  await admin.push("files", batch(ids, "bad"));

  let rollbacks = 0;
  const between = createServer(async (incoming, answer) => {
    const { method, url: path, headers } = incoming;
    if (method === "POST" && ++rollbacks > 10)
      return answer.writeHead(429, { "retry-after": "600" }).end('{"code":"quota-reserved","detail":"spent"}');
    if (method === "POST" && path.endsWith("/r10")) await admin.put("files", "r10", ["merchant"]);
    const onward = request({ host: "127.0.0.1", port: rig.port(0), method, path, headers });
    incoming.pipe(onward).on("response", (own) => own.pipe(answer.writeHead(own.statusCode, own.headers)));
  }).listen(0, "127.0.0.1");
  t.after(() => between.close());
  await once(between, "listening");
  const stopped = await weir(rig, ["undo", "--since", since], {
    env: { WEIR_URL: `http://127.0.0.1:${between.address().port}` },
  });
  assert.match(stopped.errors, new RegExp(`after 10 of 30 changes. Run it again with --since ${since} after .* UTC`));

  const found = Object.values(states(await undo(since)));
  const count = (state) => found.filter((own) => own === state).length;
  assert.deepEqual([stopped.code, count("spared"), count("already-undone"), count("undone")], [1, 1, 9, 20]);
  assert.deepEqual((await admin.get("files", "r10")).json(), ["merchant"]);
});

test("a change whose earlier value is not kept is listed, and is a failure", async (t) => {
  const { admin, mark, undo } = await start(t);
  const since = await mark();
  for (let n = 1; n <= 25; n++) await admin.putLayer("files", "busy", { n });
  const { code, json } = await undo(since);
  assert.deepEqual([code, json.changes.map(({ kind, state }) => `${kind} ${state}`)], [1, ["layer not-restorable"]]);
});

test("what one token changed twice is spared apart, and undone with --repeated", async (t) => {
  const { rig, admin, ci, mark, undo } = await start(t);
  await admin.push("files", batch(["twice", "saved"], "good"));
  await admin.putSchema("config", {});
  for (const name of ["puts", "mixed", "releases", "widened", "theirs"]) await admin.putLayer("config", name, { v: 0 });
  await admin.startRelease("config", "widened", { v: 9 }, { percent: 5 });
  const since = await mark();
  for (const v of [1, 2]) {
    await ci.push("files", batch(["twice", "saved"], v));
    await ci.putSchema("config", { title: `${v}` });
    for (const name of ["puts", "theirs"]) await ci.putLayer("config", name, { v });
    await ci.startRelease("config", "releases", { v }, { percent: 10 });
    await ci.setRelease("config", "widened", 10 * v);
  }
  await ci.putLayer("config", "mixed", { v: 1 });
  await ci.startRelease("config", "mixed", { v: 2 }, { percent: 10 });
  await admin.push("files", batch(["saved"], "merchant"));
  await admin.putLayer("config", "theirs", { v: 3 });

  const { text } = await weir(rig, ["undo", "--since", since, "--by", "ci"]);
  assert.match(text, /^Spared: 2\n.*theirs: admin changed it again\n.*saved: admin changed it again\n/);
  assert.match(text, /--repeated.*: 6\n.*schema: ci changed it again/);
  const { saved, theirs, ...rest } = states(await undo(since, "--by", "ci", "--repeated"));
  assert.deepEqual([saved, theirs, Object.values(rest)], ["spared", "spared", Array(6).fill("undone")]);
  const shown = (await admin.layers("config")).layers.map(async ({ name, release }) =>
    [name, (await admin.getLayer("config", name)).json().v, release?.percent].join(" ").trim(),
  );
  assert.deepEqual(await Promise.all(shown), ["mixed 0", "puts 0", "releases 0", "theirs 3", "widened 0 5"]);
  assert.deepEqual(
    [(await admin.get("files", "twice")).json(), (await admin.getSchema("config")).json()],
    ["good", {}],
  );
  const again = Object.values(states(await undo(since, "--by", "ci", "--repeated")));
  assert.equal(again.filter((state) => state === "already-undone").length, 6);
});

test("a release that one token started and resized is one change", async (t) => {
  const { admin, ci, mark, undo } = await start(t);
  const names = ["completed", "theirs", "widened"];
  for (const name of names) await admin.putLayer("config", name, { v: 0 });
  const since = await mark();
  for (const name of names) await ci.startRelease("config", name, { v: 1 }, { percent: 5 });
  for (const percent of [50, 20]) await ci.setRelease("config", "widened", percent);
  await ci.setRelease("config", "completed", 100);
  await admin.setRelease("config", "theirs", 50);
  assert.deepEqual(states(await undo(since, "--by", "ci")), {
    completed: "undone",
    theirs: "spared",
    widened: "undone",
  });
  const shares = (await admin.layers("config")).layers.map(({ release }) => release?.percent);
  assert.deepEqual(
    [shares, (await admin.getLayer("config", "completed")).json()],
    [[undefined, 50, undefined], { v: 0 }],
  );
});

test("it says that a release that was replaced stays gone", async (t) => {
  const { admin, ci, mark, undo } = await start(t);
  await admin.startRelease("config", "pro", { v: 1 }, { percent: 5 });
  const since = await mark();
  await ci.startRelease("config", "pro", { v: 2 }, { percent: 50 });
  assert.deepEqual((await undo(since)).json.warnings, ["config, layer pro: its earlier release (5%) stays gone"]);
});

test("if the token changed nothing, it says who did", async (t) => {
  const { rig, admin, ci, mark } = await start(t);
  const since = await mark();
  await ci.put("files", "a", {});
  await admin.putLayer("config", "pro", {});
  const { text } = await weir(rig, ["undo", "--since", since, "--by", "cii"]);
  assert.match(text, /Found no change by cii .*\n.* by: admin, ci\n/);
});

test("--repeated spares a release that another narrowed, and deletes what one token made and changed", async (t) => {
  const { admin, ci, mark, undo } = await start(t);
  await admin.putLayer("config", "defaults", { v: 0 });
  const since = await mark();
  await ci.startRelease("config", "defaults", { v: 1 }, { percent: 50 });
  await admin.setRelease("config", "defaults", 5);
  for (const value of [1, 2]) await ci.push("files", batch(["new"], value));
  assert.deepEqual(states(await undo(since, "--by", "ci", "--delete")), { defaults: "spared", new: "spared" });
  const { defaults } = states(await undo(since, "--by", "ci", "--repeated", "--delete"));
  assert.deepEqual([defaults, (await admin.layers("config")).layers[0].release.percent], ["spared", 5]);
  assert.equal(await admin.get("files", "new").catch(({ status }) => status), 404);
});
