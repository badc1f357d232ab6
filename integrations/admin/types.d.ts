/** The client for Weir's admin API, `weir/admin`. It needs only `fetch`. */

import type * as Api from "./api.js";

// The API's own types, which are generated from the Worker's source.
export type AuditEntry = Api.AuditEntry;
export type BatchRecord = Api.Record;
export type Check = Api.Check;
export type Finding = Api.Finding;
export type Fleet = Api.Fleet;
export type Health = Api.Health;
export type Key = Api.Key;
export type KeyFields = Api.KeyFields;
export type Mode = Api.Mode;
export type Purged = Api.Purged;
export type Pushed = Api.Pushed;
export type Scope = Api.Scope;
export type Selftest = Api.Selftest;
export type Shop = Api.ListedShop;
export type ShopState = Api.ShopState;
export type ShopStatus = Api.ShopStatus;
export type Subject = Api.Subject;
export type Token = Api.Token;
export type Usage = Api.Usage;
export interface Explanation extends Api.Explanation {}
export interface Purge extends Api.Purge {}
export interface Revision extends Api.Revision {}
export interface Stats extends Api.Stats {}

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

/** RFC 3339, in UTC. */
export type Time = string;
export type Paging = { after?: string; limit?: number };
export type Page<Name extends string, Item> = Record<Name, Item[]> & { next: string | null };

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
  createKey(key: Api.NewKey): Promise<Key & { secretKey: string }>;
  updateKey(publicKey: string, fields: KeyFields): Promise<Key>;
  revokeKey(publicKey: string): Promise<Key>;

  tokens(query?: Paging): Promise<Page<"tokens", Token>>;
  createToken(token: Api.TokenFields): Promise<Token & { token: string }>;
  revokeToken(id: string): Promise<Token>;

  audit(query?: Paging & { kind?: Api.AuditKind }): Promise<Page<"entries", AuditEntry>>;
  /** With `search` or `state`, a page may be short though it is not the last. */
  shops(query?: Paging & { search?: string; state?: ShopState }): Promise<Page<"shops", Shop>>;
  /** Exactly that shop. One that Weir does not know is the error `not-found`. */
  shop(shop: string): Promise<ShopStatus>;
  /** How many shops are in each state. It reads every shop, so do not poll it. */
  fleet(): Promise<Fleet>;
  usage(query?: Paging & { shop?: string; key?: string; from?: string; to?: string }): Promise<Page<"usage", Usage>>;
  stats(): Promise<Stats>;
  explain(subject: Omit<Subject, "alert">): Promise<Explanation>;
  /** It sends no token, and an unhealthy Worker is no error. */
  health(): Promise<Health>;
  selftest(subject?: Subject): Promise<Selftest>;

  /** Any other route, by its path under the prefix. */
  json<Answer>(method: string, path: string, call?: Call): Promise<Answer>;
  value(path: string, call?: Call): Promise<Value>;
}

export function createAdmin(options: Options): Admin;
