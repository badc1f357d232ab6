//! The URLs from which React Router, SvelteKit and Nuxt load a page's data, when a visitor goes to it without a new document.

/// What they add to the page's path, and what the page has in its place. The first that fits counts.
const ENDINGS: [(&str, &str); 7] = [
    ("/_root.data", "/"),
    ("/_.data", "/"),
    (".data", ""),
    ("/__data.json", "/"),
    (".html__data.json", ".html"),
    ("/_payload.json", "/"),
    ("/_payload.js", "/"),
];
/// The length of a UUID. Nuxt 3 gives its build's as a parameter with no value.
const BUILD_ID_LENGTH: usize = 36;

/// The path of the page whose data this is, if it is any's. It may have gained a slash at its end.
pub fn page_path(path: &str) -> Option<String> {
    ENDINGS.iter().find_map(|(ending, instead)| Some([path.strip_suffix(ending)?, instead].concat()))
}

/// The page's own query, without what the frameworks add to it.
pub fn page_query(query: &str) -> Option<String> {
    let is_added = |pair: &&str| match pair.split_once('=') {
        Some(("index", value)) => value.is_empty(),
        Some((name, _)) => ["_routes", "_b"].contains(&name) || name.starts_with("x-sveltekit-"),
        None => *pair == "index" || pair.len() == BUILD_ID_LENGTH,
    };
    let own = Vec::from_iter(query.split('&').filter(|pair| !is_added(pair)));
    (!own.is_empty()).then(|| own.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_frameworks_data_leads_to_its_page() {
        let cases = [
            ("/p/1.data", Some("/p/1")),
            ("/p/1/_.data", Some("/p/1/")),
            ("/_root.data", Some("/")),
            ("/shop/_root.data", Some("/shop/")),
            ("/p/1/__data.json", Some("/p/1/")),
            ("/old.html__data.json", Some("/old.html")),
            ("/_payload.json", Some("/")),
            ("/p/1", None),
            ("/my_payload.json", None),
        ];
        for (path, expected) in cases {
            assert_eq!(page_path(path).as_deref(), expected, "{path}");
        }
        assert_eq!(page_query("page=2&_routes=root&x-sveltekit-invalidated=01").as_deref(), Some("page=2"));
        assert_eq!(page_query("index&index=&index=2").as_deref(), Some("index=2"));
        assert_eq!(page_query("_b=1&0f8fad5b-d9cb-469f-a165-70867728950e"), None);
    }
}
