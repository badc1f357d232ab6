//! What a request's cookies mean for the cache: a bypass, a variant, or nothing.

use crate::http::Headers;
use crate::settings::PageSettings;
use crate::text::percent_decode;

/// The cookies of a request that may share a page.
#[derive(Debug, Default, PartialEq)]
pub struct Cookies {
    /// Those that are part of the key.
    pub keyed: String,
    /// Whether one of them is ignored only by the preset's guess.
    pub has_doubtful: bool,
}

/// Sorts a request's cookies into keyed and ignored. `None` if one of them bypasses the cache.
pub fn sort(headers: &Headers, pages: &PageSettings) -> Option<Cookies> {
    let (mut keyed, mut has_doubtful) = (Vec::<&str>::new(), false);
    for pair in pairs(headers) {
        if is_listed_for_bypass(pair, pages) {
            return None;
        }
        for cookie in cookies_in(pair) {
            let name = name_of(cookie);
            if pages.vary_cookies.matches(name) {
                // In the order of their names; of two with one name, the origin must see the first first.
                keyed.insert(keyed.partition_point(|earlier| name_of(earlier) <= name), cookie);
            } else if pages.ignored_cookies.matches(name) {
                has_doubtful = has_doubtful || pages.is_doubtful_cookie(name);
            } else {
                return None;
            }
        }
    }
    Some(Cookies { keyed: keyed.join("; "), has_doubtful })
}

/// The names of the cookies that cause a bypass, for the stats. Anything that may be a value is left out.
pub fn causes<'a>(headers: &'a Headers, pages: &PageSettings) -> impl Iterator<Item = &'a str> {
    let is_unnamed = |cookie: &str| {
        !pages.vary_cookies.matches(name_of(cookie)) && !pages.ignored_cookies.matches(name_of(cookie))
    };
    let mut is_in_quotes = false;
    pairs(headers).filter_map(move |pair| {
        let is_part_of_value = is_in_quotes;
        is_in_quotes ^= pair.matches('"').count() % 2 == 1;
        // A value in base64 with no name ends as a name with no value does.
        let may_be_value = is_part_of_value
            || (pair.len() >= 8 && pair.len() % 4 == 0 && pair.find('=') == Some(pair.len() - 1));
        (is_listed_for_bypass(pair, pages) || cookies_in(pair).any(is_unnamed))
            .then(|| name_before_value(pair).filter(|_| !may_be_value).unwrap_or("(no name)"))
    })
}

fn pairs(headers: &Headers) -> impl Iterator<Item = &str> {
    let fields = headers.iter().filter(|(name, _)| *name == "cookie");
    fields.flat_map(|(_, field)| field.split(';')).map(str::trim).filter(|pair| !pair.is_empty())
}

/// A runtime joins several Cookie fields with a comma and a space, which a value may hold too. What
/// follows is taken for a cookie if it looks like one, so that none hides in another.
fn cookies_in(pair: &str) -> impl Iterator<Item = &str> {
    let starts_cookie = |rest: &str| name_before_value(rest.trim_start()).is_some();
    let mut rest = Some(pair);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let mut commas =
            text.match_indices(", ").filter_map(|(at, _)| text.get(..at).zip(text.get(at + 2..)));
        let Some((cookie, others)) = commas.find(|(_, after)| starts_cookie(after)) else {
            return Some(text);
        };
        rest = Some(others.trim_start());
        Some(cookie)
    })
}

fn name_before_value(text: &str) -> Option<&str> {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && !"_-.[]%$~|!*+:@#".contains(c))?;
    let (name, rest) = text.split_at_checked(end)?;
    // Base64 with its padding would pass for a name.
    let has_value = rest.trim_start().strip_prefix('=').is_some_and(|value| !value.starts_with('='));
    (has_value && !name.is_empty()).then_some(name)
}

fn name_of(cookie: &str) -> &str {
    cookie.split('=').next().unwrap_or_default().trim()
}

