// The API's requests and answers. `npm run generate` writes this file from src/api.

/** A webhook that was taken. */
export type Acknowledged = {
  action: WebhookAction;
  /** After a redaction: when the last cached copy of the shop's data will be gone. */
  lastCopyExpiresAt: string | null;
  success: true;
};

export type AppliedLayer = {
  name: string;
  /** Whether the record is in the share of its release. */
  release: boolean;
};

/** One change that an admin, a token or Shopify made. */
export type AuditEntry = {
  action: string;
  at: string;
  by: string;
  count: number;
  /** What it was about. A long list is cut short. */
  subjects: string[];
  tokenId: string | null;
};

export type AuditKind = "purge" | "record" | "admin";

export type AuditPage = {
  entries: AuditEntry[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
};

export type BackupPage = {
  /** False if usage that is still buffered could not be read. */
  complete: boolean;
  /** The `after` of the next page, if there is one. */
  next: string | null;
  rows: { [name: string]: string | number | null }[];
};

export type BackupPart =
  "shops" | "keys" | "tokens" | "records" | "versions" | "history" | "usage" | "layers" | "redactions";

export type BackupStarted = {
  format: number;
  parts: BackupPart[];
  /** A restore is unfinished, so the backup lacks the rest. */
  restoring: boolean;
  startedAt: string;
  success: true;
};

/** Records to push. `large` and `next` are ignored, so that a page of a listing can be sent as it is. */
export type Batch = {
  large?: unknown;
  next?: unknown;
  records: Record[];
};

export type BrokenRecord = {
  id: string;
  /** False if it has each of these violations already. */
  isNew: boolean;
  violations: Violation[];
};

/** What one tier holds. */
export type CachedCopy = {
  /** In seconds. */
  age: number;
  freshUntil: string | null;
  /** The purge that covers it. */
  purged: Mode | null;
  stale: boolean;
  tier: Tier;
};

export type ChangeFound = {
  at: string;
  /** `collection/id`. */
  record: string;
};

export type ChangePage = {
  /** The `after` of the next page, if there is one. */
  next: string | null;
  records: ChangedRecord[];
};

/** A record that was changed. */
export type ChangedRecord = {
  /** Who changed it last. */
  by: string | null;
  /** Of its value now. Null if it is deleted. */
  etag: string | null;
  id: string;
  /** The revision before the change, if it is `undoable`, or `repeated` and was there before. */
  revision: number | null;
  state: UndoState;
};

/** One thing that the self-test tried. */
export type Check = {
  detail: string;
  fix: string | null;
  /** How long it took, if it was timed. */
  ms: number | null;
  name: string;
  result: Verdict;
};

/** The declared collections. */
export type Collections = {
  batchBytes: number;
  /** A batch of up to so many records and bytes fits the plan's CPU time. */
  batchRecords: number;
  collections: ListedCollection[];
};

export type ConfigPurge = {
  mode?: Mode;
  shop: string;
};

export type CookieCount = {
  name: string;
  requests: number;
};

/** A month's cost at the pace of the days that had traffic, without CPU time, storage or the objects' duration. */
export type Cost = {
  /** False if a quota has run out on any of the 30 days, or is on course to today. */
  fitsFreePlan: boolean;
  usdPerMonth: number;
  usdPerMonthOnPaidPlan: number;
};

export type DatabaseSize = {
  bytes: number;
  limit: number;
};

export type DayCounts = {
  day: string;
  tiers: { [name: string]: number };
};

export type Deleted = {
  /** Whether there was such a record. */
  deleted: boolean;
  success: true;
  warnings?: string[];
};

/** A place where two documents differ. Each side is JSON text, cut short if it is long, or null where there is no such field. */
export type Difference = {
  after: string | null;
  before: string | null;
  pointer: string;
};

/** An answer that has nothing more to say. */
export type Done = {
  success: true;
};

/** A field that a storefront reports otherwise than its config has it. */
export type Drift = {
  configured: unknown;
  field: string;
  reported: unknown;
};

export type Effect = "created" | "updated" | "unchanged" | "skipped";

/** Why a page or record is or is not cached. */
export type Explanation = {
  /** Whether a copy could be served now. */
  cached: boolean;
  copies: CachedCopy[];
  explanation: string;
  /** For a config: what looks like a mistake in its `ipBlocking`, such as an unknown key. Absent if nothing does. */
  ipRuleDoubts?: string[];
  key: string | null;
  /** For a record that has or names any. */
  layers?: LayersExplained;
  /** For a page: the origin's status, if it was asked. */
  originStatus?: number | null;
  /** As `Cache-Status` names it. */
  reason: string;
  /** The same of the value that its source gave just now, which is therefore not served. */
  refused?: Violation[];
  /** For a record: the rules in its `ipBlocking` that could not be read. */
  skippedIpRules?: string[];
  tags: string[];
  /** For a page: the visits that KV needs just now. Null if it takes no pages. */
  threshold?: number | null;
  /** For a record: where the value that is served breaks the schema. Absent if it does not. */
  violations?: Violation[];
  /** For a page: its visits. Null if the Gate is not answering. */
  visits?: number | null;
};

export type FieldGiver = {
  /** Null for the record's own value. */
  layer: string | null;
  pointer: string;
};

/** Something that is wrong, and how to mend it. */
export type Finding = {
  detail: string;
  fix: string;
  /** On a note that makes the status `degraded`: its kind, for programs. */
  trouble?: string;
};

/** The shops that the token reaches, by state. */
export type Fleet = {
  /** False if there are over 150,000 shops, and the rest were not counted. */
  complete: boolean;
  states: StateCounts;
};

/** The shops that have voted on one side. */
export type GuardSide = {
  failing: number;
  shops: number;
};

/** The votes on a guarded release, and on the value that it replaces. */
export type GuardVotes = {
  old: GuardSide;
  release: GuardSide;
};

/** Whether Weir is set up and working. */
export type Health = {
  /** What is worth knowing, but does not stop Weir from working. */
  notes: Finding[];
  /** Whether there are no `problems`. */
  ok: boolean;
  problems: Finding[];
  status: HealthStatus;
  version: string;
};

export type HealthStatus = "ok" | "degraded" | "down";

/** A heartbeat's body. Any other fields are kept with it. */
export type HeartbeatReport = {
  protections?: unknown;
  shop: string;
  version?: unknown;
  weir?: HeartbeatResult;
};

/** How applying the config went. */
export type HeartbeatResult = {
  /** What applying it threw. Weir keeps 300 bytes of it, without URLs' queries. */
  error?: string | null;
  /** The `ETag` of the config that was applied. */
  etag?: string;
};

/** The pages in the reserve that have had the most visits lately, the most first. Purged ones are among them. */
export type Hottest = {
  success: true;
  urls: string[];
};

/** Whether a config's `ipBlocking` lets the caller in. */
export type IpVerdict = {
  allowed: boolean;
  country?: string;
  reason?: "blocked-ip" | "blocked-cidr" | "blocked-country";
};

/** An API key. */
export type Key = {
  allowedOrigins: string[];
  createdAt: string;
  expiresAt: string | null;
  lastUsed: string | null;
  publicKey: string;
  rateLimitPerDay: number;
  rateLimitPerMinute: number;
  revokedAt: string | null;
  /** Only when it is created. */
  secretKey?: string;
  shop: string;
};

/** What can be changed of a key. */
export type KeyFields = {
  allowedOrigins?: string[] | null;
  expiresAt?: string | number | null;
  rateLimitPerDay?: number;
  rateLimitPerMinute?: number;
};

export type KeyPage = {
  keys: Key[];
  /** The `after` of the next page, if there is one. */
  next: string | null;
};

/** Today's KV writes. The counts are null if the Gate did not answer. */
export type KvWrites = {
  budget: number;
  byOwner: OwnerWrites[];
  pages: number | null;
  records: number | null;
  /** The visits that a page needs for KV just now. */
  threshold: number | null;
  used: number | null;
};

export type LabelKind = "shop" | "tags" | "aliases" | "layers";

export type LastError = {
  at: string;
  text: string;
};

/** What a revision did, as history and the audit log name it. */
export type LayerAction = "put" | "release" | "widen" | "narrow" | "take-back" | "rollback" | "delete" | "complete";

/** A layer or schema after a change. */
export type LayerChanged = {
  /** What was done. Null if it was so already. */
  action: LayerAction | null;
  /** Of the value in force. Null if there is none. */
  etag: string | null;
  name: string;
  release: Release | null;
  /** Its newest. Null if it does not exist, and nothing was changed. */
  revision: number | null;
  success: true;
  warnings: string[];
};

/** A collection's layers and its schema. */
export type LayerList = {
  /** False if the Meter did not answer, so that `refusedAnswers` and releases' `votes` are not known. */
  complete: boolean;
  /** By name. One that was deleted is here while it has a history, with neither an `etag` nor a `release`. */
  layers: ListedLayer[];
  /** The latest records whose source gave a value that breaks the schema. */
  refusedAnswers: RefusedAnswer[];
  /** Null if it has never had one. */
  schema: ListedLayer | null;
};

/** One past or present state of a layer or schema. */
export type LayerRevision = {
  action: LayerAction;
  at: string;
  /** A token's name, `admin` or `guard`. */
  by: string;
  /** Of the value that it left in force, which is what a rollback to it brings back. Null if there was none. */
  etag: string | null;
  /** Why the guard took a release back, or which revision a rollback brought back. */
  note: string | null;
  release: Release | null;
  revision: number;
};

export type LayerRevisions = {
  revisions: LayerRevision[];
};

/** How a record's layers make its value. */
export type LayersExplained = {
  /** The lowest first. The record's own value lies above all but the override. */
  applied: AppliedLayer[];
  /** Where the merged value's fields come from: the first 1,000. Private ones need the scope `read`. */
  fields: FieldGiver[];
  /** A layer that is missing, or why the value is not merged. */
  warnings: string[];
};

export type ListedCollection = {
  name: string;
  /** As JSON pointers, in which `*` is any field or item. */
  privateFields: string[];
  /** Null if its records are only pushed. */
  source: "origin" | "postgres" | null;
  /** Whether a push writes to Postgres. */
  writesSource: boolean;
};

export type ListedLayer = {
  at: string;
  by: string;
  /** Of the value in force. Null if there is none. */
  etag: string | null;
  name: string;
  release: Release | null;
  /** Its newest, and when and by whom that was made. */
  revision: number;
  size: number;
};

/** A shop in a list. */
export type ListedShop = {
  allowedOrigins: string[];
  /** Whether there is any `drift`. */
  differs: boolean;
  /** Empty unless its last heartbeat was about the config that is served now. */
  drift: Drift[];
  /** What its storefronts report, while it is `failing`. */
  error: string | null;
  hasConfig: boolean;
  /** The latest error with the config that is served now, even if other visitors outweigh it. */
  lastError: LastError | null;
  /** When its last heartbeat came. */
  lastSeen: string | null;
  lastUsed: string | null;
  /** The body of its last heartbeat. */
  report: { [name: string]: unknown } | null;
  shop: string;
  /** When it is `silent` if no further heartbeat comes, by its own traffic. */
  silentFrom: string | null;
  /** The rules in its `ipBlocking` that could not be read. */
  skippedIpRules: string[];
  /** Null only in a list that is not `complete`. */
  state: ShopState | null;
};

export type Mode = "soft" | "expire" | "hard";

export type NewKey = {
  allowedOrigins?: string[] | null;
  expiresAt?: string | number | null;
  rateLimitPerDay?: number;
  rateLimitPerMinute?: number;
  shop: string;
};

export type OriginAnswers = {
  /** The quickest first. */
  bands: TimeBand[];
  count: number;
  totalMs: number;
};

/** How long the origins took to begin their answers. A wait that timed out counts, and a long poll or an upload does not. */
export type OriginTime = {
  pages: OriginAnswers;
  /** Of records' HTTP origins. */
  records: OriginAnswers;
  /** The sum, over fresh hits on pages, of what the origin took for the copy that was served. */
  savedMs: number;
};

export type OwnerWrites = {
  owner: string;
  writes: number;
};

export type PageMisses = {
  /** At least so many. Among very many pages, one that is seldom missed may have had more. */
  misses: number;
  /** The latest one's detail in `Cache-Status`. */
  reason: string;
  /** Host, path and query. The query of a page that bypassed is `?…`. */
  url: string;
};

export type PageVisits = {
  url: string;
  visits: number;
};

export type PauseOrder = {
  /** While true, every page is a `BYPASS`. Records are served as ever. */
  paused: boolean;
};

/** A pause, or its end, that is recorded. */
export type Paused = {
  paused: boolean;
  success: true;
};

/** The counts of some days, `from` and `to` included. */
export type Period = {
  errors: { [name: string]: number };
  from: string;
  originTime: OriginTime;
  reasons: { [name: string]: number };
  tiers: { [name: string]: number };
  to: string;
  used: { [name: string]: number };
};

/** What the changes would do to one page of records. */
export type Preview = {
  /** All that would break the schema. */
  broken: BrokenRecord[];
  /** How many of them would be served another value. */
  changed: number;
  /** By layer, how many of them name it, whether or not it exists. */
  named: { [name: string]: number };
  /** The `after` of the next page, if there is one. */
  next: string | null;
  /** How many records were looked at. One that has never been pushed or fetched is not among them. */
  records: number;
  /** The first few that change. */
  samples: PreviewSample[];
  /** How many are not merged, since they are no JSON object or are over 1 MiB. */
  unmerged: number;
};

export type PreviewSample = {
  differences: Difference[];
  id: string;
};

/** An error's body, as RFC 9457 has it. */
export type Problem = {
  /** Names the error for programs. */
  code: string;
  detail: string;
  /** With `schema-violation`: each fault, up to 200. */
  errors?: RecordViolation[];
  status: number;
  title: string;
  type: string;
};

/** Changes to judge together, as if they were made in this order. */
export type Proposal = {
  layers?: ProposedLayer[];
  /** The next schema, or null for none. */
  schema?: unknown;
};

/** With a `value` it stands for a PUT, and with `percent` alone for a PATCH of the release. */
export type ProposedLayer = {
  at?: string | number | null;
  guard?: boolean;
  name: string;
  percent?: number;
  /** Ends its release, before any `value` is put. With both, it stands for a rollback. */
  takeBack?: boolean;
  /** Null deletes the layer. */
  value?: { [name: string]: unknown } | null;
};

/** What to purge. */
export type Purge = {
  all?: boolean;
  mode?: Mode;
  prefixes?: string[];
  /** Each as `collection/id`. */
  records?: string[];
  shops?: string[];
  tags?: string[];
  urls?: string[];
};

/** A purge that is recorded. */
export type Purged = {
  /** How many of them are left for their next readers to fetch. */
  leftToReaders: number;
  mode: Mode;
  /** Its number in the purge log. */
  purge: number;
  /** How many records of write-through collections were fetched again at once. */
  refetched: number;
  success: true;
  /** Present if it may not have done what was meant, as for a shop that Weir does not know. */
  warnings?: string[];
  /** Present if D1 was short of row writes, so that the purge covers more than was named: `prefix HOST/PATH` or `all`. */
  widenedTo?: string[];
};

/** What became of a record that was pushed. */
export type Pushed = {
  etag: string;
  id: string;
  result: Effect;
  /** Absent within a batch's answer. */
  success?: true;
  warnings: string[];
};

export type PushedBatch = {
  records: Pushed[];
  success: true;
};

/** Today's use of one daily quota. */
export type QuotaUse = {
  /** Of D1's row writes on the free plan: those that are kept for rolling back today's pushes. */
  heldForUndo?: number;
  limit: number;
  used: number;
};

/** A collection's re-checks in the last 7 days: the fetches that only its max age caused. */
export type Rechecks = {
  /** The fetches that purges caused, which are no re-checks. */
  afterPurges: number;
  /** Those that a max age of a day would have spared. It errs on the low side. */
  avoidable: number;
  collection: string;
  count: number;
  /** Those that found a change which no purge had announced. */
  foundChanges: number;
  /** The latest records with such a change. */
  latestChanges: ChangeFound[];
  /** In seconds. */
  maxAge: number;
};

/** A record, as a batch takes it and a listing gives it. A listing without values has the read-only fields. */
export type Record = {
  aliases?: string[];
  /** In place of `value`, for content that is not JSON. */
  base64?: string;
  checkedAt?: string;
  contentType?: string;
  etag?: string;
  id: string;
  /** The names of its layers, the lowest first. */
  layers?: string[];
  /** The labels that came from its origin, which may take them back. */
  originLabels?: LabelKind[];
  /** The purge that covers it. */
  purged?: "hard" | "expire" | "soft";
  /** False for a copy of what the origin had. */
  pushed?: boolean;
  shop?: string | null;
  size?: number;
  tags?: string[];
  value?: unknown;
  version?: number | null;
  /** The white space before `value` and after it. */
  whitespace?: string[];
};

/** A page of a listing. */
export type RecordPage = {
  /** The records whose values are in R2, to be read one by one. Empty unless values were asked for. */
  large: Record[];
  next: string | null;
  records: Record[];
};

/** One place where a value breaks a schema. It repeats nothing of the value but its keys. */
export type RecordViolation = {
  /** What was expected there. */
  detail: string;
  /** The record's. Absent for a layer. */
  id?: string;
  /** True if the value would not have it without the override. No record is refused for that. */
  isOfOverride?: boolean;
  /** The layer that gives the field, if one does. */
  layer?: string;
  /** A JSON pointer into the value as it is served. It is empty for the whole value. */
  pointer: string;
};

export type Reencrypted = {
  next: number | null;
  reencrypted: number;
  success: true;
  /** The keys whose secrets neither encryption secret opens. */
  unreadable: string[];
};

export type RefusedAnswer = {
  at: string;
  id: string;
};

/** A layer's next value on its way out. */
export type Release = {
  /** When it starts or started. Null if that was at once. */
  at: string | null;
  /** Of its value. */
  etag: string;
  guard: boolean;
  /** The share of the shops that get it. */
  percent: number;
  started: boolean;
  /** In a list, for a guarded release: the shops that have reported on each side. Absent if the Meter did not answer. */
  votes?: GuardVotes;
};

export type ReleaseFields = {
  percent: number;
};

/** What the reserve holds, compressed. The counts are null if it did not answer. */
export type Reserve = {
  bytes: number | null;
  /** `RESERVE_BYTES`. */
  limit: number;
  pages: number | null;
};

export type RestoreAbandoned = {
  /** Whether a restore was unfinished. */
  abandoned: boolean;
  success: true;
};

export type RestoreEnd = {
  backup: string;
  done: number;
};

export type RestoreRows = {
  backup: string;
  done: number;
  rows: { [name: string]: string | number | null }[];
};

/** What a backup's file says of itself. */
export type RestoreStart = {
  backup: string;
  collections?: string[];
  /** When the backup began. */
  createdAt?: string;
  format: 1;
  hasLargeValues?: boolean;
  highestRevision?: number;
  /** How many of the very first rows are layers. No record is served until they are in. */
  layerRows?: number;
  merge?: boolean;
  /** How many of the first rows are all that storefronts need. */
  neededRows?: number;
};

export type RestoreStarted = {
  batchBytes: number;
  batchRows: number;
  /** How many rows are in. */
  done: number;
  finished: boolean;
  success: true;
  warnings: string[];
};

/** One past or present value of a record. */
export type Revision = {
  at: string;
  /** A token's name, `admin` or `origin`. Null if it was pushed before there was history. */
  by: string | null;
  /** Whether it is the record's value now. None is, once the origin has replaced a push. */
  current: boolean;
  deleted: boolean;
  etag: string | null;
  restorable: boolean;
  revision: number;
  /** The revision that it brought back, if it is a rollback. */
  rollbackOf?: number;
  size: number;
};

export type Revisions = {
  /** A restore is unfinished, so some may be missing. */
  restoring?: true;
  revisions: Revision[];
};

export type Rollback = {
  revision: number;
};

export type RowsRestored = {
  /** How many were lacking. 0 for versions, usage and redactions. */
  added: number;
  done: number;
  skipped: Skipped[];
  success: true;
  warnings: string[];
};

export type Scope = "purge" | "read" | "write" | "stats";

/** The results of a self-test. */
export type Selftest = {
  checks: Check[];
  /** The code of the data centre that ran it. */
  location: string | null;
  /** False if any check failed. */
  ok: boolean;
};

/** Which quotas or shares are so nearly spent that Weir leaves out work. */
export type Shedding = {
  d1: boolean;
  /** Fetched records are not recorded in D1. That can be so for their own share, with D1 far from spent. */
  fills: boolean;
  objects: boolean;
  postgres: boolean;
  /** No page is stored in the reserve, until the day's pace has room again. */
  reserve: boolean;
};

export type ShopChanged = {
  allowedOrigins: string[];
  shop: string;
  success: true;
};

export type ShopFields = {
  allowedOrigins: string[] | null;
};

export type ShopPage = {
  /** False if the Meter did not answer. The shops then have no `state`, and may lack their last heartbeats. */
  complete: boolean;
  /** The `after` of the next page, if there is one. */
  next: string | null;
  shops: ListedShop[];
};

/** How a shop's storefronts are doing. */
export type ShopState = "live" | "pending" | "failing" | "silent" | "never";

/** A shop, with what its storefronts last reported. */
export type ShopStatus = {
  allowedOrigins: string[];
  /** Whether there is any `drift`. */
  differs: boolean;
  /** Empty unless its last heartbeat was about the config that is served now. */
  drift: Drift[];
  /** What its storefronts report, while it is `failing`. */
  error: string | null;
  hasConfig: boolean;
  /** The latest error with the config that is served now, even if other visitors outweigh it. */
  lastError: LastError | null;
  /** When its last heartbeat came. */
  lastSeen: string | null;
  /** The body of its last heartbeat. */
  report: { [name: string]: unknown } | null;
  shop: string;
  /** When it is `silent` if no further heartbeat comes, by its own traffic. */
  silentFrom: string | null;
  /** The rules in its `ipBlocking` that could not be read. */
  skippedIpRules: string[];
  /** Null only in a list that is not `complete`. */
  state: ShopState | null;
};

/** Something in a backup that was not restored as it is there. */
export type Skipped = {
  /** Null for a redacted shop's row, whose name is not to be repeated. */
  name: string | null;
  part: BackupPart;
  reason: string;
};

/** How many shops are in each state. */
export type StateCounts = {
  failing: number;
  live: number;
  never: number;
  pending: number;
  silent: number;
};

/** The counts of all isolates. */
export type Stats = {
  /** The cookies that caused most of today's bypasses. With many names, the counts are low. */
  bypassCookies: CookieCount[];
  /** Null if D1 has not said. */
  database: DatabaseSize | null;
  days: DayCounts[];
  estimatedCost: Cost;
  hottestPages: PageVisits[];
  kvWrites: KvWrites;
  last30Days: Period;
  /** The pages that went to the origin most often today, of the requests that could have shared one. */
  mostMissedPages: PageMisses[];
  /** Whether page caching is paused. */
  pagesPaused: boolean;
  plan: string;
  quotas: { [name: string]: QuotaUse };
  reasonMeanings: { [name: string]: string };
  /** For each collection whose source has been asked again in the last 7 days. */
  rechecks: Rechecks[];
  reserve: Reserve;
  shedding: Shedding;
  today: Period;
  /** The stores that did not answer, so that their counts are missing. */
  unavailable: string[];
  /** Since when the oldest buffered usage has waited for cron. */
  usageWaitingSince: string | null;
};

export type StatsAnswer = {
  stats: Stats;
  success: true;
  timestamp: string;
};

export type StatsFormat = "json" | "prometheus";

/** The page or record to look at. */
export type Subject = {
  /** Whether to send a test to `ALERT_WEBHOOK_URL`. */
  alert?: boolean;
  /** `collection/id`, in place of a shop. */
  record?: string;
  /** The shop of a config. A self-test takes the first in D1 by default. */
  shop?: string;
  /** The page. A self-test without it only asks for `/`. */
  url?: string;
};

export type Tier = "memory" | "edge" | "kv" | "reserve" | "d1" | "origin";

/** The answers that took longer than the band before, and no longer than `upToMs`, which is null for the last. */
export type TimeBand = {
  count: number;
  upToMs: number | null;
};

/** A token for the admin API. */
export type Token = {
  createdAt: string;
  expiresAt: string | null;
  id: string;
  lastUsed: string | null;
  name: string;
  revokedAt: string | null;
  scopes: Scope[];
  /** Null if it reaches every shop. */
  shops: string[] | null;
  /** Only when it is created. */
  token?: string;
};

/** A token to create. */
export type TokenFields = {
  expiresAt?: string | number | null;
  name: string;
  scopes: Scope[];
  shops?: string[] | null;
};

export type TokenPage = {
  /** The `after` of the next page, if there is one. */
  next: string | null;
  tokens: Token[];
};

/** What can be done about one record. */
export type UndoState = "undoable" | "created" | "undone" | "repeated" | "changed-again" | "not-restorable";

/** One UTC day's requests for a shop with one key, or with none. */
export type Usage = {
  bytes: number;
  day: string;
  key: string | null;
  refused: number;
  requests: number;
  shop: string | null;
};

export type UsageFormat = "json" | "csv";

export type UsagePage = {
  /** False if some usage may be missing. */
  complete: boolean;
  from: string;
  /** The `after` of the next page, if there is one. */
  next: string | null;
  /** The requests of these days, of all shops, that are counted while their bytes are not. Null for a limited token. */
  requestsWithoutBytes: number | null;
  to: string;
  usage: Usage[];
};

export type ValueRestored = {
  name: string;
  success: true;
};

/** How a check went. */
export type Verdict = "ok" | "failed" | "skipped" | "warning";

/** One place where a value breaks a schema. It repeats nothing of the value but its keys. */
export type Violation = {
  /** What was expected there. */
  detail: string;
  /** True if the value would not have it without the override. No record is refused for that. */
  isOfOverride?: boolean;
  /** The layer that gives the field, if one does. */
  layer?: string;
  /** A JSON pointer into the value as it is served. It is empty for the whole value. */
  pointer: string;
};

/** What became of each page, in the order given. */
export type WarmAnswer = {
  results: WarmResult[];
  success: true;
};

export type WarmOrder = {
  /** With `VARY_COUNTRY`, the two-letter code of the country to store them for. By default the caller's. */
  country?: string;
  /** The `Accept-Language` to store them for. By default `en-US,en;q=0.9`. */
  language?: string;
  /** URLs, or paths on the host that is called. They are fetched one after another. */
  urls: string[];
};

export type WarmResult = {
  /** The same in plain words. */
  detail: string;
  /** Present if it is stored. */
  freshUntil?: string;
  /** Present if the origin's answer was what kept it from being stored. */
  originStatus?: number;
  /** `fetched` or `held` if it is stored. Otherwise a detail of `Cache-Status`, or `asset`, `short-lived`, `quota`, `reserve-full`, `reserve-failed`, `host-not-listed` or `not-tried`. */
  reason: string;
  /** Whether the reserve has it now. */
  stored: boolean;
  url: string;
  /** Present if it is stored only for visitors who send the same values in these headers. */
  varies?: string[];
};

/** What a webhook caused. */
export type WebhookAction = "none" | "repeat" | "uninstalled" | "erased";

/** An answer or error as Cloudflare's SDKs read it. */
export type ZoneAnswer = {
  errors: ZoneMessage[];
  messages: ZoneMessage[];
  result: ZoneResult | null;
  success: boolean;
};

export type ZoneMessage = {
  code: number;
  message: string;
};

/** The body of Cloudflare's `purge_cache`. Its hosts and prefixes are of pages alone. */
export type ZonePurge = {
  files?: (string | { url?: string })[];
  hosts?: string[];
  prefixes?: string[];
  purge_everything?: boolean;
  tags?: string[];
};

export type ZoneResult = {
  /** The purge's number, in hex. */
  id: string;
};
