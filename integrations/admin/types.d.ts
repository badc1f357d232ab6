/** The client for Weir's admin API, `weir/admin`. It needs only `fetch`. */

export interface Options {
  /** The Worker's address. A path in it is taken as its `API_PREFIX`. */
  url: string | URL;
  /** `ADMIN_TOKEN`, or a token with the scopes that are needed. */
  token: string;
  /** `/api` unless the URL has a path. */
  apiPrefix?: string;
  /** For each attempt, its answer's body included. 30,000 by default; a large value gets longer. */
  timeoutMs?: number;
  /** Further attempts at a call that is safe to repeat. 3 by default. */
  retries?: number;
  fetch?: typeof fetch;
}

export class WeirError extends Error {
  constructor(code: string, detail: string, status?: number, retryAfter?: number);
  /** One of the API's codes, or `unreachable`, `timeout`, `not-weir` or `invalid-argument`. */
  readonly code: string;
  readonly status: number | undefined;
  /** In seconds. */
  readonly retryAfter: number | undefined;
}

export type Mode = "soft" | "expire" | "hard";
export type Scope = "purge" | "read" | "write" | "stats";
/** RFC 3339, in UTC. */
export type Time = string;
export type Paging = { after?: string; limit?: number };
export type Page<Name extends string, Item> = Record<Name, Item[]> & { next: string | null };

export interface Purge {
  tags?: string[];
  shops?: string[];
  /** Each as `collection/id`. */
  records?: string[];
  urls?: string[];
  prefixes?: string[];
  all?: boolean;
  mode?: Mode;
}
export type Purged = { success: true; purge: number; mode: Mode; refetched: number; leftToReaders: number };

export interface Value {
  bytes: Uint8Array<ArrayBuffer>;
  contentType: string;
  etag: string;
  text(): string;
  json(): unknown;
}

export type Conditions = { ifMatch?: string; version?: number };
export interface PutOptions extends Conditions {
  contentType?: string;
  shop?: string;
  tags?: string[];
  aliases?: string[];
  /** Keep those of the shop, tags and aliases that are not given. Otherwise a push replaces them all. */
  keepLabels?: boolean;
  createOnly?: boolean;
}
export type BatchRecord = {
  id: string;
  value: unknown;
  shop?: string;
  tags?: string[];
  aliases?: string[];
  version?: number;
};
export type Pushed = {
  id: string;
  result: "created" | "updated" | "unchanged" | "skipped";
  etag: string;
  warnings: string[];
};

export interface Revision {
  revision: number;
  at: Time;
  /** A token's name, `admin` or `origin`. Null if it was pushed before there was history. */
  by: string | null;
  etag: string | null;
  size: number;
  deleted: boolean;
  /** Whether it is the record's value now. None is, once the origin has replaced a push. */
  current: boolean;
  restorable: boolean;
  /** The revision that it brought back, if it is a rollback. */
  rollbackOf?: number;
}

export type KeyFields = {
  rateLimitPerMinute?: number;
  rateLimitPerDay?: number;
  expiresAt?: Time | null;
  allowedOrigins?: string[];
};
type Lifetime = { createdAt: Time; expiresAt: Time | null; revokedAt: Time | null; lastUsed: Time | null };
export type Key = Required<KeyFields> & Lifetime & { publicKey: string; shop: string };
export type Token = Lifetime & { id: string; name: string; scopes: Scope[]; shops: string[] | null };
export type AuditEntry = {
  at: Time;
  by: string;
  tokenId: string | null;
  action: string;
  subjects: string[];
  count: number;
};
export type Shop = {
  shop: string;
  lastSeen: Time | null;
  lastUsed: Time | null;
  hasConfig: boolean;
  differs: boolean;
  allowedOrigins: string[];
};
export type Usage = {
  day: string;
  shop: string | null;
  key: string | null;
  requests: number;
  refused: number;
  bytes: number;
};

