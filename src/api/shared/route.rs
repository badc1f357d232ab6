//! What a route is, and how a request is matched to one. `api/routes.rs` has the table.

use futures_util::future::LocalBoxFuture;

use super::call::{Call, OpenCall};
use super::error::{Answer, AppError};
use super::naming::Read;
use super::params::{Param, PathValues};
use super::reply::Reply;
use crate::access::Scope;
use crate::http::{Request, Response};
use crate::settings::Settings;
use crate::text::percent_decode;
use crate::time::Millis;

/// Who may call a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Whoever may open the record that the request names, also from other sites' scripts.
    Readers,
    /// Anyone, also from other sites' scripts.
    Public,
    /// Anyone, but not from other sites' scripts.
    Open,
    /// `ADMIN_TOKEN`, or a token with this scope.
    Scoped(Scope),
    /// Only `ADMIN_TOKEN`.
    Admin,
}

impl Audience {
    pub fn allows_cors(self) -> bool {
        matches!(self, Self::Readers | Self::Public)
    }

    pub fn needs_token(self) -> bool {
        matches!(self, Self::Scoped(_) | Self::Admin)
    }

    pub fn scope(self) -> Option<Scope> {
        if let Self::Scoped(scope) = self { Some(scope) } else { None }
    }
}

/// How a route is answered.
#[derive(Clone, Copy)]
pub enum Handler {
    /// With the record that this function names. Unlike the others it is not boxed, so a memory hit allocates no future.
    Read(fn(&Settings, &Request, &PathValues) -> Result<Read, AppError>),
    Open(fn(OpenCall<'_>) -> LocalBoxFuture<'_, Answer>),
    /// Called once the request's token has been checked.
    WithToken(fn(Call<'_>) -> LocalBoxFuture<'_, Answer>),
}

/// Gives every handler's future the same type.
pub fn boxed<'a, R: Reply + 'a>(answer: impl Future<Output = Answer<R>> + 'a) -> LocalBoxFuture<'a, Answer> {
    Box::pin(futures_util::TryFutureExt::map_ok(answer, R::into_response))
}

/// What the Worker needs of a row in the table of routes.
#[derive(Clone, Copy)]
pub struct Route {
    pub method: &'static str,
    /// Under `API_PREFIX`. `{id}` takes the rest of the path, and any other `{name}` one segment.
    pub path: &'static str,
    pub audience: Audience,
    pub(crate) params: &'static [Param],
    pub(crate) handler: Handler,
    /// Words the route's errors, if they are not to be RFC 9457 problems.
    pub(crate) on_error: Option<fn(AppError, Millis) -> Response>,
}

impl std::fmt::Debug for Route {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{} {}", self.method, self.path)
    }
}

/// A request for one of Weir's own paths.
pub struct Matched {
    /// `None` if the path has no route with the request's method.
    pub route: Option<&'static Route>,
    pub audience: Audience,
    pub values: PathValues,
    pattern: &'static str,
    table: &'static [Route],
}

impl Matched {
    pub fn is_heartbeat(&self) -> bool {
        self.pattern == "/heartbeat"
    }

    /// The path's methods for these audiences, as `Allow` lists them.
    pub fn methods(&self, is_wanted: fn(Audience) -> bool) -> String {
        let routes =
            self.table.iter().filter(|route| route.path == self.pattern && is_wanted(route.audience));
        let methods = routes.map(|route| if route.method == "GET" { "GET, HEAD" } else { route.method });
        methods.chain(["OPTIONS"]).collect::<Vec<_>>().join(", ")
    }
}

/// Matches the first path in the table that fits. `None` leaves the request to the site.
pub fn find(table: &'static [Route], request: &Request, prefix: &str) -> Option<Matched> {
    let path = request.url.path().strip_prefix(prefix)?;
    let path = path.strip_suffix('/').unwrap_or(path);
    let (first, values) = table.iter().find_map(|route| Some((route, values_in(route.path, path)?)))?;
    let method = if request.method == "HEAD" { "GET" } else { &request.method };
    let route = table.iter().find(|route| route.method == method && route.path == first.path);
    Some(Matched { route, audience: route.unwrap_or(first).audience, values, pattern: first.path, table })
}

fn values_in(pattern: &str, path: &str) -> Option<PathValues> {
    let mut rest = path;
    let mut values = Vec::new();
    for expected in pattern.split('/').skip(1) {
        rest = rest.strip_prefix('/')?;
        let end = if expected == "{id}" { None } else { rest.find('/') };
        let segment;
        (segment, rest) = rest.split_at_checked(end.unwrap_or(rest.len()))?;
        if expected.starts_with('{') && !segment.is_empty() {
            values.push(percent_decode(segment).into_owned());
        } else if expected != segment {
            return None;
        }
    }
    rest.is_empty().then_some(PathValues(values))
}
