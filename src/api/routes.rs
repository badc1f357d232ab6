//! The table of routes. Dispatch, `web/openapi.json` and the TypeScript types all come from it.
//! A new route's path begins with `/weir/`, since any other path is the site's.

use super::admin::layers::{changes, lists, previews, revisions};
use super::admin::{
    audit, backup, batch, history, invalidate, keys, pause, records, shops, tokens, tool_purges, undo, warm,
};
#[cfg(not(target_arch = "wasm32"))]
use super::describe::Operation;
use super::ops::{explain, health, selftest, stats, usage};
use super::public::{assets, heartbeat, reads, webhooks};
use super::shared::params::{Param, header, limit, path, query};
use super::shared::route::{Audience, Handler, Route, boxed};
use super::shared::{naming, shapes};
use crate::access::Scope;
use crate::access::audit::Kind;
use crate::fleet::ShopState;
use crate::names::Shop;
use crate::records::backup::Part;

/// Makes `ROUTES`, which is constant data, and `operations`, which the Worker lacks. A row is:
///
/// ```text
/// /// The summary
/// operationId: METHOD "/path", Audience => handler, [parameters]
///     .calls_of_Operation_that_describe_the_rest();
/// ```
///
/// `else function` after the handler words the route's errors.
macro_rules! routes {
    ($(
        #[doc = $summary:literal]
        $id:ident: $method:ident $path:literal, $audience:ident $(($scope:ident))?
            => $module:ident::$handler:ident $(($naming:path))? $(else $on_error:path)?, [$($param:expr),*]
            $(.$step:ident $(::<$type:ty>)? ($($argument:expr),*))*;
    )*) => {
        /// Every route. Of two paths that fit a request, the earlier wins.
        pub static ROUTES: &[Route] = &[$(Route {
            method: stringify!($method),
            path: $path,
            audience: Audience::$audience $((Scope::$scope))?,
            params: &[$($param),*],
            handler: routes!(@handler $audience $module::$handler $(($naming))?),
            on_error: routes!(@optional $($on_error)?),
        }),*];

        /// The description of each route.
        #[cfg(not(target_arch = "wasm32"))]
        pub fn operations(generator: &mut schemars::SchemaGenerator) -> Vec<Operation> {
            let describers: &[fn(&'static Route, &mut schemars::SchemaGenerator) -> Operation] = &[$(|route, generator| {
                Operation::draft(route, stringify!($id), $summary, generator)
                    .returned_by(routes!(@returning $module::$handler $(($naming))?))
                    $(.$step $(::<$type>)? ($($argument),*))*
                    .finish()
            }),*];
            ROUTES.iter().zip(describers).map(|(route, describe)| describe(route, generator)).collect()
        }
    };
    (@handler Readers reads::read($naming:path)) => { Handler::Read($naming) };
    (@handler Scoped $handler:path) => { Handler::WithToken(|call| boxed($handler(call))) };
    (@handler Admin $handler:path) => { Handler::WithToken(|call| boxed($handler(call))) };
    (@handler $audience:ident $handler:path) => { Handler::Open(|call| boxed($handler(call))) };
    (@returning reads::read($naming:path)) => { async |()| Ok(crate::http::Response::empty(200)) };
    (@returning $handler:path) => { $handler };
    (@optional) => { None };
    (@optional $value:path) => { Some($value) };
}

const AFTER: Param = query::<String>("after", "The next of the page before").component();
const CHECK_IP: Param =
    query::<bool>("check-ip", "Whether to judge the caller by the config's ipBlocking too").component();
const COLLECTION: Param = path::<shapes::CollectionName>("collection", "");
const CONFIG_SHOP: Param = query::<Shop>("shop", "").required().component();
const EXPIRES: Param = query::<u64>("expires", "Unix seconds, in a signed URL").component();
const ID: Param =
    path::<shapes::RecordId>("id", "May hold slashes. A read of the record takes an alias too.");
const IF_MATCH: Param = header("If-Match", "The ETag of the whole value");
const KEY: Param = path::<shapes::PublicKey>("publicKey", "");
const LAYER: Param = path::<shapes::LayerName>("name", "");
const LAYER_OR_SCHEMA: Param = path::<shapes::LayerName>("name", "A layer's, or $schema");
const MERGED: Param =
    query::<bool>("merged", "With a token: whether to give the value with its layers").component();
const PART: Param = path::<Part>("part", "");
const SHOP: Param = path::<Shop>("shop", "");
const SHOP_FILTER: Param = query::<Shop>("shop", "");
const SIG: Param =
    query::<String>("sig", "Hex HMAC-SHA256 of the path and the rest of the query").component();
