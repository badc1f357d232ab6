/** The client for Weir's admin API, `weir/admin`. It needs only `fetch`. */

import type * as Api from "./api.js";

// The API's own types, which are generated from the Worker's source.
export type AuditEntry = Api.AuditEntry;
export type BatchRecord = Api.Record & {
  /** In place of `value`: its JSON, which is stored as it is spelt. */
  json?: JsonText;
};
export type BrokenRecord = Api.BrokenRecord;
export type ChangedRecord = Api.ChangedRecord;
export type Check = Api.Check;
export type Collection = Api.ListedCollection;
export type Collections = Api.Collections;
export type Difference = Api.Difference;
export type Finding = Api.Finding;
export type Fleet = Api.Fleet;
export type Health = Api.Health;
export type Key = Api.Key;
export type KeyFields = Api.KeyFields;
export type Layer = Api.ListedLayer;
export type LayerChanged = Api.LayerChanged;
export type LayerList = Api.LayerList;
export type LayerRevision = Api.LayerRevision;
export type Mode = Api.Mode;
export type Preview = Api.Preview;
export type Purged = Api.Purged;
export type Pushed = Api.Pushed;
export type RecordViolation = Api.RecordViolation;
export type Release = Api.Release;
export type Scope = Api.Scope;
export type Selftest = Api.Selftest;
export type Shop = Api.ListedShop;
export type ShopState = Api.ShopState;
export type ShopStatus = Api.ShopStatus;
export type Subject = Api.Subject;
export type Token = Api.Token;
export type Usage = Api.Usage;
export type Violation = Api.Violation;
export type WarmResult = Api.WarmResult;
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
  constructor(code: string, detail: string, status?: number, retryAfter?: number, errors?: RecordViolation[]);
  /** One of the API's codes, or `unreachable`, `timeout`, `not-weir` or `invalid-argument`. */
  readonly code: string;
  readonly status: number | undefined;
  /** In seconds. */
  readonly retryAfter: number | undefined;
  /** With `schema-violation`: each fault. */
  readonly errors: RecordViolation[] | undefined;
}

/** RFC 3339, in UTC. */
export type Time = string;
export type Paging = { after?: string; limit?: number };
export type Page<Name extends string, Item> = Record<Name, Item[]> & { next: string | null };

export interface Value {
  bytes: Uint8Array<ArrayBuffer>;
  contentType: string;
  etag: string;
  /** Whether it is an old copy, which is served while its source is asked again or fails. */
  isStale: boolean;
  text(): string;
  json(): unknown;
}

/** JSON as text or UTF-8, so that keys keep their order and numbers their spelling. */
export type JsonText = string | Uint8Array;

export type Conditions = { ifMatch?: string; version?: number };
/** `ifMatch` is the ETag of the value in force. With `createOnly` there must be none. */
export type LayerConditions = { ifMatch?: string; createOnly?: boolean };
export interface PutOptions extends Conditions {
  contentType?: string;
  shop?: string;
  tags?: string[];
  aliases?: string[];
  /** The names of its layers, the lowest first. */
  layers?: string[];
  /** Keep those of the shop, tags, aliases and layers that are not given. Otherwise a push replaces them all. */
  keepLabels?: boolean;
  createOnly?: boolean;
}

/** How a release goes out. It needs at least one of the three. */
export interface Rollout {
  percent?: number;
  at?: Time | Date;
  /** Whether Weir takes it back if it makes shops fail. */
  guard?: boolean;
}

/** Changes to judge together, as if they were made in this order. */
export interface Proposal {
  /** With a `value` one stands for `putLayer` or `startRelease`, and with null for `deleteLayer`. */
  layers?: (Omit<Api.ProposedLayer, "value"> & { value?: JsonText | object | null })[];
  /** The next schema, or null for none. */
  schema?: JsonText | object | boolean | null;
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
  /** Turns page caching off everywhere. Records are served as ever, and purges still count. */
  pause(): Promise<Api.Paused>;
  resume(): Promise<Api.Paused>;
  /** Fetches up to 10 pages, and stores them for every location. Each result says whether its page is stored. */
  warm(order: Api.WarmOrder): Promise<Api.WarmAnswer>;
  /** The URLs of the most visited pages that can be warmed: 100, or up to 1,000. */
  hottest(limit?: number): Promise<string[]>;

  /** Its own value, with its private fields. With `merged`, its layers are in it too: do not push that back. */
  get(collection: string, idOrAlias: string, options?: { merged?: boolean }): Promise<Value>;
  /** Text and bytes are sent as they are, and anything else as JSON. */
  put(collection: string, id: string, value: unknown, options?: PutOptions): Promise<Pushed>;
  push(collection: string, records: BatchRecord[]): Promise<Pushed[]>;
  /** Says whether there was such a record. After a retry it may say no although there was. */
  delete(collection: string, id: string, conditions?: Conditions): Promise<boolean>;
  /** A page of records, as the JSON text of a batch. Parsing it would round their numbers. */
  exportPage(collection: string, query?: Paging): Promise<string>;

  /** Newest first. */
  history(collection: string, id: string): Promise<Revision[]>;
  revision(collection: string, id: string, revision: number): Promise<Value>;
  rollback(
    collection: string,
    id: string,
    revision: number,
    conditions?: Conditions & { createOnly?: boolean },
  ): Promise<Pushed>;
  /** The records that were changed from `since` on, and how to undo each. A page may be empty though it is not the last. */
  changes(
    collection: string,
    query: { since: Time; by?: string; after?: string },
  ): Promise<Page<"records", ChangedRecord>>;

  collections(): Promise<Collections>;
  /** With their releases, and the schema. */
  layers(collection: string): Promise<LayerList>;
  /** The value in force. */
  getLayer(collection: string, name: string): Promise<Value>;
  putLayer(
    collection: string,
    name: string,
    value: JsonText | object,
    conditions?: LayerConditions,
  ): Promise<LayerChanged>;
  deleteLayer(collection: string, name: string, conditions?: LayerConditions): Promise<LayerChanged>;
  /** Newest first. Here and in the next two, the name `$schema` stands for the schema. */
  layerHistory(collection: string, name: string): Promise<LayerRevision[]>;
  layerRevision(collection: string, name: string, revision: number): Promise<Value>;
  /** It also ends the layer's release. */
  rollbackLayer(
    collection: string,
    name: string,
    revision: number,
    conditions?: LayerConditions,
  ): Promise<LayerChanged>;

  startRelease(
    collection: string,
    name: string,
    value: JsonText | object,
    rollout: Rollout & LayerConditions,
  ): Promise<LayerChanged>;
  getRelease(collection: string, name: string): Promise<Value>;
  /** At 100 the release becomes the layer's value. */
  setRelease(collection: string, name: string, percent: number): Promise<LayerChanged>;
  takeBackRelease(collection: string, name: string): Promise<LayerChanged>;

  getSchema(collection: string): Promise<Value>;
  putSchema(
    collection: string,
    schema: JsonText | object | boolean,
    conditions?: LayerConditions,
  ): Promise<LayerChanged>;
  deleteSchema(collection: string, conditions?: LayerConditions): Promise<LayerChanged>;
  /** What the changes would do to one page of records. It changes nothing. */
  preview(collection: string, proposal: Proposal, query?: { after?: string }): Promise<Preview>;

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
