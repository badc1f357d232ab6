//! Makes a storefront's error fit to keep and to show. Anyone can send one, and a URL in it may hold a visitor's data.

use serde_json::Value;

use crate::text::clip;

const LONGEST: usize = 300;

/// The `weir.error` of a heartbeat, as one short line. An `Error` that was sent as an object gives its `message`.
pub fn of_report(report: &Value) -> Option<String> {
    let error = report.pointer("/weir/error")?;
    let text = match error.get("message").unwrap_or(error) {
        Value::Null | Value::Bool(false) => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    // The marks of writing direction go too, since they can make a line read as something else.
    let is_gap = |c: char| {
        c.is_whitespace() || c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let words = Vec::from_iter(
        clip(&text, 10 * LONGEST).split(is_gap).filter(|word| !word.is_empty()).map(without_query),
    );
    Some(clip(&words.join(" "), LONGEST).to_owned()).filter(|line| !line.is_empty())
}

/// Cuts a URL, absolute or not, at its query or fragment. `a?.b`, `'?'` and `'#cart'` are no URLs.
fn without_query(word: &str) -> String {
    let (first_slash, last_equals) = (word.find('/'), word.rfind('='));
    let starts_query = |&(place, mark): &(usize, &str)| {
        first_slash.is_some_and(|slash| slash < place) || (mark == "?" && last_equals > Some(place))
    };
    let Some((place, _)) = word.match_indices(['?', '#']).find(starts_query) else { return word.to_owned() };
    let end = word.trim_end_matches([')', ']', '}', '>', '"', '\'', '`', ',', '.', ':', ';']).len();
    [word.get(..place), word.get(end..)].map(Option::unwrap_or_default).concat()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_error_is_one_bounded_line_without_queries() {
        let cases = [
            (json!("at f (https://a.test/x.js?v=1&t=secret:3:9)"), Some("at f (https://a.test/x.js)")),
            (json!("GET '/cart?a=(1)&b=2', https://a.test/#token"), Some("GET '/cart', https://a.test/")),
            (json!("cart.js?email=a@b.test failed"), Some("cart.js failed")),
            (
                json!("Unexpected '?' in a?.b for '#cart'. Why?"),
                Some("Unexpected '?' in a?.b for '#cart'. Why?"),
            ),
            (json!(" a\r\n\tb\u{1b}[2J\u{202e}<b>"), Some("a b [2J <b>")),
            (json!({ "message": "no", "stack": "…" }), Some("no")),
            (json!({ "code": 7 }), Some("{\"code\":7}")),
            (json!(true), Some("true")),
            (json!(" "), None),
            (json!(false), None),
            (json!(null), None),
        ];
        for (error, expected) in cases {
            assert_eq!(of_report(&json!({ "weir": { "error": error } })).as_deref(), expected);
        }
        assert_eq!(of_report(&json!({ "weir": { "error": "€".repeat(999) } })), Some("€".repeat(100)));
    }
}