const VERSION: Param = query::<shapes::Version>("version", "Also X-Record-Version");
const ZONE: Param = path::<String>("zone", "Anything");
#[cfg(not(target_arch = "wasm32"))]
const WEIR_ACCESS: &str =
    "With check-ip, the JSON that /check-ip-access gives. Absent if the rules cannot be read";

routes! {
    /// Read a shop's config
    getConfig: GET "/config", Readers => reads::read(naming::config_read), [CONFIG_SHOP, CHECK_IP, MERGED, EXPIRES, SIG]
        .gives(200, "The config, less its private fields unless the admin asks").with_json::<serde_json::Value>()
        .with_header::<String>("Weir-Access", WEIR_ACCESS)
        .gives(304, "If-None-Match lists the ETag").with_header::<String>("Weir-Access", WEIR_ACCESS);
    /// The same as /config
    getProtectionConfig: GET "/protection-config", Readers => reads::read(naming::config_read),
        [CONFIG_SHOP, CHECK_IP, MERGED, EXPIRES, SIG]
        .gives(200, "The config, less its private fields unless the admin asks").with_json::<serde_json::Value>()
        .with_header::<String>("Weir-Access", WEIR_ACCESS)
        .gives(304, "If-None-Match lists the ETag").with_header::<String>("Weir-Access", WEIR_ACCESS);
    /// Read a record
    getRecord: GET "/records/{collection}/{id}", Readers => reads::read(naming::record_read),
        [COLLECTION, ID, MERGED, EXPIRES, SIG]
        .gives(200, "The value, less its private fields unless the admin asks").with_type("*/*")
        .gives(304, "If-None-Match lists the ETag");
    /// Judge the caller by the config's ipBlocking
    checkIpAccess: GET "/check-ip-access", Readers => reads::check_ip, [CONFIG_SHOP, EXPIRES, SIG]
        .gives(200, "The verdict");
    /// Report how a storefront applied its config (16 KiB, any content type)
    heartbeat: POST "/heartbeat", Readers => heartbeat::take, []
        .takes::<heartbeat::HeartbeatReport>().gives(200, "It is kept");
    /// What is missing, and how to mend it
    health: GET "/health", Public => health::check, [query::<bool>("strict", "Whether `degraded` is a 503 too.")]
        .gives(200, "Working, or degraded").gives(503, "Something is missing; with `strict`, also degraded");
    /// The storefront script
    clientScript: GET "/client.js", Public => assets::client_script, []
        .gives(200, "The script").with_type("text/javascript").gives(304, "Unchanged");
    /// This document
    openApi: GET "/openapi.json", Public => assets::openapi, []
        .gives(200, "This document").with_json::<serde_json::Map<_, _>>();
    /// The dashboard
    dashboard: GET "/dashboard", Open => assets::dashboard, []
        .gives(200, "The page").with_type("text/html").fails(&[403]);
    /// Take a Shopify webhook
    shopifyWebhook: POST "/webhooks/shopify", Open => webhooks::shopify,
        [header("X-Shopify-Hmac-Sha256", "").required(), header("X-Shopify-Topic", "")]
        .takes::<serde_json::Map<_, _>>().gives(200, "Acknowledged").fails(&[400, 401, 503]);

    /// Purge a shop's config; the default mode is expire
    invalidateConfig: POST "/invalidate-config", Scoped(Purge) => invalidate::config, []
        .takes::<invalidate::ConfigPurge>().gives(200, "The purge is recorded");
    /// Purge records and pages; the default mode is hard
    invalidate: POST "/invalidate", Scoped(Purge) => invalidate::any, []
        .takes::<invalidate::AnyPurge>().gives(200, "The purge is recorded");
    /// Purge as Cloudflare's API does
    purgeZone: POST "/weir/zones/{zone}/purge_cache", Scoped(Purge) => tool_purges::zone
        else tool_purges::zone_error, [ZONE]
        .takes::<tool_purges::ZonePurge>()
        .always_gives("ZonePurge", "Cloudflare's envelope. An error's code is 1000 and its status");
    /// The same, for older clients
    purgeZoneByDelete: DELETE "/weir/zones/{zone}/purge_cache", Scoped(Purge) => tool_purges::zone
        else tool_purges::zone_error, [ZONE]
        .takes::<tool_purges::ZonePurge>()
        .always_gives("ZonePurge", "Cloudflare's envelope. An error's code is 1000 and its status");
    /// Purge a flat list of tags, parted by spaces, commas or pipes
    purgeTags: POST "/weir/purge-tags", Scoped(Purge) => tool_purges::tags,
        [header("Cache-Tags", "Or any other header that can tag a page")]
        .takes_as::<shapes::TagList>("text/plain").or_no_body().gives(200, "The purge is recorded").fails(&["default"]);
    /// Turn page caching off or on, everywhere
    pausePages: POST "/weir/pause", Scoped(Purge) => pause::set, []
        .takes::<pause::PauseOrder>().gives(200, "It is recorded");
    /// Fetch pages now, and store them for every location
    warmPages: POST "/weir/warm", Scoped(Purge) => warm::warm, []
        .takes::<warm::WarmOrder>().gives(200, "Each is stored, or says why not").fails(&[409]);
    /// The pages that are most worth warming
    hottestPages: GET "/weir/hottest", Scoped(Stats) => warm::hottest, [limit(100, 1000)].gives(200, "Their URLs");

    /// Push a record of up to 1 MiB, or 32 MiB with R2
    putRecord: PUT "/records/{collection}/{id}", Scoped(Write) => records::put, [
        COLLECTION, ID, query::<Shop>("shop", "The owner. Also X-Cache-Shop"), VERSION,
        query::<bool>("keepLabels", "Keep those of the shop, tags, aliases and layers that are not given"),
        IF_MATCH, header("If-None-Match", "* to create only"), header("Cache-Groups", "Tags (RFC 9875)"),
        header("Cache-Tag", "Comma-separated"), header("X-Cache-Alias", "Comma-separated"),
        header("X-Cache-Layers", "Comma-separated, the lowest first")
    ]
        .takes::<serde_json::Value>().takes_as::<shapes::Binary>("application/octet-stream")
        .gives(200, "Updated or unchanged").gives(201, "Created").fails(&[409, 412, 422, 502, 504]);
    /// Delete a record
    deleteRecord: DELETE "/records/{collection}/{id}", Scoped(Write) => records::delete,
        [COLLECTION, ID, VERSION, IF_MATCH]
        .gives(200, "It is gone").fails(&[409, 412, 422, 502, 504]);
    /// Push a batch of up to 8 MiB as one transaction
    pushRecords: POST "/records/{collection}", Scoped(Write) => records::push, [COLLECTION]
        .takes::<batch::Batch>().gives(200, "All were applied").fails(&[409, 422, 502, 504]);
    /// List records; with values, a page is a batch
    listRecords: GET "/records/{collection}", Scoped(Read) => records::list,
        [COLLECTION, AFTER, limit(100, batch::MOST_RECORDS as u64), query::<shapes::TrueByDefault>("values", "")]
        .gives(200, "A page");
    /// List a record's revisions, or read one
    history: GET "/weir/history/{collection}/{id}", Scoped(Read) => history::read,
        [COLLECTION, ID, query::<u64>("revision", "")]
        .gives(200, "Newest first; with revision, that value").or_any_value();
    /// Push an earlier revision again
    rollback: POST "/weir/history/{collection}/{id}", Scoped(Write) => history::roll_back,
        [COLLECTION, ID, VERSION, IF_MATCH]
        .takes::<history::Rollback>().gives(200, "It is the record's value").fails(&[409, 412, 422, 502, 504]);

    /// List the records that were changed from some time on, and how to undo each change
    listChanges: GET "/weir/changes/{collection}", Scoped(Read) => undo::list,
        [COLLECTION, query::<shapes::Time>("since", "").required(), query::<String>("by", "A token's name, or admin"), AFTER]
        .gives(200, "A page, which may be empty though it is not the last");

    /// List the collections
    listCollections: GET "/weir/collections", Scoped(Read) => lists::list_collections, []
        .gives(200, "All that are declared");
    /// List a collection's layers, with their releases
    listLayers: GET "/weir/layers/{collection}", Scoped(Read) => lists::list_layers, [COLLECTION]
        .gives(200, "The layers and the schema");
    /// Read a layer's value
    getLayer: GET "/weir/layers/{collection}/{name}", Scoped(Read) => lists::get_layer, [COLLECTION, LAYER]
        .gives(200, "The value in force").with_json::<serde_json::Map<_, _>>().fails(&[404]);
    /// Set a layer's value, or with percent, at or guard, start a release
    putLayer: PUT "/weir/layers/{collection}/{name}", Scoped(Write) => changes::put_layer, [
        COLLECTION, LAYER, query::<shapes::Percent>("percent", "The share of the shops"),
        query::<shapes::Time>("at", "When it starts"),
        query::<bool>("guard", "Whether to take it back if it makes shops fail"), IF_MATCH
    ]
        .takes::<serde_json::Map<_, _>>().gives(200, "It holds").fails(&[412, 422]);
    /// Delete a layer, with its release
    deleteLayer: DELETE "/weir/layers/{collection}/{name}", Scoped(Write) => changes::delete_layer,
        [COLLECTION, LAYER, IF_MATCH]
        .gives(200, "It is gone").fails(&[412]);
    /// Read a release's value
    getRelease: GET "/weir/releases/{collection}/{name}", Scoped(Read) => lists::get_release, [COLLECTION, LAYER]
        .gives(200, "The value").with_json::<serde_json::Map<_, _>>().fails(&[404]);
    /// Change a release's share; at 100 it becomes the layer's value
    patchRelease: PATCH "/weir/releases/{collection}/{name}", Scoped(Write) => changes::resize_release, [COLLECTION, LAYER]
        .takes::<changes::ReleaseFields>().gives(200, "It holds").fails(&[404]);
    /// Take a release back
    deleteRelease: DELETE "/weir/releases/{collection}/{name}", Scoped(Write) => changes::take_back_release,
        [COLLECTION, LAYER]
        .gives(200, "The layer has no release now");
    /// Read a collection's schema
    getSchema: GET "/weir/schemas/{collection}", Scoped(Read) => lists::get_schema, [COLLECTION]
        .gives(200, "The schema").with_json::<serde_json::Value>().fails(&[404]);
    /// Set a collection's JSON Schema (2020-12)
    putSchema: PUT "/weir/schemas/{collection}", Scoped(Write) => changes::put_schema, [COLLECTION, IF_MATCH]
        .takes::<serde_json::Value>().gives(200, "It holds").fails(&[412]);
    /// Delete a collection's schema
    deleteSchema: DELETE "/weir/schemas/{collection}", Scoped(Write) => changes::delete_schema, [COLLECTION, IF_MATCH]
        .gives(200, "It is gone").fails(&[412]);
    /// List a layer's or a schema's revisions, or read one
    layerHistory: GET "/weir/layer-history/{collection}/{name}", Scoped(Read) => revisions::read_revisions,
        [COLLECTION, LAYER_OR_SCHEMA, query::<u64>("revision", "")]
        .gives(200, "Newest first; with revision, that value").or_any_value();
    /// Bring an earlier value of a layer or schema back, for every shop
    rollBackLayer: POST "/weir/layer-history/{collection}/{name}", Scoped(Write) => revisions::roll_back_layer,
        [COLLECTION, LAYER_OR_SCHEMA, IF_MATCH]
        .takes::<history::Rollback>().gives(200, "It is the value").fails(&[404, 412]);
    /// Say what changes of layers or of the schema would do
    preview: POST "/weir/preview/{collection}", Scoped(Read) => previews::preview_changes, [COLLECTION, AFTER]
        .takes::<previews::Proposal>().gives(200, "A page of the records").fails(&[404]);

    /// List shops with their state, last heartbeat and drift
    listShops: GET "/shops", Scoped(Stats) => shops::list,
        [query::<String>("search", "Part of a name. A page may then be short though it is not the last"),
         query::<ShopState>("state", "Only shops in this state. A page may then be short too"), AFTER, limit(100, 500)]
        .gives(200, "A page");
    /// Read one shop's state
    getShop: GET "/weir/shops/{shop}", Scoped(Stats) => shops::get, [SHOP]
        .gives(200, "The shop").fails(&[404]);
    /// Count the shops in each state
    fleet: GET "/weir/fleet", Scoped(Stats) => shops::fleet, []
        .gives(200, "The counts");
    /// Set the origins that may read a shop's records
    patchShop: PATCH "/shops/{shop}", Admin => shops::patch, [SHOP]
        .takes::<shops::ShopFields>().gives(200, "Set");
    /// Delete a shop with its records and keys
    deleteShop: DELETE "/shops/{shop}", Admin => shops::delete, [SHOP]
        .gives(200, "It is gone");

    /// Counts for all isolates
    stats: GET "/cache/stats", Scoped(Stats) => stats::stats, [query::<shapes::StatsFormat>("format", "")]
        .gives(200, "Today and the last 30 days").with_type("text/plain");
    /// Why something is or is not cached; give one parameter
    explain: GET "/cache/explain", Scoped(Stats) => explain::explain,
        [query::<String>("url", "A URL or a path"), SHOP_FILTER, query::<String>("record", "collection/id")]
        .gives(200, "The explanation").fails(&[404, 421]);
    /// Usage by UTC day, shop and key
    usage: GET "/usage", Scoped(Stats) => usage::usage, [
        SHOP_FILTER, query::<shapes::PublicKey>("key", ""), query::<shapes::Day>("from", ""),
        query::<shapes::Day>("to", ""), query::<shapes::UsageFormat>("format", ""), AFTER, limit(1000, usage::MOST_LINES)
    ]
        .gives(200, "A page; a Link header names the next").with_type("text/csv")
        .with_header::<bool>("Weir-Complete", "`complete`, for CSV.");
    /// Try each store and origin from inside the Worker
    selftest: POST "/weir/selftest", Admin => selftest::run, []
        .takes::<selftest::Subject>().or_no_body().gives(200, "ok is false if any check failed");
    /// List admin changes, newest first
    audit: GET "/weir/audit", Admin => audit::list, [query::<Kind>("kind", ""), AFTER, limit(100, 500)]
        .gives(200, "A page");

    /// Create a key; its secret is shown this once
    createKey: POST "/keys", Admin => keys::create, []
        .takes::<keys::NewKey>().gives(201, "The key, with secretKey");
    /// List keys
    listKeys: GET "/keys", Admin => keys::list, [SHOP_FILTER, AFTER, limit(100, 1000)]
        .gives(200, "A page");
    /// Change a key
    patchKey: PATCH "/keys/{publicKey}", Admin => keys::patch, [KEY]
        .takes::<keys::KeyFields>().gives(200, "The key");
    /// Revoke a key
    revokeKey: DELETE "/keys/{publicKey}", Admin => keys::revoke, [KEY]
        .gives(200, "The key");
    /// Empty a key's windows
    resetLimits: POST "/keys/{publicKey}/reset-limits", Admin => keys::reset_limits, [KEY]
        .gives(200, "The key");
    /// Move 100 secrets to the current KEY_ENCRYPTION_SECRET
    reencryptKeys: POST "/reencrypt-keys", Admin => keys::reseal, [query::<u64>("after", "")]
        .gives(200, "Repeat with after=next until next is null");

    /// Create a token; it is shown this once
    createToken: POST "/weir/tokens", Admin => tokens::create, []
        .takes::<tokens::TokenFields>().gives(201, "The token");
    /// List tokens
    listTokens: GET "/weir/tokens", Admin => tokens::list, [AFTER, limit(100, 1000)]
        .gives(200, "A page");
    /// Revoke a token
    revokeToken: DELETE "/weir/tokens/{id}", Admin => tokens::revoke, [path::<String>("id", "")]
        .gives(200, "The token");

    /// Start a backup
    startBackup: POST "/weir/backup", Admin => backup::start, []
        .gives(200, "The parts to read, in order");
    /// Read a value from R2
    backupValue: GET "/weir/backup/value", Admin => backup::value,
        [query::<String>("name", "The body of a record whose encoding is blob").required()]
        .gives(200, "Its bytes").with_type("application/octet-stream").fails(&[404]);
    /// Read a page of a backup
    backupRows: GET "/weir/backup/{part}", Admin => backup::rows, [PART, AFTER]
        .gives(200, "A page, which may be empty though it is not the last");
    /// Start a restore, or learn how far it has come
    startRestore: POST "/weir/restore", Admin => backup::start_restore, []
        .takes::<backup::RestoreStart>().gives(200, "The rows that are in, and how many to send at once").fails(&[409]);
    /// Stop waiting for what an unfinished restore has not brought back
    abandonRestore: DELETE "/weir/restore", Admin => backup::abandon_restore, []
        .gives(200, "No restore is unfinished now");
    /// Put a value in R2
    restoreValue: PUT "/weir/restore/value", Admin => backup::restore_value, []
        .takes_as::<shapes::Binary>("application/octet-stream").gives(200, "The body for its record");
    /// Finish a restore, and retire every cached copy
    finishRestore: POST "/weir/restore/finish", Admin => backup::finish_restore, []
        .takes::<backup::RestoreEnd>().gives(200, "It is finished").fails(&[409]);
    /// Add the rows that follow those that are done
    restoreRows: POST "/weir/restore/{part}", Admin => backup::restore_rows, [PART]
        .takes::<backup::RestoreRows>().gives(200, "They are in").fails(&[409]);
}
