// A config's IP rules, and the visitor's address that they judge.
import assert from "node:assert/strict";
import { test } from "node:test";
import { weir } from "../rig/cli.js";
import { inTurn } from "../rig/http.js";
import { pseudoIpv4 } from "../rig/network.js";
import { CONFIG, SECOND, SHOP, startRig } from "../rig/rig.js";

const CHECKED = `${CONFIG}&check-ip=true`;
const from = (address, more) => ({ headers: { "cf-connecting-ip": address, "cf-ipcountry": "DE", ...more } });
const push = (rig, config) => rig.admin(0, "PUT", `/records/config/${SHOP}`, config);

test("a read with check-ip is the usual answer with the verdict in a header, also when it is a 304", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await push(rig, { ipBlocking: { blockedIps: ["198.51.100.7"] }, open: true });
  const plain = await rig.get(0, CONFIG, from("198.51.100.7"));
  assert.deepEqual([plain.headers["weir-access"], plain.headers["cache-control"]], [undefined, "no-cache"]);
  const { etag } = plain.headers;
  for (const [address, verdict] of [
    ["198.51.100.7", '{"allowed":false,"reason":"blocked-ip","country":"DE"}'],
    ["192.0.2.1", '{"allowed":true,"country":"DE"}'],
  ]) {
    assert.equal((await rig.get(0, `/api/check-ip-access?shop=${SHOP}`, from(address))).text, verdict);
    for (const [path, condition, status, body] of [
      [CHECKED, {}, 200, plain.text],
      [CHECKED, { "if-none-match": etag }, 304, ""],
      [`/api/protection-config?check%2Dip=1&shop=${SHOP}`, {}, 200, plain.text],
    ]) {
      const answer = await rig.get(0, path, from(address, condition));
      const { headers } = answer;
      assert.deepEqual(
        [answer.status, answer.text, headers.etag, headers["weir-access"], headers["cache-control"]],
        [status, body, etag, verdict, "private, no-cache"],
      );
      assert.match(headers["access-control-expose-headers"], /\bWeir-Access\b/);
    }
  }
  for (const path of [`${CONFIG}&check-ip=false`, `/api/records/config/${SHOP}?check-ip=true`])
    assert.equal((await rig.get(0, path)).headers["weir-access"], undefined);
  assert.match((await rig.get(0, `${CONFIG}&check-ip=maybe`)).json.detail, /^check-ip: expected true or false/);

  // The rules are private, so a change to them alone leaves the ETag as it is.
  await push(rig, { ipBlocking: { blockedCountries: ["DE"] }, open: true });
  const changed = await rig.get(0, CHECKED, from("192.0.2.1", { "if-none-match": etag }));
  assert.deepEqual([changed.status, JSON.parse(changed.headers["weir-access"]).reason], [304, "blocked-country"]);
});

test("a verdict is never repeated for another visitor, and its read counts once", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  await push(rig, { ipBlocking: { blockedIps: ["192.0.2.1"] } });
  await rig.calls();
  await inTurn(60, async (index) => {
    const { headers } = await rig.send(0, CHECKED, from(`192.0.2.${index % 3}`));
    assert.equal(JSON.parse(headers["weir-access"]).allowed, index % 3 !== 1);
  });
  assert.equal((await rig.calls()).shortcut, 0);
  await rig.advance(21 * SECOND);
  assert.equal((await rig.admin(0, "GET", "/usage")).json.usage[0].requests, 60);
});

test("a config whose rules cannot be read is served without a verdict", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: () => ({ COLLECTIONS: { config: { private_fields: [] } } }) });
  const config = { ipBlocking: { blockedIps: ["192.0.2.1"] }, filler: "x".repeat(1 << 20) };
  rig.origin.configs.set(SHOP, config);
  const { status, json, headers } = await rig.get(0, CHECKED, from("192.0.2.1"));
  assert.deepEqual([status, headers["weir-access"]], [200, undefined]);
  assert.deepEqual(json, config);
});

test("the script may be embedded by a page that requires a resource policy", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const whole = await rig.get(0, "/api/client.js");
  const unchanged = await rig.get(0, "/api/client.js", { headers: { "if-none-match": whole.headers.etag } });
  assert.equal(unchanged.status, 304);
  for (const { headers } of [whole, unchanged]) assert.equal(headers["cross-origin-resource-policy"], "cross-origin");
});

