// The slips that `weir layers` and `weir release` warn of or refuse.
import assert from "node:assert/strict";
import { test } from "node:test";
import { createAdmin } from "weir/admin";
import { addressOf, weir } from "../rig/cli.js";
import { MINUTE, startRig, TOKEN } from "../rig/rig.js";

async function start(t) {
  const rig = await startRig(t, { isolates: 1 });
  const admin = createAdmin({ url: addressOf(rig), token: TOKEN });
  for (const id of ["a.test", "b.test"]) await admin.put("config", id, {}, { layers: ["pro"] });
  return { rig, admin, run: (line, input = "{}") => weir(rig, line.split(" "), { input }) };
}

test("a new layer that no record names gets a warning", async (t) => {
  const { run } = await start(t);
  assert.match((await run("release start por - --percent 5")).text, /Warning: .*no record names por/);
  assert.match((await run("layers put team - --dry-run")).text, /Warning: .*no record names team/);
  assert.match((await run("layers put team - --json")).json.warnings[0], /no record names team/);
  for (const name of ["pro", "defaults", "team"])
    assert.doesNotMatch((await run(`layers put ${name} -`, '{"a":1}')).text, /Warning/, name);
});

test("a near miss of override or defaults needs --force", async (t) => {
  const { admin, run } = await start(t);
  assert.match((await run("layers put overide -")).errors, /Did you mean override\? --force/);
  assert.match((await run("release start defualts - --percent 5 --no-check")).errors, /Did you mean defaults\?/);
  assert.equal((await run("layers put default - --dry-run")).code, 1);
  assert.deepEqual((await admin.layers("config")).layers, []);
  for (const line of ["layers put overide - --force", "layers put overide -", "layers delete overide"])
    assert.equal((await run(line)).code, 0, line);
});

test("a layer that records name is deleted only with --force", async (t) => {
  const { admin, run } = await start(t);
  await admin.putLayer("config", "pro", {});
  assert.match((await run("layers delete pro")).errors, /2 records still name pro\. --force/);
  assert.equal((await run("layers delete pro --dry-run")).code, 1);
  assert.match((await run("layers delete pro --force")).text, /Deleted the layer pro.*2 records still name pro/s);
});

test("a second override names the fields that it lifts", async (t) => {
  const { run } = await start(t);
  const first = await run("layers put override -", '{"on":false,"menu":{"a":1,"b":1}}');
  assert.doesNotMatch(first.errors, /warning/);
  const second = await run("layers put override -", '{"menu":{"a":2}}');
  assert.match(second.errors, /no longer overridden.*revision 1.*\n {2}\/on\n {2}\/menu\/b\n/);
});

test("the kill switch does not say that nothing was changed when only its check is refused", async (t) => {
  const { rig, run } = await start(t);
  await rig.spend({ d1RowsRead: 4_850_000 });
  await rig.get(0, "/api/config?shop=a.test");
  await rig.advance(2 * MINUTE);
  const { errors } = await run("layers put override -", '{"on":false}');
  assert.match(errors, /the change holds, but/);
  assert.doesNotMatch(errors, /nothing was changed/i);
});

test("a release whose time is past needs --force", async (t) => {
  const { run } = await start(t);
  const line = "release start pro - --at 2020-01-01T00:00:00Z";
  assert.match((await run(line)).errors, /is past.*--force/);
  assert.equal((await run(`${line} --force`)).code, 0);
});
