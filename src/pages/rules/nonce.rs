//! A Content-Security-Policy with a nonce is right only for the body that it came with.

use crate::http::Headers;

const POLICIES: [&str; 2] = ["content-security-policy", "content-security-policy-report-only"];

pub fn is_in_policy(headers: &Headers) -> bool {
    headers
        .iter()
        .any(|(name, value)| POLICIES.contains(&name) && value.to_ascii_lowercase().contains("'nonce-"))
}

/// Drops the headers with a nonce from a 304, where they would replace those that match the stored body.
pub fn leave_out(headers: &mut Headers) {
    // A preload in `Link` has the nonce too.
    let has_link = headers.iter().any(|(name, value)| name == "link" && value.contains("nonce="));
    headers
        .retain(|name| !(POLICIES.contains(&name) || name.contains("nonce") || (has_link && name == "link")));
}
