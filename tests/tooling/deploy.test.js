// `weir deploy` with the real wrangler, against a mock of Cloudflare's API.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { promisify } from "node:util";
import { ipOriginProblem, originWarnings } from "../../scripts/lib/ip-origins.js";
import { withKey } from "../../scripts/lib/toml.js";
import { root } from "../rig/bundle.js";
import { ACCOUNTS } from "./cloudflare-api.js";
import { AT_A_TERMINAL, assertEnds, guardedEnvironment, NO_ORIGINS, projectStarter, secretsIn } from "./deploy-rig.js";
import { scratchFolder } from "./processes.js";

const MIGRATIONS = readdirSync(join(root, "migrations"));
const SECRETS = ["ADMIN_TOKEN", "KEY_ENCRYPTION_SECRET"];
const ROUTE = 'routes = [{ pattern = "shop.test/*", zone_id = "zone" }]\n';

const setUp = projectStarter();

const withoutWorkersDev = (toml) => toml.replace("workers_dev = true\n", "");

describe("weir deploy", { concurrency: 2 }, () => {
  test("a first deploy comes before the migrations, and a second after them and with the same secrets", async (t) => {
    const { cloud, worker, guard, folder, deploy, printed } = await setUp(t, (toml) => ROUTE + toml);
    let shownAtUpload;
    cloud.onUpload = () => {
      shownAtUpload = secretsIn(printed());
    };
    const first = await deploy();
    assertEnds(first, 0, /Weir is healthy at https:\/\/weir.mock.workers.dev/);
    assert.deepEqual(Object.keys(first.secrets), SECRETS);
    assert.deepEqual([shownAtUpload, cloud.worker.secrets], [first.secrets, first.secrets]);
    assert.deepEqual([cloud.steps.splice(0), cloud.migrations()], [["upload", "migrate"], MIGRATIONS]);
    assert.deepEqual([cloud.worker.workersDev, cloud.worker.routes.length, cloud.worker.crons.length], [true, 1, 1]);
    assert.equal(cloud.worker.observability.redact_query_string, true);
    assert.doesNotMatch(first.text, /weir: warning/);

    writeFileSync(join(folder, "migrations/9999_later.sql"), "CREATE TABLE later (id INTEGER);");
    const second = await deploy({ args: ["--url", worker.url] });
    assertEnds(second, 0, /Weir is healthy at http:\/\/127.0.0.1/);
    assert.deepEqual([cloud.steps, second.secrets, cloud.worker.secrets], [["migrate", "upload"], {}, first.secrets]);
    assert.equal(worker.seen("/api/health").length, 2);
    const guarded = new Set(guard.seen().map(({ program }) => program));
    assert.deepEqual(guarded, new Set(["cli.js", "weir.js"]), "the guard saw wrangler's calls and the health check");
  });

  test(
    "a query needs its Hyperdrive binding, whose caching is turned off only with leave",
    AT_A_TERMINAL,
    async (t) => {
      const { cloud, deploy, folder, toml } = await setUp(
        t,
        (own) => `${own}\n[vars.COLLECTIONS.plans]\nquery = "SELECT $1"\n`,
      );
      assertEnds(await deploy(), 1, /nothing was changed.*HYPERDRIVE is missing.*--caching-disabled/s);
      const binding = `\n[[hyperdrive]]\nbinding = "HYPERDRIVE"\nid = "${cloud.hyperdrive.id}"\n`;
      writeFileSync(join(folder, "wrangler.toml"), toml() + binding);
      assertEnds(await deploy(), 0, /warning: HYPERDRIVE caches queries.*hyperdrive update d+ --caching-disabled/);
      assert.equal(cloud.hyperdrive.caching.disabled, false);
      const { code, text } = await deploy({ args: NO_ORIGINS, dialogue: [[/Turn it off/, "y\n"]] });
      assert.deepEqual([code, cloud.hyperdrive.caching.disabled, /warning: HYPER/.test(text)], [0, true, false]);
    },
  );

  test("with no cron left, a first deploy is live and migrated; a later upload's failure is told apart", async (t) => {
    const { cloud, deploy } = await setUp(t);
    cloud.refuse(/schedules/, "You have exceeded the limit of 5 cron triggers");
    const run = await deploy();
    assertEnds(run, 1, /limit of 5 cron triggers.*the Worker is live with the secrets above, but wrangler failed/s);
    assert.deepEqual([cloud.worker.secrets, cloud.migrations()], [run.secrets, MIGRATIONS]);

    cloud.refuse(/POST \/script\/versions/, "upload refused");
    assertEnds(await deploy(), 1, /upload refused.*no new version went live/s);
  });

  test("a Worker that has only had a secret set keeps it, and is migrated after a bad route", async (t) => {
    const { cloud, deploy } = await setUp(t, (toml) => ROUTE + toml);
    cloud.worker = { secrets: { ADMIN_TOKEN: "mine" }, deployment: "draft" };
    cloud.refuse(/PUT \/script\/routes/, "Route pattern must include zone name");
    const run = await deploy();
    assertEnds(run, 1, /must include zone name.*the Worker is live/s);
    assert.deepEqual(Object.keys(run.secrets), ["KEY_ENCRYPTION_SECRET"]);
    assert.deepEqual(cloud.worker.secrets, { ADMIN_TOKEN: "mine", ...run.secrets });
    assert.deepEqual(cloud.steps, ["upload", "migrate"]);
  });

  test("after a failed upload, the next run says that its secrets replace those shown", async (t) => {
    const { cloud, worker, folder, deploy, toml } = await setUp(t);
    cloud.refuse(/PUT \/script$/, "upload refused");
    const failed = await deploy();
    assertEnds(failed, 1, /no new version went live.*unless the next run shows new ones/);
    assert.deepEqual([Object.keys(failed.secrets), cloud.steps], [SECRETS, []]);

    // KV and D1 were made before the upload, and wrangler takes them up again only by id.
    cloud.refusals.clear();
    assertEnds(await deploy(), 1, /"weir-kv" already exists.*c{32}.*set 'id' on the "KV" binding/s);
    const mended = toml()
      .replace('binding = "KV"', `$&\nid = "${cloud.namespaces[0].id}"`)
      .replace('binding = "DB"', `$&\ndatabase_id = "${cloud.database.uuid}"`);
    writeFileSync(join(folder, "wrangler.toml"), mended);
    const problems = [{ detail: "D1 lacks tables", fix: "migrate" }];
    worker.on("/api/health", { status: 503, body: JSON.stringify({ ok: false, problems }) });
    const run = await deploy();
    assert.match(run.text, /replaces any shown before. ADMIN_TOKEN=/);
    assert.deepEqual([cloud.worker.secrets, cloud.migrations()], [run.secrets, MIGRATIONS]);
    assertEnds(run, 1, /deployed, but not healthy:\s+D1 lacks tables\s+migrate/);
  });

  test("failed migrations leave a first deploy live, and stop a later one before its upload", async (t) => {
    const { cloud, deploy } = await setUp(t);
    cloud.refuse(/query/, "D1 is down");
    assertEnds(await deploy(), 1, /the Worker is live with the secrets above, but the migrations failed/);
    const { deployment } = cloud.worker;
    assertEnds(await deploy(), 1, /the migrations failed, so nothing was uploaded/);
    assert.equal(cloud.worker.deployment, deployment);
  });

  test("a database that is named but not made yet is migrated after the upload", async (t) => {
    const { cloud, deploy } = await setUp(t, (toml) => toml.replace('binding = "DB"', '$&\ndatabase_name = "mine"'));
    cloud.worker = { secrets: {}, deployment: "draft" };
    assertEnds(await deploy(), 0, /Weir is healthy/);
    assert.deepEqual([cloud.steps, cloud.database.name], [["upload", "migrate"], "mine"]);
  });

  test("when Cloudflare will not say what is live, neither does the message", async (t) => {
    const { cloud, deploy } = await setUp(t);
    cloud.onUpload = () => cloud.refuse(/schedules|deployments/, "unavailable");
    assertEnds(await deploy(), 1, /did not say whether the new version is live.*Keep the secrets above/);
  });

  test("a declined overwrite is a failure", AT_A_TERMINAL, async (t) => {
    const { cloud, worker, deploy } = await setUp(t);
    cloud.worker = { secrets: {}, deployment: "theirs", source: "api" };
    const run = await deploy({ args: NO_ORIGINS, dialogue: [[/Would you like to continue/, "n"]] });
    assertEnds(run, 1, /the overwrite was declined/);
    assert.doesNotMatch(run.text, /deployed/i);
    assert.deepEqual([cloud.worker.deployment, cloud.steps, worker.requests], ["theirs", [], []]);
  });

  test("at a terminal it asks for the origins and the account, and saves them", AT_A_TERMINAL, async (t) => {
    const { cloud, deploy, toml } = await setUp(t, withoutWorkersDev);
    cloud.accounts = ACCOUNTS;
    const dialogue = [
      [/URL of a shop's config/, "https://app.test/no-placeholder\r"],
      [/needs \{shop\}.*URL of a shop's config/s, "http://127.0.0.1/{shop}\r"],
      [/IP address.*URL of a shop's config/s, " https://app.test/{shop} \r"],
      [/URL of the site/, "\r"],
      [/2\. Moss & Co.*Account to deploy to/s, "3\r"],
      [/Account to deploy to/, "2\r"],
    ];
    assertEnds(await deploy({ dialogue }), 0, /Weir is healthy/);
    assert.match(toml(), /^CONFIG_ORIGIN_URL = "https:\/\/app.test\/\{shop\}"\nPAGE_ORIGIN_URL = ""$/m);
    assert.match(toml(), /^account_id = "b{32}"\nworkers_dev = true\n/);
    assert.deepEqual([...cloud.accountsUsed], [ACCOUNTS[1].id]);
  });

  test("with several accounts and no terminal, it lists them unless one is named", async (t) => {
    const { cloud, folder, deploy, toml } = await setUp(t);
    cloud.accounts = ACCOUNTS;
    assertEnds(await deploy(), 1, /Set CLOUDFLARE_ACCOUNT_ID, or account_id.*\n.*Fern: a{32}\n.*Moss & Co: b{32}/);
    assert.equal(cloud.accountsUsed.size, 0);

    // The first call shows which account is used, so the runs can end there.
    cloud.refuse(/secrets/, "unavailable");
    await deploy({ env: { CLOUDFLARE_ACCOUNT_ID: ACCOUNTS[1].id } });
    writeFileSync(join(folder, "wrangler.toml"), `account_id = "${ACCOUNTS[0].id}"\n${toml()}`);
    await deploy();
    assert.deepEqual([...cloud.accountsUsed], [ACCOUNTS[1].id, ACCOUNTS[0].id]);
  });

  test("a failure to list the secrets is not taken for a first deploy", async (t) => {
    const { cloud, deploy } = await setUp(t);
    cloud.refuse(/secrets/, "unavailable");
    const run = await deploy();
    assertEnds(run, 1, /nothing was changed.*unavailable/s);
    assert.deepEqual([cloud.steps, run.secrets], [[], {}]);
  });

  test("where a route has turned workers.dev off, it comes back only for the dashboard", async (t) => {
    const { folder, deploy, toml } = await setUp(t, (toml) => ROUTE + withoutWorkersDev(toml));
    // The file is settled before the first call, so no login is needed.
    const signedOut = (...args) => deploy({ args, env: { CLOUDFLARE_API_TOKEN: undefined } });
    const before = toml();
    assertEnds(await signedOut(), 1, /routes turn the workers.dev host off.*not signed in.*wrangler login/s);
    assert.equal(toml(), before);
    await signedOut("--dashboard-host", "weir.mock.workers.dev");
    assert.match(toml(), /^workers_dev = true\n/);
    writeFileSync(join(folder, "wrangler.toml"), toml().replace("workers_dev = true", "workers_dev = false"));
    await signedOut();
    assert.deepEqual(toml().match(/^workers_dev.*/gm), ["workers_dev = false"]);
  });

  test("an origin that is an IP address is refused before anything changes, but a dry run only warns", async (t) => {
    const collections = `
[vars.COLLECTIONS]
inline = { origin = 'http://[::1]/{id}' }
named.origin = "https://app.test/{id}"
[vars.COLLECTIONS.plans]
origin = "http://2130706433/{id}"
`;
    const { guard, deploy, toml } = await setUp(t, (toml) => withoutWorkersDev(toml) + collections);
    const before = toml();
    const args = ["--config-origin", "http://127.0.0.1/{shop}", "--page-origin", "http://0x7f.1"];
    const run = await deploy({ args });
    assertEnds(run, 1, /nothing was changed: .* cannot fetch an IP address/);
    assert.deepEqual(run.text.match(/\S+(?= = )/g), [
      "CONFIG_ORIGIN_URL",
      "PAGE_ORIGIN_URL",
      "COLLECTIONS.inline.origin",
      "COLLECTIONS.plans.origin",
    ]);
    assertEnds(await deploy({ args: [...args, "--dry-run"] }), 0, /a real run would be refused/);
    assert.deepEqual([toml(), guard.seen()], [before, []]);
  });

  test("a wrangler.toml that does not parse is named, with its line", async (t) => {
    const { deploy } = await setUp(t, (toml) => `\n= 1\n${toml}`);
    assertEnds(await deploy(), 1, /cannot read wrangler.toml: line 2: \w/);
  });
});

test("an IP address is known in any spelling, and a name that looks like one is not", () => {
  const addresses = ["127.1", "0177.0.0.1", "0x7F000001", "127.0.0.1.:8080", "%31%32%37.0.0.1", "１２７。0。0。1"];
  for (const host of [...addresses, "[::1]:80", "[::ffff:127.0.0.1]", "{shop}@127.0.0.1"]) {
    assert.ok(ipOriginProblem({ PAGE_ORIGIN_URL: ` HTTP://${host}/{host}` }), host);
    assert.ok(ipOriginProblem({ COLLECTIONS: JSON.stringify({ plans: { origin: `https://${host}/{id}` } }) }), host);
  }
  for (const url of ["", "https://{host}", "https://127.0.0.1.example.com", "https://app.test/127.0.0.1"])
    assert.equal(ipOriginProblem({ PAGE_ORIGIN_URL: url, COLLECTIONS: "{" }), undefined, url);
});

test("origins on this machine or on the account's own workers.dev are warned of", () => {
  const warnings = (vars) => originWarnings(vars, "https://weir.fern.workers.dev").join();
  assert.match(warnings({ PAGE_ORIGIN_URL: "http://LocalHost:3000" }), /this machine:\n {2}PAGE_ORIGIN_URL/);
  assert.match(warnings({ CONFIG_ORIGIN_URL: "https://app.fern.workers.dev/{shop}" }), /1042.*\n {2}CONFIG_ORIGIN_URL/);
  assert.match(warnings({ ORIGIN_HOSTS: ["*.shop.test", "127.0.0.1"] }), /ORIGIN_HOSTS: 127.0.0.1$/);
  assert.equal(warnings({ PAGE_ORIGIN_URL: "https://app.moss.workers.dev", ORIGIN_HOSTS: "*.shop.test" }), "");
});

test("a top-level key replaces its own line, and never one in a table", () => {
  assert.equal(withKey('account_id = ""\n[vars]\n', [], "account_id", "a"), 'account_id = "a"\n[vars]\n');
  assert.equal(withKey("\uFEFF[env.x]\nkey = false\n", [], "key", true), "key = true\n[env.x]\nkey = false\n");
});

test("the guard refuses and records other hosts", async (t) => {
  const { env, seen } = guardedEnvironment(scratchFolder(t));
  // Each of these would stay on this machine even if the guard let it through.
  const script = `for (const attempt of [
    () => fetch("http://127.0.0.2:4"),
    () => require("node:tls").connect(4, "127.0.0.3"),
    () => require("node:net").connect(4, "127.0.0.4"),
    () => require("node:dns").promises.lookup("127.0.0.5"),
    () => require("node:dgram").createSocket("udp4").unref().send("", 4, "127.0.0.6"),
  ]) Promise.resolve().then(attempt).catch((error) => console.log((error.cause ?? error).message));`;
  const { stdout } = await promisify(execFile)(process.execPath, ["-e", script], { env, timeout: 30_000 });
  const refused = seen()
    .filter(({ isAllowed }) => !isAllowed)
    .map(({ target }) => target);
  assert.deepEqual(refused.sort(), ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5", "UDP"]);
  assert.equal(stdout.match(/guard refused/g).length, 5);
});
