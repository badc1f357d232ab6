// A push warns of an integer that JavaScript would round.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { weir } from "../rig/cli.js";
import { CONFIG, SHOP, startRig } from "../rig/rig.js";

const rig = await startRig({ after }, { isolates: 1, vars: { COLLECTIONS: { files: {} } } });
const VALUE = '{"ids":[7,9007199254740993],"asText":"9007199254740995"}';
const WARNING =
  'JavaScript\'s JSON.parse would round the integer 9007199254740993 at "/ids/1". Send it as a string, or use the exact text, which the storefront script has as weir.text';
const call = async (method, path, body, headers) =>
  (await rig.admin(0, method, path, undefined, { body, headers })).json;
const put = (record, value, type = "application/json") =>
  call("PUT", `/records/${record}`, value, { "content-type": type });

test("a PUT, a batch and `weir put` warn of it, and the value is stored as it was sent", async () => {
  assert.deepEqual((await put(`config/${SHOP}`, VALUE)).warnings, [WARNING]);
  assert.equal((await rig.get(0, CONFIG)).text, VALUE);
  assert.deepEqual((await put("files/a", VALUE, "application/ld+json")).warnings, [WARNING]);
  assert.deepEqual((await put("files/b", VALUE, "text/plain")).warnings, []);
  const batch = await call("POST", "/records/files", `{"records":[{"id":"c","value":1},{"id":"d","value":${VALUE}}]}`);
  assert.deepEqual(
    batch.records.map(({ warnings }) => warnings),
    [[], [WARNING]],
  );
  assert.equal((await weir(rig, ["put", "files/e"], { input: VALUE })).text, `e: created\nWarning: ${WARNING}\n`);
});

test("a rollback warns too, and quotes the value only to a token that may read it", async () => {
  for (const value of [`{"ipBlocking":{"blockedIps":["hidden"]},${VALUE.slice(1)}`, "{}"])
    await put("config/back.test", value);
  const rollBack = async (scopes) => {
    const { token } = await call("POST", "/weir/tokens", JSON.stringify({ name: scopes.join("-"), scopes }));
    const headers = { authorization: `Bearer ${token}` };
    return (await call("POST", "/weir/history/config/back.test", '{"revision":1}', headers)).warnings.join("\n");
  };
  const [shown, withheld] = [await rollBack(["read", "write"]), await rollBack(["write"])];
  assert.ok(shown.includes(WARNING) && shown.includes("hidden"), shown);
  assert.match(withheld, /the value has warnings/);
  assert.doesNotMatch(withheld, /hidden|9007/);
});
