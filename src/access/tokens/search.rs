//! Finds Weir's tokens in a header's value, so that none is sent on to the site.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::token::TokenSecret;
use crate::hashes::secrets_match;
use crate::text::percent_decode;

/// A shorter admin token may be an everyday word, such as the `example` in `www.example.com`.
const SHORTEST_UNMISTAKABLE: usize = 16;

/// Whether a header's value has `admin_token`, or anything that is shaped like one of the other tokens.
pub fn holds_token(value: &str, admin_token: Option<&str>) -> bool {
    if value.len() < admin_token.map_or(usize::MAX, str::len).min(TokenSecret::LENGTH) {
        return false;
    }
    let after_scheme = value.split_once([' ', '\t']).map_or(value, |(_, rest)| rest.trim());
    let basic = BASE64_STANDARD.decode(after_scheme).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let escaped = value.contains('%').then(|| percent_decode(value));
    [Some(value), basic.as_deref(), escaped.as_deref()].into_iter().flatten().any(|text| {
        words(text, TokenSecret::LENGTH, b"").any(|word| TokenSecret::parse(word).is_some())
            || admin_token.is_some_and(|token| {
                let joiners: &[u8] = if token.len() < SHORTEST_UNMISTAKABLE { b"._-" } else { b"" };
                words(text, token.len(), joiners).any(|word| secrets_match(word, token))
            })
    })
}

/// Every stretch of `length` bytes that has no letter, digit or one of `joiners` next to it.
fn words<'a>(text: &'a str, length: usize, joiners: &'a [u8]) -> impl Iterator<Item = &'a str> {
    let is_gap = move |place: Option<usize>| {
        let byte = place.and_then(|place| text.as_bytes().get(place));
        byte.is_none_or(|byte| !byte.is_ascii_alphanumeric() && !joiners.contains(byte))
    };
    (0..=text.len().saturating_sub(length))
        .filter(move |start| is_gap(start.checked_sub(1)) && is_gap(Some(start + length)))
        .filter_map(move |start| text.get(start..start + length))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_found_wherever_it_stands_and_a_word_that_resembles_one_is_not() {
        let (long, other) = ("c2VjcmV0+c2VjcmV0/c2VjcmV0==", format!("wt_{}", "0a".repeat(32)));
        let cases = [
            (long.to_owned(), long, true),
            (format!("a=1; secret={long}; b=2"), long, true),
            (format!("https://a.test/hook/{long}.json"), long, true),
            (format!("https://a.test/?t={}&u", crate::text::percent_encode(long)), long, true),
            (format!("Basic {}", BASE64_STANDARD.encode(format!("{long}:"))), long, true),
            (format!("https://a.test/?t={other}&u"), long, true),
            (format!("{other}0"), long, false),
            (long.replace('+', "-"), long, false),
            ("é example".to_owned(), "example", true),
            ("https://www.example.com/".to_owned(), "example", false),
        ];
        for (value, admin_token, expected) in cases {
            assert_eq!(holds_token(&value, Some(admin_token)), expected, "{value}");
        }
    }
}
