//! Whether a page names a script or a style, as a browser would read it.

use memchr::memmem;
use url::Url;

use crate::http::Headers;
use crate::text::percent_decode;

/// A file's name is followed up only so many times in one page.
const MOST_PLACES: usize = 32;
const LONGEST_URL: usize = 1024;

/// Whether the page at `url` has a reference to `asset`, in its body or in `Link`. Queries are not compared.
/// What an `<a>` leads to is another page, whatever its name and wherever else it stands.
pub fn names(url: &Url, headers: &Headers, body: &[u8], asset: &Url) -> bool {
    let encoded = asset.path().rsplit('/').next().unwrap_or_default();
    let mut spellings = vec![encoded.into(), percent_decode(encoded)];
    spellings.dedup();
    let is_asset = |found: Url| {
        found.host() == asset.host() && percent_decode(found.path()) == percent_decode(asset.path())
    };
    // A page with `<base href="/">` has its references start from the root.
    let leads_to_asset = |reference: String| {
        [url.join(&reference), url.join("/").and_then(|root| root.join(&reference))]
            .into_iter()
            .flatten()
            .any(is_asset)
    };
    let links = headers.iter().filter(|(name, _)| *name == "link").map(|(_, value)| value.as_bytes());
    let mut is_named = false;
    for text in links.chain([body]) {
        for name in spellings.iter().filter(|name| !name.is_empty()) {
            for at in memmem::find_iter(text, name.as_bytes()).take(MOST_PLACES) {
                if reference_ending_at(text, at, at + name.len()).is_some_and(leads_to_asset) {
                    if text.get(at.saturating_sub(LONGEST_URL)..at).is_some_and(ends_inside_link) {
                        return false;
                    }
                    is_named = true;
                }
            }
        }
    }
    is_named
}

/// The URL whose last segment lies between two places, if it stands in quotes or brackets, or after `=`.
fn reference_ending_at(text: &[u8], name_start: usize, end: usize) -> Option<String> {
    let is_end = |byte: &u8| byte.is_ascii_whitespace() || b"\"'`\\>)?#&".contains(byte);
    text.get(end).filter(|byte| is_end(byte))?;
    let before = text.get(name_start.saturating_sub(LONGEST_URL)..name_start)?;
    let opening = before.iter().rposition(|byte| byte.is_ascii_whitespace() || b"\"'`=<>".contains(byte))?;
    before.get(opening).filter(|byte| b"\"'`=<".contains(byte))?;
    let reference = text.get(name_start - before.len() + opening + 1..end)?;
    // JSON may write a slash as `\/`.
    Some(std::str::from_utf8(reference).ok()?.replace("\\/", "/"))
}

/// Whether the text ends inside an `<a …>` tag.
fn ends_inside_link(text: &[u8]) -> bool {
    let tag = text.iter().rposition(|byte| b"<>".contains(byte)).and_then(|start| text.get(start..));
    matches!(tag, Some([b'<', b'a' | b'A', space, ..]) if space.is_ascii_whitespace())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_counts_in_any_form_that_leads_to_the_file_and_no_other() {
        let cases = [
            (r#"<script src="/_app/main-1.js"></script>"#, "/_app/main-1.js", true),
            (r#"import("../_app/main-1.js")"#, "/_app/main-1.js", true),
            ("<link href=/_app/main.css?v=2>", "/_app/main.css?v=3", true),
            (r#"["https:\/\/shop.test\/_app\/main-1.js"]"#, "/_app/main-1.js", true),
            (r#"<base href="/"><script src="main-1.js">"#, "/main-1.js", true),
            (r#"src="/(shop)/%5Bid%5D/é.js""#, "/(shop)/[id]/é.js", true),
            (r#"src="/_app/main-1.js""#, "/other/main-1.js", false),
            (r#"src="/_app/main-1.js""#, "/_app/1.js", false),
            (r#"src="/_app/main-1.json""#, "/_app/main-1.js", false),
            (r#"src="//cdn.test/_app/main-1.js""#, "/_app/main-1.js", false),
            (r#"<a class="tag" href="/tags/next.js"><script>["/tags/next.js"]"#, "/tags/next.js", false),
            (r#"<a href="/">Home</a><script src="/a.js">"#, "/a.js", true),
            ("<p>See /_app/main-1.js for more</p>", "/_app/main-1.js", false),
        ];
        let page = Url::parse("https://shop.test/p/1").unwrap();
        for (body, asset, expected) in cases {
            let named = names(&page, &Headers::default(), body.as_bytes(), &page.join(asset).unwrap());
            assert_eq!(named, expected, "{asset} in {body}");
        }
        let mut headers = Headers::default();
        headers.set("link", "<../a.js>; rel=modulepreload");
        assert!(names(&page, &headers, b"", &page.join("/a.js").unwrap()));
    }
}
