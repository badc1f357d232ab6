use crate::access::Scope;
use crate::http::Request;
use crate::text::percent_decode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Any site's scripts, through CORS.
    Public,
    /// Needs no token, but is not for other sites' scripts.
    Open,
    Admin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Config,
    ReadRecord,
    CheckIp,
    Heartbeat,
    Health,
    ClientScript,
    OpenApi,
    Dashboard,
    ShopifyWebhook,
    InvalidateConfig,
    Invalidate,
    PurgeZone,
    PurgeTags,
    PutRecord,
    DeleteRecord,
    PushRecords,
    ListRecords,
    ListShops,
    PatchShop,
    DeleteShop,
    Stats,
    Explain,
    CreateKey,
    ListKeys,
    PatchKey,
    RevokeKey,
    ResetLimits,
    ResealKeys,
    Usage,
    Selftest,
    CreateToken,
    ListTokens,
    RevokeToken,
    History,
    Rollback,
    Audit,
    StartBackup,
    BackupValue,
    BackupRows,
    StartRestore,
    AbandonRestore,
    RestoreValue,
    RestoreRows,
    FinishRestore,
}

impl Route {
    /// The scope that opens an admin's route. With none, it needs `ADMIN_TOKEN`.
    pub fn scope(self) -> Option<Scope> {
        match self {
            Self::InvalidateConfig | Self::Invalidate | Self::PurgeZone | Self::PurgeTags => {
                Some(Scope::Purge)
            }
            Self::ListRecords | Self::History => Some(Scope::Read),
            Self::PutRecord | Self::DeleteRecord | Self::PushRecords | Self::Rollback => Some(Scope::Write),
            Self::Stats | Self::Usage | Self::ListShops | Self::Explain => Some(Scope::Stats),
            _ => None,
        }
    }
}

/// Method, path under `API_PREFIX`, route and audience. `{id}` takes the rest of the path.
pub const ROUTES: &[(&str, &str, Route, Audience)] = &[
    ("GET", "/config", Route::Config, Audience::Public),
    ("GET", "/protection-config", Route::Config, Audience::Public),
    ("GET", "/records/{collection}/{id}", Route::ReadRecord, Audience::Public),
    ("GET", "/check-ip-access", Route::CheckIp, Audience::Public),
    ("POST", "/heartbeat", Route::Heartbeat, Audience::Public),
    ("GET", "/health", Route::Health, Audience::Public),
    ("GET", "/client.js", Route::ClientScript, Audience::Public),
    ("GET", "/openapi.json", Route::OpenApi, Audience::Public),
    ("GET", "/dashboard", Route::Dashboard, Audience::Open),
    ("POST", "/webhooks/shopify", Route::ShopifyWebhook, Audience::Open),
    ("POST", "/invalidate-config", Route::InvalidateConfig, Audience::Admin),
    ("POST", "/invalidate", Route::Invalidate, Audience::Admin),
    ("PUT", "/records/{collection}/{id}", Route::PutRecord, Audience::Admin),
    ("DELETE", "/records/{collection}/{id}", Route::DeleteRecord, Audience::Admin),
    ("POST", "/records/{collection}", Route::PushRecords, Audience::Admin),
    ("GET", "/records/{collection}", Route::ListRecords, Audience::Admin),
    ("GET", "/shops", Route::ListShops, Audience::Admin),
    ("PATCH", "/shops/{shop}", Route::PatchShop, Audience::Admin),
    ("DELETE", "/shops/{shop}", Route::DeleteShop, Audience::Admin),
    ("GET", "/cache/stats", Route::Stats, Audience::Admin),
    ("GET", "/cache/explain", Route::Explain, Audience::Admin),
    ("POST", "/keys", Route::CreateKey, Audience::Admin),
    ("GET", "/keys", Route::ListKeys, Audience::Admin),
    ("PATCH", "/keys/{publicKey}", Route::PatchKey, Audience::Admin),
    ("DELETE", "/keys/{publicKey}", Route::RevokeKey, Audience::Admin),
    ("POST", "/keys/{publicKey}/reset-limits", Route::ResetLimits, Audience::Admin),
    ("POST", "/reencrypt-keys", Route::ResealKeys, Audience::Admin),
    ("GET", "/usage", Route::Usage, Audience::Admin),
    ("POST", "/weir/zones/{zone}/purge_cache", Route::PurgeZone, Audience::Admin),
    ("DELETE", "/weir/zones/{zone}/purge_cache", Route::PurgeZone, Audience::Admin),
    ("POST", "/weir/purge-tags", Route::PurgeTags, Audience::Admin),
    ("POST", "/weir/selftest", Route::Selftest, Audience::Admin),
    ("POST", "/weir/tokens", Route::CreateToken, Audience::Admin),
    ("GET", "/weir/tokens", Route::ListTokens, Audience::Admin),
    ("DELETE", "/weir/tokens/{id}", Route::RevokeToken, Audience::Admin),
    ("GET", "/weir/history/{collection}/{id}", Route::History, Audience::Admin),
    ("POST", "/weir/history/{collection}/{id}", Route::Rollback, Audience::Admin),
    ("GET", "/weir/audit", Route::Audit, Audience::Admin),
    ("POST", "/weir/backup", Route::StartBackup, Audience::Admin),
    ("GET", "/weir/backup/value", Route::BackupValue, Audience::Admin),
    ("GET", "/weir/backup/{part}", Route::BackupRows, Audience::Admin),
    ("POST", "/weir/restore", Route::StartRestore, Audience::Admin),
    ("DELETE", "/weir/restore", Route::AbandonRestore, Audience::Admin),
    ("PUT", "/weir/restore/value", Route::RestoreValue, Audience::Admin),
    ("POST", "/weir/restore/finish", Route::FinishRestore, Audience::Admin),
    ("POST", "/weir/restore/{part}", Route::RestoreRows, Audience::Admin),
];

