//! CORS headers. Public routes are open to every origin. A shop's or key's allowed origins are enforced
//! with a 403, which a script can then read, rather than by leaving these headers out.

use super::route::{Audience, Matched};
use crate::http::{Headers, Request, Response};

const EXPOSED: &str = "ETag, Age, X-Cache, X-Cache-Tier, Cache-Status, Server-Timing, Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset, Weir-Access, Weir-Layers";

/// The CORS headers that a response is to get, decided before the handler takes the request.
pub enum Rules {
    None,
    Public,
    Preflight(Headers),
}

impl Rules {
    pub fn of(request: &Request, matched: &Matched) -> Self {
        if !matched.audience.allows_cors() {
            return Self::None;
        }
        if request.method != "OPTIONS" {
            return Self::Public;
        }
        let mut headers = Headers::default();
        headers.set("access-control-allow-origin", "*");
        headers.set("access-control-allow-methods", matched.methods(Audience::allows_cors));
        // The wildcard covers every header but Authorization, which has no place in a browser.
        headers.set("access-control-allow-headers", "Content-Type, If-None-Match, X-API-Key, *");
        headers.set("access-control-max-age", "86400");
        // `sendBeacon` always asks with credentials, which a wildcard does not admit.
        if let Some(origin) = request.headers.get("origin").filter(|_| matched.is_heartbeat()) {
            headers.set("access-control-allow-origin", origin.to_owned());
            headers.set("access-control-allow-credentials", "true");
            headers.set("vary", "Origin");
        }
        Self::Preflight(headers)
    }

    pub fn apply(self, response: &mut Response) {
        match self {
            Self::None => {}
            Self::Public => {
                response.headers.append("access-control-allow-origin", "*");
                response.headers.append("access-control-expose-headers", EXPOSED);
            }
            Self::Preflight(headers) => response.headers.update(headers),
        }
    }
}
