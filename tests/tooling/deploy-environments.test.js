// `weir deploy --env` and `--d1-location`, with the real wrangler against a mock of Cloudflare's API.
import assert from "node:assert/strict";
import { readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { describe, test } from "node:test";
import { configOf } from "../../scripts/lib/deploy/config-file.js";
import { environmentProblem } from "../../scripts/lib/deploy/environment.js";
import { withVar } from "../../scripts/lib/project.js";
import { withKey } from "../../scripts/lib/toml.js";
import { root } from "../rig/bundle.js";
import { assertEnds, projectStarter } from "./deploy-rig.js";

const setUp = projectStarter();
const STAGING = ["--env", "staging"];
const BINDINGS = `
[[env.staging.kv_namespaces]]
binding = "KV"

[[env.staging.d1_databases]]
binding = "DB"

[[env.staging.durable_objects.bindings]]
name = "GATE"
class_name = "Gate"

[[env.staging.durable_objects.bindings]]
name = "METER"
class_name = "Meter"
`;
const signedOut = { CLOUDFLARE_API_TOKEN: undefined };

/** A production Worker that is live, with a database that no test may reach. */
function addProduction(cloud) {
  const bindings = [
    { type: "kv_namespace", name: "KV", namespace_id: "live-kv" },
    { type: "d1", name: "DB", id: "live-db" },
  ];
  cloud.worker = { secrets: { ADMIN_TOKEN: "live", KEY_ENCRYPTION_SECRET: "live" }, deployment: "live", bindings };
  cloud.databases.push({ uuid: "live-db", name: "weir-db" });
}

describe("weir deploy with an environment", { concurrency: 2 }, () => {
  test("the tables that the refusal shows make a staging that leaves production alone", async (t) => {
    const { cloud, worker, folder, deploy, toml, editToml } = await setUp(t, (toml) =>
      withVar(withVar(`route = "shop.test/*"\n${toml}`, "PAGE_ORIGIN_URL", "https://live.test"), "API_PREFIX", "/live"),
    );
    addProduction(cloud);
    worker.on("/staging/api/health", { body: JSON.stringify({ ok: true }) });
    const [production, productionToml] = [structuredClone(cloud.worker), toml()];
    const unknown = await deploy({ args: STAGING });
    assertEnds(unknown, 1, /has no environment "staging".*does not inherit the vars API_PREFIX, PAGE_ORIGIN_URL/s);
    editToml((text) => text + unknown.text.slice(unknown.text.indexOf("\n")));

    const args = [...STAGING, "--page-origin", "https://stage.test", "--d1-location", " WEur"];
    const first = await deploy({ args, env: { CLOUDFLARE_ENV: "other" } });
    assertEnds(
      first,
      0,
      /healthy at https:\/\/weir-staging.mock.*WEIR_URL=https:\/\/weir-staging.mock.workers.dev\/api,/s,
    );
    const [staging, database] = [cloud.workers["weir-staging"], cloud.databases[1]];
    const binding = (wanted) => staging.bindings.find(({ name }) => name === wanted);
    assert.deepEqual(
      [Object.keys(first.secrets).length, staging.secrets, staging.routes],
      [2, first.secrets, undefined],
    );
    assert.deepEqual([database.name, database.location, cloud.databases.length], ["weir-staging-db", "weur", 2]);
    assert.deepEqual(
      [binding("DB").database_id, binding("PAGE_ORIGIN_URL").text],
      [database.uuid, "https://stage.test"],
    );
    assert.deepEqual([cloud.namespaces[0].title, staging.observability.redact_query_string], ["weir-staging-kv", true]);
    assert.deepEqual(cloud.migrations(database), readdirSync(join(root, "migrations")));

    writeFileSync(join(folder, ".env"), "CLOUDFLARE_ENV=staging\n");
    const second = await deploy({ args: ["--d1-location", "apac"] });
    assertEnds(second, 0, /exists already and cannot move.*healthy at https:\/\/weir-staging/s);
    assert.deepEqual([second.secrets, cloud.databases.length, cloud.worker], [{}, 2, production]);
    assert.ok(toml().startsWith(productionToml));
  });

  test("staging does not take the routes that it inherits", async (t) => {
    const routes = 'routes = [{ pattern = "www.shop.test", custom_domain = true }]\n';
    // An inherited `routes` wins over the environment's own `route`.
    const own = '\n[env.staging]\nroute = "stage.shop.test/*"\n';
    const { cloud, deploy, editToml } = await setUp(t, (toml) => routes + toml + own + BINDINGS);
    cloud.domains["www.shop.test"] = "weir";
    const run = await deploy({ env: { CLOUDFLARE_ENV: "staging" } });
    assertEnds(run, 1, /www.shop.test \(production's\): the Worker weir has it.*\n.*routes = \[\].*\[env.staging\]/);

    editToml((toml) => toml.replace(routes, 'route = "shop.test/*"\n').replace(own, ""));
    assertEnds(await deploy({ args: STAGING }), 1, /weir-staging would take production's route shop.test\/\*/);
    assert.deepEqual(cloud.changes, []);
  });

  test("an id that only Cloudflare knows to be production's is refused", async (t) => {
    const ids = BINDINGS.replace('"KV"', '$&\nid = "live-kv"').replace('"DB"', '$&\ndatabase_id = "live-db"');
    const { cloud, deploy } = await setUp(t, (toml) => toml + ids);
    addProduction(cloud);
    const run = await deploy({ args: STAGING });
    assertEnds(run, 1, /production's KV namespace live-kv and D1 database live-db.*CLOUDFLARE_ENV=staging.*empty/s);
    assert.deepEqual(cloud.changes, []);
  });

  test("what --env would refuse is only a warning when CLOUDFLARE_ENV chooses the environment", async (t) => {
    const bindings = BINDINGS.replaceAll("staging", "live").replace('"KV"', '$&\nid = "live-kv"');
    const live = `\n[env.live]\nname = "weir"\nvars = { A = "a" }\n${bindings}`;
    const unused = '\n[env.prod.routes]\npattern = "not.a.list.test"\n';
    const { cloud, folder, deploy } = await setUp(
      t,
      (toml) => `route = "shop.test/*"\n${toml.replace('"migrations"', '"./migrations"')}${live}${unused}`,
    );
    addProduction(cloud);
    cloud.databases[0].sql = new DatabaseSync(":memory:");
    writeFileSync(join(folder, ".env"), "CLOUDFLARE_ENV=prod\nSTAGE=live\nCLOUDFLARE_ENV=$STAGE\n");
    const run = await deploy({ args: ["--page-origin", "https://live.test"] });
    assertEnds(run, 0, /Weir is healthy/);
    for (const warning of ["migrations_dir", "PAGE_ORIGIN_URL", "Worker name weir", "live-kv", "route shop.test"])
      assert.match(run.text, new RegExp(`warning: .*${warning}`));
    assert.deepEqual([run.secrets, cloud.databases.length], [{}, 1]);
  });

  test("in a file with no environments, CLOUDFLARE_ENV only lengthens the Worker's name", async (t) => {
    const route = 'route = { pattern = "www.shop.test", custom_domain = true }\n';
    const { cloud, worker, folder, deploy, toml } = await setUp(t, (toml) => route + toml);
    cloud.domains["www.shop.test"] = "weir-production";
    // Wrangler reads this file for --env, and not for the variable.
    writeFileSync(join(folder, ".env.production"), "WRANGLER_CI_OVERRIDE_NAME=other\n");
    const args = ["--url", worker.url, "--page-origin", "https://live.test"];
    const run = await deploy({ args, env: { CLOUDFLARE_ENV: "production" } });
    assertEnds(run, 0, /warning: .*has no environments.*weir-production.*Weir is healthy/s);
    const { bindings, secrets } = cloud.workers["weir-production"];
    assert.deepEqual(
      bindings
        .map(({ name }) => name)
        .filter((name) => !(name in secrets))
        .sort(),
      ["DB", "GATE", "KV", "METER", "PAGE_ORIGIN_URL"],
    );
    assert.doesNotMatch(toml(), /^\[env/m);
  });

  test("what is wrong with an environment or an option is named, offline", async (t) => {
    const { guard, folder, deploy, toml, editToml } = await setUp(t);
    const shipped = toml();
    const installed = shipped.replace('"migrations"', '"node_modules/weir/migrations"');
    const query = '[env.staging.vars.COLLECTIONS.plans]\nquery = "SELECT $1"\n';
    const hyperdrive = '[[hyperdrive]]\nbinding = "HYPERDRIVE"\nid = "live"\n';
    const whole = shipped + BINDINGS;
    for (const [text, args, expected, env] of [
      [whole, ["--env", "stagign"], /no environment "stagign", only staging/],
      [whole, [], /no environment "production", only staging/, { CLOUDFLARE_ENV: "production" }],
      [whole, ["--env", ""], /--env needs an environment's name/],
      [whole, ["--d1-location", "mars"], /one of wnam, enam, weur, eeur, apac, oc, not "mars"/],
      [whole.replace('"DB"', '$&\njurisdiction = "eu"'), ["--d1-location", "oc"], /has a jurisdiction/],
      [shipped + BINDINGS.replace(/"(KV|METER)"/g, '"MY_$1"'), STAGING, /lacks KV, METER,.*\n\n\[\[env.staging.kv_n/],
      [installed + BINDINGS, STAGING, /lacks this line: migrations_dir = "node_modules\/weir\/migrations"/],
      [whole + hyperdrive + query, STAGING, /HYPERDRIVE is missing.*\[\[env.staging.hyperdrive\]\]/s],
      [`${whole}[env.staging.vars]\nPAGE_ORIGIN_URL = "http://127.0.0.1"`, STAGING, /cannot fetch an IP address/],
      [`${whole}[env.staging]\nvars = { A = "a" }`, [...STAGING, "--page-origin", ""], /in env.staging.vars yourself/],
      [`${whole}[env.staging.routes]\npattern = "a.test"`, STAGING, /env.staging.routes .* must be a list/],
      [whole, STAGING, /would deploy to the Worker weir, but .* weir-staging/, { WRANGLER_CI_OVERRIDE_NAME: "weir" }],
    ]) {
      editToml(() => text);
      assertEnds(await deploy({ args, env }), 1, expected);
      assert.equal(toml(), text);
    }
    for (const [name, line, args, expected] of [
      [".env.staging", "WRANGLER_CI_OVERRIDE_NAME=other", STAGING, /would deploy to the Worker other/],
      [".env", "CLOUDFLARE_ENV=$NO_SUCH_NAME\u0024{NO_SUCH_NAME:-live}", [], /no environment "live"/],
    ]) {
      writeFileSync(join(folder, name), line);
      assertEnds(await deploy({ args }), 1, expected);
    }
    assert.deepEqual(guard.seen(), []);
  });

  test("logs that keep query strings get a warning, and staging's edits stay in its own tables", async (t) => {
    const older = (toml) => toml.replace(/^(redact_query_string|workers_dev) = true\n/gm, "");
    const { deploy, toml } = await setUp(t, (toml) => older(toml) + BINDINGS);
    const before = toml();
    const run = await deploy({ args: STAGING, env: signedOut });
    assertEnds(run, 1, /warning: .*redact_query_string = true under \[observability\].*not signed in/s);
    assert.equal(toml(), `${before}\n[env.staging]\nworkers_dev = true\n`);
  });

  test("a location makes no second database when Weir cannot tell if there is one", async (t) => {
    const { cloud, deploy } = await setUp(t);
    cloud.refuse(/GET \/database/, "unavailable");
    assertEnds(await deploy({ args: ["--d1-location", "oc"] }), 1, /cannot tell whether the D1 database exists/);
    assert.deepEqual(cloud.changes, []);
  });
});

test("staging may share nothing with production, and an environment named production may", () => {
  const stores = {
    kv_namespaces: [{ binding: "KV", id: "kv" }],
    d1_databases: [{ binding: "DB", database_id: "db" }],
    r2_buckets: [{ binding: "BLOBS", bucket_name: "blobs" }],
  };
  const problem = (environment, env, top) => {
    const whole = { name: "weir", ...top, env };
    return environmentProblem({ whole, environment, isFromVariable: false, config: configOf(whole, environment) });
  };
  const ofStaging = (staging, top) => problem("staging", { staging }, top);
  assert.match(ofStaging(stores, stores), /KV namespace kv and D1 database db and R2 bucket blobs/);
  assert.match(problem("staging", { staging: stores, production: stores }), /KV namespace kv/);
  assert.match(ofStaging({ name: "weir" }), /Worker name weir,/);
  assert.match(ofStaging({ d1_databases: [{ binding: "DB", database_name: "weir-db" }] }), /D1 database weir-db/);
  assert.match(ofStaging({ durable_objects: { bindings: [{ name: "GATE", script_name: "weir" }] } }), /Gate in/);
  assert.equal(ofStaging({ kv_namespaces: [{ binding: "KV" }], d1_databases: [{ binding: "DB" }] }, stores), undefined);
  assert.equal(problem("production", { production: { ...stores, name: "weir" } }, stores), undefined);
});

test("a var is set in its own table, and never in another environment's or inside a string", () => {
  const staging = `[ env . "staging".vars ] # mine\r\nA = "stage"\r\n`;
  const vars = `[vars]\nSQL = """\n[env.staging.vars]\n"""\n`;
  assert.equal(withVar(staging + vars, "A", "live"), staging + vars.replace("\n", '\nA = "live"\n'));
  assert.equal(withKey(vars + staging, ["env", "staging", "vars"], "A", "b"), vars + staging.replace("stage", "b"));
});