test("with Pseudo IPv4, rules judge the real address, and nobody can claim one", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const ipBlocking = {
    blockedIps: ["2001:db8::7", "198.51.100.7", pseudoIpv4("2001:db8::8")],
    blockedCidrs: ["2001:db8:1::/48", "240.0.0.0/4"],
    allowedIps: ["2001:db8:1::9"],
  };
  await push(rig, { ipBlocking });
  const reasonFor = async (...visitor) => {
    const { reason } = (await rig.get(0, `/api/check-ip-access?shop=${SHOP}`, from(...visitor))).json;
    assert.equal(JSON.parse((await rig.get(0, CHECKED, from(...visitor))).headers["weir-access"]).reason, reason);
    return reason;
  };
  for (const setting of [undefined, "add_header", "overwrite_header"]) {
    await rig.zones({ pseudoIpv4: setting });
    for (const [address, reason] of [
      ["2001:db8::7", "blocked-ip"],
      ["2001:db8:1::5", "blocked-cidr"],
      ["198.51.100.7", "blocked-ip"],
      ["2001:db8::8", setting === "overwrite_header" ? "blocked-ip" : undefined],
      ["2001:db8:1::9", undefined],
      ["2001:db8:2::1", undefined],
    ]) {
      assert.equal(await reasonFor(address), reason, `${address} with ${setting}`);
      assert.equal(await reasonFor(address, { "cf-connecting-ipv6": "2001:db8:1::9" }), reason);
    }
  }
});

test("with Pseudo IPv4, a /64 is still one client to the flood guard", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { UNKNOWN_LOOKUPS_PER_MINUTE: 5 } });
  await rig.zones({ pseudoIpv4: "overwrite_header" });
  const ask = async (shop, address) => (await rig.get(0, `/api/config?shop=${shop}.test`, from(address))).status;
  const statuses = await inTurn(8, (index) => ask(`x${index}`, `2001:db8::${index + 1}`));
  assert.deepEqual(statuses, [404, 404, 404, 404, 404, 429, 429, 429]);
  assert.equal(await ask("y", "2001:db8:1::1"), 404);
});

test("an origin gets the addresses that Cloudflare gave, and none that the visitor claims", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const [real, pseudo] = ["2001:db8::7", pseudoIpv4("2001:db8::7")];
  const spelt = { cf_connecting_ipv6: "2001:db8::66", cf_connecting_ip: "192.0.2.66", cf_pseudo_ipv4: "240.0.0.66" };
  const claims = { ...spelt, "cf-connecting-ipv6": "2001:db8::66" };
  const names = ["x-forwarded-for", "x-real-ip", "cf-connecting-ipv6", "cf-pseudo-ipv4"];
  for (const [setting, address, claimed, expected] of [
    ["overwrite_header", real, claims, [pseudo, pseudo, real, undefined]],
    ["add_header", real, claims, [real, real, undefined, pseudo]],
    [
      "add_header",
      "192.0.2.1",
      { ...claims, "cf-pseudo-ipv4": "240.0.0.66" },
      ["192.0.2.1", "192.0.2.1", undefined, undefined],
    ],
  ]) {
    await rig.zones({ pseudoIpv4: setting });
    for (const [path, more] of [
      ["/filled", {}],
      ["/passed-on", { cookie: "session=1" }],
    ]) {
      await rig.get(0, `${path}/${setting}/${address.length}`, from(address, { ...claimed, ...more }));
      const { headers } = rig.origin.requests.at(-1);
      assert.deepEqual(
        names.map((name) => headers[name]),
        expected,
      );
      assert.deepEqual(
        Object.keys(spelt).filter((name) => name in headers),
        [],
      );
    }
  }
  assert.equal(rig.origin.requests.length, 6);
});

test("with Pseudo IPv4, a page that holds either of its visitor's addresses is not stored", async (t) => {
  const rig = await startRig(t, { isolates: 1, vars: { MIN_VISITS_TO_CACHE: 1 } });
  for (const [setting, name] of [
    ["overwrite_header", "x-forwarded-for"],
    ["overwrite_header", "cf-connecting-ipv6"],
    ["add_header", "cf-pseudo-ipv4"],
  ]) {
    await rig.zones({ pseudoIpv4: setting });
    rig.origin.on(`/${name}`, ({ headers }) => ({ body: `You are ${headers[name]}.` }));
    for (const address of ["2001:db8::7", "2001:db8::8", "2001:db8::9"]) {
      const own = name === "cf-connecting-ipv6" ? address : pseudoIpv4(address);
      assert.equal((await rig.get(0, `/${name}`, from(address))).text, `You are ${own}.`);
    }
  }
  await rig.zones({ pseudoIpv4: "overwrite_header" });
  rig.origin.on("/explained", ({ headers }) => ({ body: `You are ${headers["cf-connecting-ipv6"]}.` }));
  const explained = await rig.admin(0, "GET", "/cache/explain?url=/explained", undefined, from("2001:db8::7"));
  assert.equal(explained.json.reason, "visitor-address");
});

