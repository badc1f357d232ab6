// `weir deploy` and Custom Domains, with the real wrangler against a mock of Cloudflare's API.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { connect } from "node:net";
import { join } from "node:path";
import { describe, test } from "node:test";
import { apiFor } from "../../scripts/lib/deploy/api.js";
import { parseConfig } from "../../scripts/lib/project.js";
import { ACCOUNTS, startCloudflare } from "./cloudflare-api.js";
import { AT_A_TERMINAL, assertEnds, NO_ORIGINS, projectStarter } from "./deploy-rig.js";

const setUp = projectStarter();
const domain = (host) => `{ pattern = "${host}", custom_domain = true }`;
const withDomains = (hosts) => (toml) => `routes = [${hosts.map(domain).join(", ")}]\n${toml}`;
const withSite = withDomains(["www.shop.test"]);
const draft = () => ({ secrets: {}, deployment: "draft" });

describe("weir deploy with a Custom Domain", { concurrency: 2 }, () => {
  test("a DNS record is replaced only with the option, which a redeploy does not need", async (t) => {
    const { cloud, home, deploy } = await setUp(t, (toml) => `route = ${domain("WWW.shop.test")}\n${toml}`);
    cloud.dnsRecords.add("www.shop.test");
    const env = { CLOUDFLARE_API_TOKEN: "token-of-the-test" };
    const refused = await deploy({ args: ["--d1-location", "weur"], env });
    assertEnds(refused, 1, /www.shop.test: .*any DNS record.*\nTo take them, add: --take-domain www.shop.test\n/);
    assert.deepEqual([cloud.changes, refused.secrets, [...cloud.logins]], [[], {}, ["Bearer token-of-the-test"]]);
    const logs = readdirSync(home, { recursive: true }).filter((file) => /wrangler-.*\.log$/.test(file));
    const written = logs.map((file) => readFileSync(join(home, file), "utf8"));
    assert.ok(logs.length > 0 && ![refused.text, ...written].join().includes(env.CLOUDFLARE_API_TOKEN));

    assertEnds(await deploy({ args: ["--take-domain", "https://www.Shop.test/"] }), 0, /Weir is healthy/);
    assert.deepEqual([cloud.domains, cloud.dnsRecords.size], [{ "www.shop.test": "weir" }, 0]);
    assertEnds(await deploy(), 0, /Weir is healthy/);
  });

  test("the refusal names who has each host, in the account that wrangler uses", async (t) => {
    const hosts = ["own.test", "other.test", "record.test", "free.test", "granted.test"];
    const { cloud, folder, deploy } = await setUp(t, withDomains(hosts));
    Object.assign(cloud, {
      accounts: ACCOUNTS,
      worker: draft(),
      domains: { "own.test": "weir", "other.test": "blog" },
    });
    cloud.dnsRecords.add("record.test").add("granted.test");
    const dotEnv = `CLOUDFLARE_ACCOUNT_ID=${ACCOUNTS[1].id}\nCLOUDFLARE_API_KEY=key\nCLOUDFLARE_EMAIL=me@shop.test\n`;
    writeFileSync(join(folder, ".env"), dotEnv);
    const run = await deploy({ args: ["--take-domain", "granted.test"], env: { CLOUDFLARE_API_TOKEN: undefined } });
    assertEnds(run, 1, /add: --take-domain other.test --take-domain record.test --take-domain free.test\n/);
    assert.deepEqual(run.text.match(/(?<=^ {2})\w+\.test: .*/gm), [
      "other.test: the Worker blog has it, and would lose it",
      "record.test: it has a DNS record, which would be replaced",
      "free.test: Cloudflare knows of no Worker or DNS record that has it",
    ]);
    assert.deepEqual([cloud.changes, [...cloud.accountsUsed], [...cloud.logins]], [[], [ACCOUNTS[1].id], ["key"]]);
  });

  test("a wrangler.jsonc beside the toml is what is checked and deployed", async (t) => {
    const { cloud, folder, deploy, toml } = await setUp(t);
    const [file, before] = [join(folder, "wrangler.jsonc"), toml()];
    writeFileSync(file, '{ "name": "blog" }');
    assertEnds(await deploy(), 1, /wrangler.jsonc has none of Weir's bindings/);

    const { workers_dev, ...config } = parseConfig(folder, withSite(before));
    const text = `// Mine.\n${JSON.stringify({ ...config, vars: { FROM: "jsonc" } })}`;
    writeFileSync(file, text);
    cloud.dnsRecords.add("www.shop.test");
    assertEnds(await deploy(), 1, /add: --take-domain www.shop.test/);
    assert.deepEqual(cloud.changes, []);

    const run = await deploy({ args: ["--take-domain", "www.shop.test", "--page-origin", "https://live.test"] });
    assertEnds(run, 0, /warning: wrangler deploys with wrangler.jsonc.*warning: .*Set PAGE_ORIGIN_URL = /s);
    assert.ok(cloud.worker.bindings.some(({ text }) => text === "jsonc"));
    assert.deepEqual([cloud.domains, toml(), readFileSync(file, "utf8")], [{ "www.shop.test": "weir" }, before, text]);
  });

  test("if Cloudflare will not say who has the host, it is refused", async (t) => {
    const { cloud, deploy } = await setUp(t, withSite);
    cloud.refuse(/GET \/workers\/domains/, "unavailable");
    assertEnds(await deploy(), 1, /www.shop.test: cannot tell who has it.*unavailable\n.*--take-domain www.shop.test/);
    assertEnds(
      await deploy({ args: ["--take-domain", "shop.test"] }),
      1,
      /shop.test is not a Custom.*has www.shop.test/,
    );
    assert.deepEqual(cloud.changes, []);
  });

  test("a terminal counts only if a person is at both its ends", AT_A_TERMINAL, async (t) => {
    const { cloud, deploy } = await setUp(t, withSite);
    cloud.domains["www.shop.test"] = "blog";
    for (const how of [{ env: { CI: "true" } }, { redirect: "</dev/null" }, { redirect: ">/dev/null" }])
      assertEnds(await deploy({ args: NO_ORIGINS, dialogue: [], ...how }), 1, /nothing was deployed.*Worker blog/s);
    assert.deepEqual(cloud.changes, []);
  });

  test("a no to Weir changes nothing, and a no to wrangler afterwards is a failure too", AT_A_TERMINAL, async (t) => {
    const { cloud, deploy } = await setUp(t, withSite);
    cloud.dnsRecords.add("www.shop.test");
    assertEnds(
      await deploy({ args: NO_ORIGINS, dialogue: [[/Take them\?/, "\r"]] }),
      1,
      /nothing was deployed.*declined/,
    );
    assert.deepEqual(cloud.changes, []);

    const dialogue = [
      [/Take them\?/, "y\r"],
      [/Update them to point/, "n"],
    ];
    assertEnds(await deploy({ dialogue }), 1, /was skipped.*the Worker is live.*routes or cron may be missing/s);
    assert.deepEqual([cloud.domains, cloud.dnsRecords.size], [{}, 1]);
  });
});

test("the look-up goes through the proxy that the variables name", async (t) => {
  const cloud = await startCloudflare(t);
  const tunnels = [];
  const proxy = createServer().on("connect", ({ url }, client) => {
    tunnels.push(url);
    t.after(() => client.destroy());
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    const server = connect(Number(new URL(cloud.url).port), "127.0.0.1");
    t.after(() => server.destroy());
    client.pipe(server).pipe(client);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close());
  // The mock has no TLS, so HTTP_PROXY stands in for HTTPS_PROXY.
  t.mock.property(process, "env", { HTTP_PROXY: `http://127.0.0.1:${proxy.address().port}` });
  const text = `CF API REQUEST: GET ${cloud.url}/accounts/${ACCOUNTS[0].id}/workers/scripts/\n"token": "dummy"`;
  await apiFor({ wrangler: () => ({ text }) })("/workers/domains?hostname=www.shop.test");
  assert.deepEqual(tunnels, [new URL(cloud.url).host]);
});
