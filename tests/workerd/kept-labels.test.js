// A label keeps its giver through every way in which a record is written again.
import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { after, test } from "node:test";
import { weir } from "../rig/cli.js";
import { times, until } from "../rig/http.js";
import { SECOND, startRig } from "../rig/rig.js";

const vars = (url) => ({ COLLECTIONS: { files: {}, teams: { origin: `${url}/teams/{id}` } } });
const rig = await startRig({ after }, { isolates: 2, vars });
const JSON_TYPE = { "content-type": "application/json" };
const purgeAll = () => rig.admin(0, "POST", "/invalidate", { all: true });
const listed = async (collection, id) =>
  (await rig.admin(0, "GET", `/records/${collection}?values=false&limit=1000`)).json.records.find(
    (record) => record.id === id,
  );

/** Two shops at the origin, and a domain that it gives to one of them. */
function twoShops(word) {
  const [a, b, domain] = [`a.${word}.test`, `b.${word}.test`, `${word}.example`];
  const giveTo = (holder) => {
    for (const shop of [a, b])
      rig.origin.on(`/config/${shop}`, {
        headers: { ...JSON_TYPE, ...(shop === holder && { "x-cache-alias": domain }) },
        body: JSON.stringify(shop),
      });
  };
  const read = async (name) => {
    await rig.advance(5 * SECOND);
    const { status, json } = await rig.get(1, `/api/config?shop=${name}`);
    return status === 200 ? json : status;
  };
  giveTo(a);
  return { a, b, domain, giveTo, read };
}

const put = (shop, input = '"pushed"') => weir(rig, ["put", shop, "--json"], { input });
const rollBack = (shop, revision) => rig.admin(0, "POST", `/weir/history/config/${shop}`, { revision });

const writingAgain = {
  "weir put": (shop) => put(shop),
  "weir put of the same value, twice": async (shop) => [await put(shop, `"${shop}"`), await put(shop, `"${shop}"`)],
  "a rollback to the origin's value": async (shop) => {
    await rig.admin(0, "PUT", `/records/config/${shop}`, "bad, and without the alias");
    await rollBack(shop, 1);
  },
  "a rollback to a push that kept it": async (shop) => [await put(shop), await put(shop, "2"), await rollBack(shop, 2)],
  "an undone delete": async (shop) => {
    await put(shop);
    await rig.admin(0, "DELETE", `/records/config/${shop}`);
    await rollBack(shop, 2);
  },
  "an export and its import": async (shop) => {
    await put(shop);
    const { records } = (await rig.admin(0, "GET", "/records/config?limit=1000")).json;
    await rig.admin(0, "DELETE", `/records/config/${shop}`);
    await rig.admin(0, "POST", "/records/config", { records: records.filter(({ id }) => id === shop) });
  },
};

for (const [index, [way, writeAgain]] of Object.entries(writingAgain).entries()) {
  test(`after ${way}, the origin's alias still works, and moves when the origin moves it`, async () => {
    const { a, b, domain, giveTo, read } = twoShops(`way${index}`);
    await read(a);
    await writeAgain(a);
    assert.equal(await read(domain), await read(a));
    assert.deepEqual((await listed("config", a)).originLabels, ["aliases"]);
    giveTo(b);
    await purgeAll();
    assert.deepEqual([await read(a), await read(b), await read(domain)], [a, b, b]);
  });
}

test("an alias that a push names is the push's, though the origin gave it first", async () => {
  const { a, b, domain, giveTo, read } = twoShops("named");
  await read(a);
  await weir(rig, ["put", a, "--alias", domain], { input: `"${a}"` });
  giveTo(b);
  await purgeAll();
  assert.deepEqual([await read(a), await read(b), await read(domain)], [a, b, a]);
});

test("a push after the origin's move and purge does not keep the old alias alive", async () => {
  const { a, b, domain, giveTo, read } = twoShops("moved");
  await read(a);
  giveTo(b);
  await purgeAll();
  await put(a);
  assert.deepEqual([await read(a), await read(domain), await read(b), await read(domain)], ["pushed", 404, b, b]);
});