test("a pasted list applies, its bad line is named, and a doubt is not listed as skipped", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const lines = Array.from({ length: 30 }, (_, index) => `198.51.${index}.0/24 ; SBL${index}, spam`);
  [lines[0], lines[25]] = ["\ufeff; Expires: Tue, 15 Jan 2030", "198.51.300.0/24 # mistyped"];
  const pushed = await push(rig, {
    ipBlocking: { blockedCidrs: lines.join("\r\n"), blockedCountries: ["UK"], enabld: false },
  });
  const [skipped, ...doubts] = pushed.json.warnings;
  assert.equal(
    skipped,
    'ipBlocking.blockedCidrs, line 26: expected an IP address or CIDR range, got "198.51.300.0/24"',
  );
  assert.match(
    doubts.join("\n"),
    /^.*"UK" is no ISO 3166-1 code, and is read as GB\n.*unknown key "enabld".*are enabled, .*$/,
  );

  const check = async (...visitor) => (await rig.get(0, `/api/check-ip-access?shop=${SHOP}`, from(...visitor))).json;
  assert.equal((await check("198.51.29.1")).reason, "blocked-cidr");
  assert.equal((await check("192.0.2.1", { "cf-ipcountry": "GB" })).reason, "blocked-country");
  const { skippedIpRules, ipRuleDoubts } = (await rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`)).json;
  assert.deepEqual([skippedIpRules, ipRuleDoubts], [[skipped], doubts]);
  assert.deepEqual((await rig.admin(0, "GET", "/shops")).json.shops[0].skippedIpRules, [skipped]);
  assert.equal((await rig.logs()).filter((line) => line.includes("ip-rule-doubtful")).length, 2);
});

/** Pushes a config, checks that all its warnings are doubts, and gives them. */
async function doubtsOf(rig, config) {
  const { warnings = [] } = (await push(rig, config)).json;
  const { skippedIpRules, ipRuleDoubts = [] } = (await rig.admin(0, "GET", `/cache/explain?shop=${SHOP}`)).json;
  const [listed] = (await rig.admin(0, "GET", "/shops")).json.shops;
  assert.deepEqual([listed.skippedIpRules, skippedIpRules, ipRuleDoubts], [[], [], warnings]);
  return warnings.join("\n");
}

test("a list whose line ends became spaces does not lose rules in silence", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const lines = ["192.0.2.0/24 ; SBL1", "198.51.100.0/24 ; SBL2"];
  const pasted = (blockedCidrs) => doubtsOf(rig, { ipBlocking: { blockedCidrs } });
  assert.match(await pasted(lines.join(" ")), /^ipBlocking.blockedCidrs: "198.51.100.0\/24" comes after ; or #.*$/);
  assert.match(await pasted(["; title", ...lines].join(" ")), /^ipBlocking.blockedCidrs: holds notes but no rule.*$/);
  assert.equal(await pasted(["; title", "# 203.0.113.1", ...lines].join("\n")), "");
});

test("a note that could be a country is a doubt, and no skipped rule", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const doubts = await doubtsOf(rig, { ipBlocking: { blockedCountries: ["KP ; no", "RU # IT"] } });
  assert.match(doubts, /^.*"no" comes after .*\n.*"IT" comes after .*$/);
});

test("a misspelt ipBlocking is not applied, and the warning says whether it is hidden", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  for (const [key, isPublic] of [
    ["ip_blocking", true],
    ["IPBlocking", false],
  ]) {
    const doubts = await doubtsOf(rig, { [key]: { blockedIps: ["192.0.2.1"] } });
    assert.match(doubts, new RegExp(`^"${key}" is not spelt ipBlocking, so its rules are not applied`));
    assert.equal(doubts.includes("the private field /ipBlocking does not keep them out of public reads"), isPublic);
    const { json, headers } = await rig.get(0, CHECKED, from("192.0.2.1"));
    assert.deepEqual([key in json, JSON.parse(headers["weir-access"]).allowed], [isPublic, true]);
  }
});

test("weir explain shows skipped rules and doubts", async (t) => {
  const rig = await startRig(t, { isolates: 1 });
  const [skipped, doubt] = (await push(rig, { ipBlocking: { blockedIps: ["x"], enabld: true } })).json.warnings;
  const paragraphs = (await weir(rig, ["explain", SHOP])).text.trimEnd().split("\n\n");
  assert.deepEqual(paragraphs.slice(-2), [`Skipped IP rules:\n  ${skipped}`, `Doubts about IP rules:\n  ${doubt}`]);
  await push(rig, { ipBlocking: { blockedIps: ["192.0.2.1"] } });
  assert.doesNotMatch((await weir(rig, ["explain", SHOP])).text, /IP rules/);
});
