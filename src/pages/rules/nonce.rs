//! A Content-Security-Policy with a nonce is right only for the body that it came with.

use crate::http::Headers;

const POLICIES: [&str; 2] = ["content-security-policy", "content-security-policy-report-only"];

pub fn is_in(headers: &Headers) -> bool {
    headers
        .iter()
        .any(|(name, value)| POLICIES.contains(&name) && value.to_ascii_lowercase().contains("'nonce-"))
}

/// For a 304, whose headers replace those that were stored with an earlier body.
pub fn leave_out(headers: &mut Headers) {
    // A preload in `Link` has the nonce too.
    let has_link = headers.iter().any(|(name, value)| name == "link" && value.contains("nonce="));
    headers
        .retain(|name| !(POLICIES.contains(&name) || name.contains("nonce") || (has_link && name == "link")));
}