test("nor does one after the origin has dropped the shop altogether", async () => {
  const { a, b, domain, giveTo, read } = twoShops("dropped");
  await read(a);
  giveTo(b);
  rig.origin.on(`/config/${a}`, { status: 404 });
  await purgeAll();
  await put(a);
  assert.deepEqual([await read(a), await read(domain)], ["pushed", 404]);
});

test("a rollback to another shop's value is refused unless the origin still vouches for that shop", async () => {
  const of = (shop) => ({ headers: { ...JSON_TYPE, "x-cache-shop": shop }, body: "1" });
  rig.origin.on("/teams/handed", of("a.test"));
  await rig.get(0, "/api/records/teams/handed");
  await rig.admin(0, "PUT", "/records/teams/handed?shop=b.test", 2);
  const outcomes = [];
  for (const answer of [{ status: 404 }, { status: 500 }, of("b.test"), of("a.test")]) {
    rig.origin.on("/teams/handed", answer);
    const { status } = await rig.admin(0, "POST", "/weir/history/teams/handed", { revision: 1 });
    outcomes.push(`${status} ${(await listed("teams", "handed")).shop}`);
  }
  assert.deepEqual(outcomes, ["409 b.test", "409 b.test", "409 b.test", "200 a.test"]);
});

test("a rollback does not bring back an alias that the origin has taken away, and says so", async () => {
  const { a, b, domain, giveTo, read } = twoShops("taken");
  await read(a);
  await rig.admin(0, "PUT", `/records/config/${a}`, "bad");
  giveTo(b);
  assert.match((await rollBack(a, 1)).json.warnings.join(), /"taken.example" came from the origin/);
  assert.equal(await read(domain), 404);
});

test("a kept shop and tags that came from the origin go when the origin drops them", async () => {
  const answer = (labels) => rig.origin.on("/teams/t", { headers: { ...JSON_TYPE, ...labels }, body: "1" });
  const labels = async () => {
    const { shop, tags } = await listed("teams", "t");
    return [shop, tags];
  };
  answer({ "x-cache-shop": "a.test", "cache-groups": '"sale"' });
  await rig.get(0, "/api/records/teams/t");
  await rig.admin(0, "PUT", "/records/teams/t?keepLabels=true", 2);
  assert.deepEqual(await labels(), ["a.test", ["sale"]]);
  answer({});
  await purgeAll();
  await rig.get(0, "/api/records/teams/t");
  assert.deepEqual(await labels(), [null, []]);
});

test("a slow push keeps the labels that the record has when it is applied", async () => {
  const push = (query, value) => rig.admin(0, "PUT", `/records/files/slow?${query}`, value);
  await push("shop=a.test", 1);
  const body = new PassThrough();
  await rig.calls();
  const slow = rig.admin(1, "PUT", "/records/files/slow?keepLabels=true", undefined, { body, headers: JSON_TYPE });
  body.write(" ");
  await rig.arrivals(1, 1);
  await rig.settle();
  await push("shop=b.test", 2);
  body.end("3");
  assert.equal((await slow).status, 200);
  assert.equal((await listed("files", "slow")).shop, "b.test");

  // And one that is held between its look at D1 and its transaction.
  await rig.fail({ "d1.batch": { mode: "held", match: "INSERT INTO records", times: 1 } }, [1]);
  const late = rig.admin(1, "PUT", "/records/files/slow?keepLabels=true", 4);
  await until(async () => (await rig.calls([1]))["d1.batch.held"] === 1);
  await push("shop=c.test", 5);
  await rig.fail({});
  assert.equal((await late).status, 200);
  assert.equal((await listed("files", "slow")).shop, "c.test");
});

test("racing pushes that keep the labels are all taken", async () => {
  await rig.admin(0, "PUT", "/records/files/raced?shop=a.test", 0);
  const answers = await times(10, (value) =>
    rig.admin(value % 2, "PUT", "/records/files/raced?keepLabels=true", value),
  );
  assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([200]));
});
