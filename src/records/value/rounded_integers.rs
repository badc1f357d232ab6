//! Finds the integers in a JSON value that JavaScript would round, such as a 64-bit id.

use memchr::memchr2;

use crate::text::quoted;

const MOST_NAMED: usize = 3;
/// 2^53. Every integer up to it is exact as a double.
const LARGEST_SAFE: &str = "9007199254740992";

/// One level of the way to a value.
enum Step<'a> {
    Index(usize),
    /// The key as it is spelt, with its quotes. `None` until it has been read.
    Key(Option<&'a [u8]>),
}

/// A warning for each of the first few such integers in valid JSON. It takes one pass, and does not recurse.
pub fn warnings(json: &[u8]) -> Vec<String> {
    let (mut warnings, mut path, mut rest) = (Vec::new(), Vec::new(), json);
    while let Some(first) = rest.first() {
        let length = match first {
            b'"' => string_length(rest),
            b'-' | b'0'..=b'9' => rest
                .iter()
                .take_while(|byte| matches!(byte, b'0'..=b'9' | b'-' | b'+' | b'.' | b'e' | b'E'))
                .count(),
            _ => 1,
        };
        let token;
        (token, rest) = rest.split_at_checked(length).unwrap_or((rest, &[]));
        match (first, path.last_mut()) {
            (b'[', _) => path.push(Step::Index(0)),
            (b'{', _) => path.push(Step::Key(None)),
            (b']' | b'}', _) => drop(path.pop()),
            (b',', Some(Step::Index(index))) => *index += 1,
            (b',', Some(Step::Key(key))) => *key = None,
            (b'"', Some(Step::Key(key @ None))) => *key = Some(token),
            (b'-' | b'0'..=b'9', _) if is_rounded(token) => {
                if warnings.len() == MOST_NAMED {
                    warnings.push("the value has more integers that JavaScript would round".to_owned());
                    break;
                }
                warnings.push(warning(token, &path));
            }
            _ => {}
        }
    }
    warnings
}

/// The length of the string that `json` begins with, with both its quotes.
fn string_length(json: &[u8]) -> usize {
    let mut length = 1;
    while let Some(offset) = json.get(length..).and_then(|rest| memchr2(b'"', b'\\', rest)) {
        if json.get(length + offset) == Some(&b'"') {
            return length + offset + 1;
        }
        length += offset + 2;
    }
    json.len()
}

/// Whether the number is written as an integer, and would have other digits after `JSON.parse`.
fn is_rounded(number: &[u8]) -> bool {
    let digits = number.strip_prefix(b"-").unwrap_or(number);
    let is_large = (digits.len(), digits) > (LARGEST_SAFE.len(), LARGEST_SAFE.as_bytes());
    // Like JavaScript, Rust prints the fewest digits that give the same double.
    let survives = |digits: &str| digits.parse::<f64>().is_ok_and(|double| double.to_string() == digits);
    is_large && digits.iter().all(u8::is_ascii_digit) && !str::from_utf8(digits).is_ok_and(survives)
}

fn warning(number: &[u8], path: &[Step]) -> String {
    let step = |step: &Step| match step {
        Step::Index(index) => format!("/{index}"),
        Step::Key(key) => {
            let key: String = key.and_then(|key| serde_json::from_slice(key).ok()).unwrap_or_default();
            format!("/{}", key.replace('~', "~0").replace('/', "~1"))
        }
    };
    let pointer: String = path.iter().map(step).collect();
    let place = if path.is_empty() { String::new() } else { format!(" at {}", quoted(&pointer)) };
    format!(
        "JavaScript's JSON.parse would round the integer {}{place}. Send it as a string, or use the exact text, \
         which the storefront script has as weir.text",
        quoted(&String::from_utf8_lossy(number)).trim_matches('"')
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What each warning says between its fixed words.
    fn found(json: &str) -> Vec<String> {
        let middle =
            |warning: String| Some(warning.split_once("integer ")?.1.split_once(". Send")?.0.to_owned());
        warnings(json.as_bytes())
            .into_iter()
            .map(|warning| middle(warning).unwrap_or("more".into()))
            .collect()
    }

    #[test]
    fn only_an_integer_whose_digits_would_change_is_named() {
        let cases = [
            ("9007199254740993", true),
            ("-9007199254740993", true),
            ("18446744073709551615", true),
            // Exact as a double, but printed as 1152921504606847000.
            ("1152921504606846976", true),
            ("9007199254740992", false),
            ("-9007199254740991", false),
            ("9007199254740994", false),
            ("1700000000000000000", false),
            ("0.9007199254740993123", false),
            ("9007199254740993.5", false),
            ("1e-9007199254740993", false),
            (r#""9007199254740993""#, false),
            (r#"{"9007199254740993":"\"9007199254740993"}"#, false),
        ];
        for (json, is_named) in cases {
            assert_eq!(found(json), Vec::from_iter(is_named.then_some(json)), "{json}");
        }
    }

    #[test]
    fn the_place_is_a_json_pointer() {
        let json = r#"{"a":"\\","b":[true,{"c":"],"},[],9007199254740993],"\u00e9/~":{"x":"y","id":-9007199254740995}}"#;
        assert_eq!(found(json), [r#"9007199254740993 at "/b/3""#, r#"-9007199254740995 at "/é~1~0/id""#]);
    }

    #[test]
    fn warnings_are_few_and_short_whatever_the_value() {
        let many = format!("[{}0]", "9007199254740993,".repeat(60_000));
        assert_eq!(found(&many)[2..], [r#"9007199254740993 at "/2""#, "more"]);
        let deep = ["[".repeat(200_000), "7".repeat(600_000), "]".repeat(200_000)].concat();
        assert!(matches!(&warnings(deep.as_bytes())[..], [only] if only.len() < 400));
    }
}
