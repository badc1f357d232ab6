import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { test } from "node:test";
import { inTurn } from "../rig/http.js";
import { HOUR, SECOND, startRig } from "../rig/rig.js";

const MIB = 1 << 20;
const vars = (url) => ({
  COLLECTIONS: { files: {}, mirror: { origin: `${url}/mirror/{id}` }, users: { private_fields: "/token" } },
});
const put = (rig, path, body) =>
  rig.admin(0, "PUT", `/records/${path}`, undefined, { body, headers: { "content-type": "application/zip" } });
const chunked = (bytes) =>
  Readable.from(
    Array.from({ length: Math.ceil(bytes.length / 70_000) }, (_, index) =>
      bytes.subarray(index * 70_000, (index + 1) * 70_000),
    ),
  );
const objectsIn = async (rig) => (await (await rig.miniflare.getR2Bucket("BLOBS", "isolate-0")).list()).objects.length;

test("with R2, large values stream both ways, and cron removes the ones replaced", async (t) => {
  const rig = await startRig(t, { isolates: 2, r2: true, vars });
  const [first, second] = [randomBytes(26 * MIB), randomBytes(11 * MIB)];
  for (const [bytes, body] of [
    [first, first],
    [second, chunked(second)],
  ]) {
    assert.ok((await put(rig, "files/big", body)).json.success);
    await rig.advance(5 * SECOND);
    const read = await rig.get(1, "/api/records/files/big");
    assert.ok(read.bytes.equals(bytes));
    assert.equal(read.headers["content-type"], "application/zip");
    assert.equal(
      (await rig.get(1, "/api/records/files/big", { headers: { "if-none-match": read.headers.etag } })).status,
      304,
    );
  }
  assert.equal((await put(rig, "files/big", chunked(second))).json.result, "unchanged");
  assert.equal((await rig.admin(0, "GET", "/records/files")).json.large[0].size, second.length);

  await rig.cron();
  assert.equal(await objectsIn(rig), 3, "a retired copy may still be on its way to a reader");
  await rig.advance(HOUR + SECOND);
  await rig.cron();
  assert.equal(await objectsIn(rig), 1);
  assert.ok((await rig.get(1, "/api/records/files/big")).bytes.equals(second));
  await rig.admin(0, "DELETE", "/records/files/big");
  await rig.advance(HOUR + SECOND);
  await rig.cron();
  assert.equal(await objectsIn(rig), 0);
});

test("a value over the limit is refused, and one that cannot be filtered is not public", async (t) => {
  const rig = await startRig(t, { isolates: 1, r2: true, vars });
  assert.equal((await put(rig, "files/huge", chunked(Buffer.alloc(33 * MIB)))).status, 413);
  assert.equal(await objectsIn(rig), 0);
  await put(rig, "users/u", JSON.stringify({ token: "secret", padding: "x".repeat(2 * MIB) }));
  assert.equal((await rig.get(0, "/api/records/users/u")).json.code, "not-filterable");
  assert.equal((await rig.admin(0, "GET", "/records/users/u")).json.token, "secret");
});

test("without R2, 1 MiB of any bytes fits, and more is a 413 that says how to enable it", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars });
  for (const bytes of [randomBytes(MIB), Buffer.alloc(MIB, '"'), Buffer.alloc(0)]) {
    await put(rig, "files/f", bytes);
    assert.ok((await rig.get(0, "/api/records/files/f")).bytes.equals(bytes));
  }
  for (const body of [Buffer.alloc(MIB + 1), chunked(Buffer.alloc(MIB + 1))]) {
    const refused = await put(rig, "files/f", body);
    assert.equal(refused.status, 413);
    assert.match(refused.json.detail, /R2.*BLOBS/);
  }
});

for (const [name, r2, fetches, faults] of [
  ["is kept in R2", true, 1, {}],
  ["passes through without R2", false, 2, {}],
  ["passes through while R2 fails", true, 4, { r2: { mode: "fail" } }],
]) {
  test(`an origin's large value ${name}`, async (t) => {
    const rig = await startRig(t, { isolates: 1, r2, vars });
    await rig.fail(faults);
    const body = randomBytes(3 * MIB);
    for (const [id, headers] of Object.entries({ declared: {}, chunked: { "transfer-encoding": "chunked" } })) {
      rig.origin.on(`/mirror/${id}`, { headers: { "content-type": "image/png", ...headers }, body });
      assert.deepEqual(
        await inTurn(2, async () => (await rig.get(0, `/api/records/mirror/${id}`)).bytes.equals(body)),
        [true, true],
      );
      assert.equal(rig.origin.seen(`/mirror/${id}`).length, fetches);
    }
  });
}