export type Subject = { url?: string; shop?: string; record?: string };
export interface Explanation {
  key: string | null;
  cached: boolean;
  reason: string;
  explanation: string;
  tags: string[];
  copies: { tier: string; age: number; freshUntil: Time | null; stale: boolean; purged: Mode | null }[];
}

type Counts = Record<string, number>;
export interface Stats {
  plan: string;
  kvWrites: { used: number | null; budget: number };
  quotas: Record<string, { used: number; limit: number }>;
  shedding: { d1: boolean; objects: boolean; postgres?: boolean };
  today: { tiers: Counts; reasons: Counts; errors: Counts };
  reasonMeanings: Record<string, string>;
  /** The cookies that caused most of today's bypasses. */
  bypassCookies: { name: string; requests: number }[];
  hottestPages: { url: string; visits: number }[];
  unavailable: string[];
}

export type Finding = { detail: string; fix: string };
export type Health = { ok: boolean; version: string; problems: Finding[]; notes: Finding[] };
export type Check = {
  name: string;
  result: "ok" | "warning" | "failed" | "skipped";
  ms: number | null;
  detail: string;
  fix: string | null;
};
export type Selftest = { ok: boolean; location: string | null; checks: Check[] };

export interface Call {
  query?: Record<string, string | number | boolean | undefined>;
  headers?: Record<string, string | undefined>;
  json?: unknown;
  body?: string | Uint8Array<ArrayBuffer>;
  /** A GET always is. */
  isRepeatable?: boolean;
  timeoutMs?: number;
}

export interface Admin {
  purge(purge: Purge): Promise<Purged>;
  /** Call it after the new config is committed. */
  invalidateConfig(shop: string, mode?: Mode): Promise<Purged>;

  /** With its private fields. */
  get(collection: string, idOrAlias: string): Promise<Value>;
  /** Text and bytes are sent as they are, and anything else as JSON. */
  put(collection: string, id: string, value: unknown, options?: PutOptions): Promise<Pushed>;
  push(collection: string, records: BatchRecord[]): Promise<Pushed[]>;
  /** Says whether there was such a record. After a retry it may say no although there was. */
  delete(collection: string, id: string, conditions?: Conditions): Promise<boolean>;

  /** Newest first. */
  history(collection: string, id: string): Promise<Revision[]>;
  revision(collection: string, id: string, revision: number): Promise<Value>;
  rollback(collection: string, id: string, revision: number, conditions?: Conditions): Promise<Pushed>;

  keys(query?: Paging & { shop?: string }): Promise<Page<"keys", Key>>;
  createKey(key: KeyFields & { shop: string }): Promise<Key & { secretKey: string }>;
  updateKey(publicKey: string, fields: KeyFields): Promise<Key>;
  revokeKey(publicKey: string): Promise<Key>;

  tokens(query?: Paging): Promise<Page<"tokens", Token>>;
  createToken(token: {
    name: string;
    scopes: Scope[];
    shops?: string[];
    expiresAt?: Time;
  }): Promise<Token & { token: string }>;
  revokeToken(id: string): Promise<Token>;

  audit(query?: Paging & { kind?: "purge" | "record" | "admin" }): Promise<Page<"entries", AuditEntry>>;
  shops(query?: Paging & { search?: string }): Promise<Page<"shops", Shop>>;
  usage(query?: Paging & { shop?: string; key?: string; from?: string; to?: string }): Promise<Page<"usage", Usage>>;
  stats(): Promise<Stats>;
  explain(subject: Subject): Promise<Explanation>;
  /** It sends no token, and an unhealthy Worker is no error. */
  health(): Promise<Health>;
  selftest(subject?: Subject): Promise<Selftest>;

  /** Any other route, by its path under the prefix. */
  json<Answer>(method: string, path: string, call?: Call): Promise<Answer>;
  value(path: string, call?: Call): Promise<Value>;
}

export function createAdmin(options: Options): Admin;