/// Servers differ on what parts cookies and on how names are decoded, so every reading counts.
fn is_listed_for_bypass(pair: &str, pages: &PageSettings) -> bool {
    let is_listed = |cookie: &str| {
        let name = percent_decode(name_of(cookie).trim_matches(['"', '\'']));
        // PHP reads each of these as `_`.
        pages.is_bypass_cookie(&name) || pages.is_bypass_cookie(&name.replace(['.', ' ', '+', '['], "_"))
    };
    !pages.bypass_cookies.is_empty()
        && (pair.split(',').any(is_listed)
            || pair.split(|c: char| c == ',' || c.is_whitespace()).any(is_listed))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    fn read(vars: &[(&str, &str)], cookie: &str) -> Result<(String, bool), String> {
        let pages = Settings::parse(
            &vars.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect(),
        )
        .pages;
        let mut headers = Headers::default();
        headers.set("cookie", cookie.to_owned());
        let sorted = sort(&headers, &pages).map(|cookies| (cookies.keyed, cookies.has_doubtful));
        sorted.ok_or_else(|| Vec::from_iter(causes(&headers, &pages)).join(" "))
    }

    #[test]
    fn a_comma_starts_a_cookie_only_where_one_follows() {
        let cases = [
            ("OptanonConsent=datestamp=Mon, 21 Dec 2026&version=6; _ga=1", Ok("")),
            ("OptanonConsent=at=Mon, 21-Dec-2026&groups=1", Ok("")),
            ("CookieConsent={stamp:'aGk=', necessary:true, ver:1}", Ok("")),
            ("currency=EUR, please; _ga=1", Ok("currency=EUR, please")),
            ("_ga=1, currency=EUR", Ok("currency=EUR")),
            ("_ga=1, session=alice", Err("_ga")),
            ("_ga=1; session=alice; cart=", Err("session cart")),
            ("alice", Err("(no name)")),
            ("YWxpY2U9MQ==", Err("(no name)")),
            ("c2VjcmV0MTI=", Err("(no name)")),
            ("note=\"a; secret=1\"; cart=1", Err("note (no name) cart")),
        ];
        for (cookie, expected) in cases {
            let sorted = read(&[("VARY_COOKIES", "currency")], cookie).map(|(keyed, _)| keyed);
            assert_eq!(sorted.as_deref().map_err(String::as_str), expected, "{cookie}");
        }
    }

    #[test]
    fn no_spelling_gets_round_the_bypass_list() {
        let vars = [("IGNORED_COOKIES", "*"), ("VARY_COOKIES", "my_*"), ("BYPASS_COOKIES", "my_session")];
        for cookie in [
            "my_session=1",
            "MY_Session =1",
            "a=1;\tmy_session=1",
            "a=1, my_session=1",
            "a=1,my_session=1",
            "a=1 my_session=1",
            "a=\"1; my_session=1",
            "my%5Fsession=1",
            "my.session=1",
            "a=1,my session=1",
            "\"my_session\"=1",
            "my_session",
        ] {
            assert!(read(&vars, cookie).is_err(), "{cookie}");
        }
        assert!(read(&vars, "not_my_session=1; a=my_session").is_ok());
    }

    #[test]
    fn a_preset_ignores_what_it_does_not_know_with_a_doubt() {
        let cases = [
            ("wordpress", "_ga=1; cmplz_banner=1", Ok(false)),
            ("wordpress", "wordpress_test_cookie=WP%20Cookie%20check; wp_lang=de", Ok(true)),
            ("wordpress", "a=1; wordpress_logged_in_5d41=alice", Err("wordpress_logged_in_5d41")),
            (
                "wordpress",
                "PHPSESSID=1; woocommerce_items_in_cart=1",
                Err("PHPSESSID woocommerce_items_in_cart"),
            ),
            ("django", "csrftoken=1", Ok(true)),
            ("django", "csrftoken=1; own_session=1", Err("own_session")),
        ];
        for (preset, cookie, expected) in cases {
            let sorted = read(&[("SITE_PRESET", preset)], cookie).map(|(_, has_doubtful)| has_doubtful);
            assert_eq!(sorted, expected.map_err(str::to_owned), "{cookie}");
        }
    }
}
