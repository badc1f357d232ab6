// As much of Cloudflare's API as wrangler uses for a few Workers, on loopback, with real SQLite as D1.
// Its shapes come from wrangler's source, not from Cloudflare.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { DatabaseSync } from "node:sqlite";
import { listen } from "../rig/http.js";

export const ACCOUNTS = [
  { id: "a".repeat(32), name: "Fern" },
  { id: "b".repeat(32), name: "Moss & Co" },
];

/** The starts of paths that hold a name, by the short form that the mock's routes use. */
const NAMED_PATHS = {
  "/script": /^\/workers\/scripts\/(?<script>[\w-]+)/,
  "/service": /^\/workers\/services\/(?<script>[\w-]+)/,
  "/worker": /^\/workers\/workers\/(?<script>[\w-]+)/,
  "/domain": /^\/workers\/domains\/records\/(?<host>[\w.-]+)/,
  "/database": /^\/d1\/database\/(?<databaseKey>[\w-]+)/,
};

class Refusal {
  constructor(status, code, message) {
    Object.assign(this, { status, error: { code, message } });
  }
}

export async function startCloudflare(t) {
  const cloud = {
    accounts: ACCOUNTS.slice(0, 1),
    /** By name: { secrets, bindings, observability, deployment, source, migrationTag, workersDev, crons, routes } */
    workers: {},
    get worker() {
      return cloud.workers.weir;
    },
    set worker(worker) {
      cloud.workers.weir = worker;
    },
    namespaces: [],
    /** { uuid, name, location, sql } */
    databases: [],
    get database() {
      return cloud.databases[0];
    },
    /** The Worker of each Custom Domain, by host. */
    domains: {},
    /** The hosts that have a DNS record of their own. */
    dnsRecords: new Set(),
    /** Every call that changes something, as "METHOD /path". */
    changes: [],
    /** The token or key of every call. */
    logins: new Set(),
    hyperdrive: { id: "d".repeat(32), name: "weir", origin: {}, caching: { disabled: false } },
    /** "migrate" and "upload", in order, with repeats folded. */
    steps: [],
    accountsUsed: new Set(),
    unknown: [],
    refusals: new Map(),
    /** Answers with an error wherever "METHOD /path" matches. */
    refuse: (pattern, message) => cloud.refusals.set(pattern, message),
    onUpload() {},
    migrations: (database = cloud.database) =>
      database.sql
        .prepare("SELECT name FROM d1_migrations")
        .all()
        .map(({ name }) => name),
  };
  const step = (name) => cloud.steps.at(-1) === name || cloud.steps.push(name);
  const worker = ({ script }) => {
    if (!cloud.workers[script]) throw new Refusal(404, 10007, "This Worker does not exist on your account.");
    return cloud.workers[script];
  };
  const database = ({ databaseKey }) => {
    const found = cloud.databases.find(({ uuid, name }) => [uuid, name].includes(databaseKey));
    if (!found) throw new Refusal(404, 7404, "The database could not be found");
    return found;
  };
  const described = ({ uuid, name }) => ({ uuid, name });
  const subdomain = (request) => ({ enabled: worker(request).workersDev ?? false, previews_enabled: false });
  const domainRecord = (hostname) => ({ id: hostname, hostname, service: cloud.domains[hostname] });

  async function readVersion({ body, headers, script }) {
    cloud.onUpload();
    const live = cloud.workers[script];
    const metadata = JSON.parse((await new Response(body, { headers }).formData()).get("metadata"));
    const inherited = (binding) => live?.bindings?.find(({ name }) => name === binding.name) ?? binding;
    const bindings = metadata.bindings.map((binding) => (binding.type === "inherit" ? inherited(binding) : binding));
    const added = bindings.filter(({ type }) => type === "secret_text").map(({ name, text }) => [name, text]);
    const secrets = { ...live?.secrets, ...Object.fromEntries(added) };
    const migrationTag = metadata.migrations?.new_tag ?? live?.migrationTag;
    return { bindings, secrets, migrationTag, observability: metadata.observability };
  }

  function goLive({ script }, version) {
    step("upload");
    const deployment = randomUUID();
    cloud.workers[script] = { ...cloud.workers[script], ...version, source: "wrangler", deployment };
    return { id: deployment, deployment_id: deployment };
  }

  function query(request) {
    const [{ sql: text }, { sql }] = [request.json, database(request)];
    if (/^\s*SELECT/.test(text)) return [{ success: true, meta: {}, results: sql.prepare(text).all() }];
    if (/INSERT INTO "?d1_migrations/.test(text)) step("migrate");
    sql.exec(text);
    return [{ success: true, meta: {}, results: [] }];
  }

  /** Others report that Cloudflare has no preview for a Worker that does not exist yet. */
  function previewDomains(request) {
    worker(request);
    const records = request.json.map(({ hostname }) => domainRecord(hostname.toLowerCase()));
    return {
      added: records.filter(({ service }) => !service),
      updated: records
        .filter(({ service }) => service)
        .map((record) => ({ ...record, modified: record.service !== request.script })),
      conflicting: records.filter(({ hostname }) => cloud.dnsRecords.has(hostname)),
      removed: [],
    };
  }

  function attachDomains({ script, json }) {
    for (const host of json.origins.map(({ hostname }) => hostname.toLowerCase())) {
      if ((cloud.domains[host] ?? script) !== script && !json.override_existing_origin)
        throw new Refusal(409, 100116, `Hostname '${host}' already in use by other custom domain`);
      if (cloud.dnsRecords.has(host) && !json.override_existing_dns_record)
        throw new Refusal(409, 100117, `Hostname '${host}' already has externally managed DNS records`);
      cloud.dnsRecords.delete(host);
      cloud.domains[host] = script;
    }
    return [];
  }

  let uploaded;
  const routes = {
    "GET /accounts": () => cloud.accounts,
    "GET /memberships": () => cloud.accounts.map((account) => ({ account })),
    "GET /workers/subdomain": () => ({ subdomain: "mock" }),
    "GET /service": (request) => {
      const { source, migrationTag } = worker(request);
      const script = { tag: "tag", last_deployed_from: source, migration_tag: migrationTag };
      return { default_environment: { environment: "production", script } };
    },
    "GET /service/environments/production/routes": (request) => worker(request).routes ?? [],
    "GET /worker": (request) => ({ subdomain: subdomain(request) }),
    "GET /script/secrets": (request) =>
      Object.keys(worker(request).secrets).map((name) => ({ name, type: "secret_text" })),
    // Wrangler uploads a database's id as `database_id`, and reads it back as `id`.
    "GET /script/settings": (request) => ({
      bindings: (worker(request).bindings ?? []).map((binding) => ({ id: binding.database_id, ...binding })),
    }),
    "PATCH /script/script-settings": (request) =>
      Object.assign(worker(request), request.json.observability && { observability: request.json.observability }) && {},
    "GET /script/deployments": (request) => {
      const id = worker(request).deployment;
      return { deployments: [{ id, versions: [{ version_id: id, percentage: 100 }] }] };
    },
    "PUT /script": async (request) => goLive(request, await readVersion(request)),
    "POST /script/versions": async (request) => {
      uploaded = await readVersion(request);
      return { id: randomUUID(), resources: { script: { etag: "etag" } } };
    },
    "POST /script/deployments": (request) => goLive(request, uploaded),
    "POST /script/subdomain": (request) =>
      Object.assign(worker(request), { workersDev: request.json.enabled }) && subdomain(request),
    "PUT /script/schedules": (request) =>
      Object.assign(worker(request), { crons: request.json.map(({ cron }) => cron) }) && {},
    "PUT /script/routes": (request) => Object.assign(worker(request), { routes: request.json }).routes,
    "POST /script/domains/changeset": previewDomains,
    "PUT /script/domains/records": attachDomains,
    "GET /workers/domains": ({ search }) => [domainRecord(search.get("hostname"))].filter(({ service }) => service),
    "GET /domain": ({ host }) => domainRecord(host),
    "GET /zones/zone/workers/routes": () => [],
    "GET /storage/kv/namespaces": () => cloud.namespaces,
    "POST /storage/kv/namespaces": ({ json: { title } }) => {
      if (cloud.namespaces.some((namespace) => namespace.title === title))
        throw new Refusal(400, 10014, "a namespace with this account ID and title already exists");
      cloud.namespaces.push({ id: "cef"[cloud.namespaces.length].repeat(32), title });
      return cloud.namespaces.at(-1);
    },
    "GET /d1/database": () => cloud.databases.map(described),
    "POST /d1/database": ({ json: { name, primary_location_hint: location } }) => {
      if (cloud.databases.some((database) => database.name === name))
        throw new Refusal(409, 7502, "A database with that name already exists");
      cloud.databases.push({ uuid: randomUUID(), name, location, sql: new DatabaseSync(":memory:") });
      return described(cloud.databases.at(-1));
    },
    [`GET /hyperdrive/configs/${cloud.hyperdrive.id}`]: () => cloud.hyperdrive,
    [`PATCH /hyperdrive/configs/${cloud.hyperdrive.id}`]: ({ json }) => Object.assign(cloud.hyperdrive, json),
    "GET /database": (request) => described(database(request)),
    "POST /database/query": query,
  };

  async function answer(request) {
    const [, account, rest] = /^(?:\/accounts\/(\w+))?(\/.*)$/.exec(request.path);
    if (account) cloud.accountsUsed.add(account);
    cloud.logins.add(request.headers.authorization ?? request.headers["x-auth-key"]);
    const [short, pattern] = Object.entries(NAMED_PATHS).find(([, pattern]) => pattern.test(rest)) ?? [];
    const call = `${request.method} ${pattern ? rest.replace(pattern, short) : rest}`;
    if (request.method !== "GET" && !call.endsWith("/changeset")) cloud.changes.push(call);
    for (const [pattern, message] of cloud.refusals) if (pattern.test(call)) throw new Refusal(400, 99999, message);
    if (!routes[call]) {
      cloud.unknown.push(call);
      throw new Refusal(400, 7003, `the mock has no ${call}`);
    }
    const isJson = request.body.length > 0 && !request.headers["content-type"]?.startsWith("multipart");
    return routes[call]({
      ...request,
      ...pattern?.exec(rest).groups,
      json: isJson ? JSON.parse(request.body) : undefined,
    });
  }

  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming;
    const body = Buffer.concat(await incoming.toArray());
    response.setHeader("content-type", "application/json");
    try {
      const [path, search] = url.split("?");
      const result = await answer({ method, headers, body, path, search: new URLSearchParams(search) });
      response.end(JSON.stringify({ success: true, errors: [], messages: [], result }));
    } catch (thrown) {
      if (!(thrown instanceof Refusal)) cloud.unknown.push(thrown.stack);
      response.statusCode = thrown.status ?? 400;
      response.end(JSON.stringify({ success: false, errors: [thrown.error ?? {}], messages: [], result: null }));
    }
  });
  t.after(() => server.close());
  return Object.assign(cloud, { url: `http://127.0.0.1:${await listen(server)}` });
}
