//! Nitro, Nuxt's server, has a cache of its own for routes with `swr`. It gives an old page with its whole lifetime, and no `Age`.

use crate::http::Headers;
use crate::time::{Millis, SECOND, parse_http_date};

/// Gives such an answer the `Age` that its `Last-Modified` shows, so that the two caches' lifetimes do not add up.
/// Its validators are dropped, since Nitro's 304 has other cache headers than its 200.
pub fn add_age(headers: &mut Headers, now: Millis) {
    let says =
        |name: &str| headers.list("cache-control").any(|directive| directive.split('=').next() == Some(name));
    let date = |name| parse_http_date(headers.get(name)?, now);
    if let Some(made_at) =
        date("last-modified").filter(|_| says("s-maxage") && says("stale-while-revalidate"))
    {
        let age = date("date").unwrap_or(now).saturating_sub(made_at).max(headers.age().unwrap_or(0));
        headers.retain(|name| name != "last-modified" && name != "etag");
        headers.set("age", (age / SECOND).to_string());
    }
}
