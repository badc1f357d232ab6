//! `Vary`. The first variant stored lives under the page's key and so names the headers; the others
//! live under that key, a space, and a digest of their values. An unvaried site pays nothing for it.

use super::freshness::is_missing;
use crate::cache::{Entry, Head, Reason, Variant};
use crate::hashes::fingerprint;
use crate::http::{Response, split_list};
use crate::pages::visit::request::{Visit, is_kept_from_fills};
use crate::settings::PageSettings;

/// Which variant the answer is, or `None` if the page has only one.
pub fn of(response: &Response, visit: &Visit, pages: &PageSettings) -> Result<Option<Variant>, Reason> {
    let Response { status, headers: response, .. } = response;
    let mut names: Vec<String> = response.list("vary").map(str::to_ascii_lowercase).collect();
    if names.iter().any(|name| name == "*") {
        return Err(Reason::VaryAll);
    }
    names.retain(|name| !pages.ignored_vary.contains(name));
    // An origin that echoes Origin, or refuses this one, varies on it whether or not it says so.
    let is_asked = visit.request.headers.has("origin");
    if response.get("access-control-allow-origin").map_or(is_asked, |allowed| allowed != "*") {
        names.push("origin".to_owned());
    }
    // Frameworks say 404 to one who asks for a format that the page lacks.
    if is_missing(*status) {
        names.push("accept".to_owned());
    }
    // Every fill sends the same Accept-Encoding, and no cookie but those in the key.
    names.retain(|name| name != "accept-encoding" && name != "cookie");
    names.sort_unstable();
    names.dedup();
    Ok((!names.is_empty()).then(|| Variant { values: values(&names, visit), names }))
}

fn values(names: &[String], visit: &Visit) -> String {
    let value_of = |name: &String| {
        let given = match name.as_str() {
            "x-forwarded-for" | "x-real-ip" => {
                visit.request.client_address().map(|client| client.for_origin().to_string())
            }
            // With VARY_COUNTRY the key has it, and without, the origin gets none.
            "weir-country" => None,
            _ if is_kept_from_fills(name) => None,
            _ => visit.request.headers.get(name).map(|value| normalise(name, value)),
        };
        given.map_or_else(|| name.clone(), |value| format!("{name}:{value}"))
    };
    fingerprint(names.iter().map(value_of).collect::<Vec<_>>().join("\n"))
}

/// Gives equal header values one spelling (RFC 9111, 4.1). The order of languages is kept, since most origins take the first.
fn normalise(name: &str, value: &str) -> String {
    let members = split_list(value).collect::<Vec<_>>().join(",");
    if name == "accept-language" { members.to_ascii_lowercase().replace(' ', "") } else { members }
}

/// Whether the copy is the variant that this visitor may have.
pub fn fits(entry: &Entry, visit: &Visit) -> bool {
    // A page may be missing only for those who lack a cookie that the preset does not know.
    !(is_missing(entry.head.status) && visit.cookies.has_doubtful)
        && entry.head.variant.as_ref().is_none_or(|variant| variant.values == values(&variant.names, visit))
}

/// Where the visitor's variant would be, given another one.
pub fn key_beside(other: &Entry, visit: &Visit) -> String {
    format!("{} {}", other.head.key, values(other.head.varied(), visit))
}

/// The visitor's `own_key`, if the page varies on these headers.
pub fn key_by(names: &[String], visit: &Visit) -> String {
    format!("{} {}", visit.page.key, values(names, visit))
}

/// A copy's key in a tier where no variant lives under the page's.
pub fn own_key(head: &Head) -> String {
    head.variant.as_ref().map_or_else(|| head.key.clone(), |own| format!("{} {}", head.key, own.values))
}

/// Where `entry` belongs in a tier that has `first` under the page's key.
pub fn key_for(entry: &Entry, first: Option<&Entry>) -> String {
    match (&entry.head.variant, first.and_then(|first| first.head.variant.as_ref())) {
        (Some(own), Some(first)) if own.names == first.names && own.values != first.values => {
            format!("{} {}", entry.head.key, own.values)
        }
        _ => entry.head.key.clone(),
    }
}