/// A path of Weir's own. There is no `route` if none has the request's method.
pub struct Matched {
    pub route: Option<Route>,
    pub audience: Audience,
    pattern: &'static str,
    params: Vec<String>,
}

impl Matched {
    pub fn param(&self, index: usize) -> &str {
        self.params.get(index).map_or("", String::as_str)
    }

    pub fn opens_record(&self) -> bool {
        matches!(self.route, Some(Route::Config | Route::ReadRecord | Route::CheckIp | Route::Heartbeat))
    }

    pub fn is_heartbeat(&self) -> bool {
        self.pattern == "/heartbeat"
    }

    pub fn methods(&self, is_wanted: impl Fn(Audience) -> bool) -> String {
        let routes = ROUTES
            .iter()
            .filter(|(_, pattern, _, audience)| *pattern == self.pattern && is_wanted(*audience));
        let methods = routes.map(|(method, ..)| if *method == "GET" { "GET, HEAD" } else { method });
        methods.chain(["OPTIONS"]).collect::<Vec<_>>().join(", ")
    }

    pub fn allowed_methods(&self) -> String {
        self.methods(|_| true)
    }
}

pub fn find(request: &Request, prefix: &str) -> Option<Matched> {
    let path = request.url.path().strip_prefix(prefix)?;
    let path = path.strip_suffix('/').unwrap_or(path);
    let (_, pattern, _, first_audience) =
        ROUTES.iter().find(|(_, pattern, ..)| params(pattern, path).is_some())?;
    let method = if request.method == "HEAD" { "GET" } else { &request.method };
    let found = ROUTES.iter().find(|route| route.0 == method && route.1 == *pattern);
    Some(Matched {
        route: found.map(|route| route.2),
        audience: found.map_or(*first_audience, |route| route.3),
        pattern,
        params: params(pattern, path)?,
    })
}

fn params(pattern: &str, path: &str) -> Option<Vec<String>> {
    let mut rest = path;
    let mut params = Vec::new();
    for expected in pattern.split('/').skip(1) {
        rest = rest.strip_prefix('/')?;
        let end = if expected == "{id}" { None } else { rest.find('/') };
        let segment;
        (segment, rest) = rest.split_at_checked(end.unwrap_or(rest.len()))?;
        if expected.starts_with('{') && !segment.is_empty() {
            params.push(percent_decode(segment).into_owned());
        } else if expected != segment {
            return None;
        }
    }
    rest.is_empty().then_some(params)
}
