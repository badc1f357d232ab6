//! Finds JSON that was encoded twice: a string that holds a document, where the document itself belongs.
//! Private fields cannot be taken out of such a string, and IP rules in it do not apply.

use serde_json::value::RawValue;

use crate::json;
use crate::settings::{Collection, Readers};

/// What a push, an origin or Postgres is told. It repeats nothing of the value.
pub const ENCODED_TWICE: &str = "it is JSON that was encoded twice, so its private fields or IP rules are inside a \
    string. Send the document itself; in Postgres, cast a text column with ::json";
const IP_RULES: &str = "ipBlocking";

/// Whether a string in `body` hides one of the collection's private fields, or a config's IP rules.
pub fn hides_anything(collection: &Collection, body: &[u8]) -> bool {
    let has_other_readers = collection.readers != Readers::Admin;
    (has_other_readers && hides_private(collection, body)) || (collection.is_config() && hides_ip_rules(body))
}

pub fn hides_private(collection: &Collection, body: &[u8]) -> bool {
    hides(body, collection.private_fields.iter().map(Vec::as_slice))
}

pub fn hides_ip_rules(config: &[u8]) -> bool {
    hides(config, [&[IP_RULES.to_owned()][..]])
}

/// Whether the whole value is a string that holds an object or an array.
pub fn is_encoded_document(body: &[u8]) -> bool {
    let text = is_string(body).then(|| json::parse_any_depth(body).ok().and_then(json::string)).flatten();
    text.is_some_and(|text| {
        json::parse(text.as_bytes()).is_ok_and(|inner| inner.get().starts_with(['{', '[']))
    })
}

fn is_string(json: &[u8]) -> bool {
    json.trim_ascii_start().starts_with(b"\"")
}

/// Whether one of `pointers` leads into a string, and to something there.
fn hides<'a>(body: &[u8], pointers: impl IntoIterator<Item = &'a [String]>) -> bool {
    // A pointer of one step can only lead into the whole value, so most documents need no parsing.
    let pointers =
        Vec::from_iter(pointers.into_iter().filter(|pointer| pointer.len() > 1 || is_string(body)));
    !pointers.is_empty()
        && json::parse_any_depth(body)
            .is_ok_and(|value| pointers.iter().any(|pointer| leads_into_string(value, pointer, false)))
}

fn leads_into_string(value: &RawValue, pointer: &[String], is_in_string: bool) -> bool {
    let Some((step, rest)) = pointer.split_first() else { return is_in_string };
    if !is_string(value.get().as_bytes()) {
        let is_step = |name: &str| step == "*" || step.eq_ignore_ascii_case(name);
        let members = json::members(value).unwrap_or_default().into_iter();
        let members = members.filter(|(key, _)| json::string(key).is_some_and(|key| is_step(&key)));
        let items = json::items(value).unwrap_or_default().into_iter().enumerate();
        let items = items.filter(|(index, _)| is_step(&index.to_string()));
        let mut children = members.map(|(_, child)| child).chain(items.map(|(_, child)| child));
        return children.any(|child| leads_into_string(child, rest, is_in_string));
    }
    // A string with half of a surrogate pair cannot be decoded, and is searched as it is spelt.
    let text = json::string(value).unwrap_or_else(|| value.get().trim_matches('"').to_owned());
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    match json::parse_any_depth(text.as_bytes()) {
        Ok(inner) => leads_into_string(inner, pointer, true),
        // A document that was cut short, or printed in another language's notation, shows as much.
        Err(_) => {
            let field = pointer.iter().rfind(|step| *step != "*").map(|step| step.to_ascii_lowercase());
            let (Some(field), text) = (field, text.to_ascii_lowercase()) else { return false };
            let is_key = |rest: &str| rest.trim_start_matches(['"', '\'', '\\', ' ']).starts_with([':', '=']);
            text.starts_with(['{', '[']) && text.split(&field).skip(1).any(is_key)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_string_that_holds_a_private_field_hides_one() {
        let encoded = |text: &str| json::to_string(&text);
        let document = r#"{"IPBLOCKING": {}}"#;
        let cases = [
            (document.to_owned(), false),
            (encoded(document), true),
            (format!("\n {}", encoded(&encoded(document))), true),
            (encoded(&format!("\u{feff} {document}")), true),
            (encoded(r#"{"\u0069pBlocking": 1}"#), true),
            (encoded("{'ipBlocking': {'enabled': True}}"), true),
            (r#""{\"a\": \"\ud800\", \"ipBlocking\": 1}""#.to_owned(), true),
            (format!(r#"{{"plans": [{}]}}"#, encoded(r#"{"token": 1}"#)), true),
            (format!(r#"{{"plans": {}}}"#, encoded(r#"[{"token": 1}]"#)), true),
            (format!(r#"{{"ipBlocking": {}}}"#, encoded(document)), false),
            (format!(r#"{{"other": {}}}"#, encoded(document)), false),
            (encoded(r#"{"public": 1}"#), false),
            (encoded("{shop} has ipBlocking on"), false),
        ];
        let private_fields = [&["ipBlocking"][..], &["plans", "*", "token"]];
        let private_fields =
            private_fields.map(|steps| steps.iter().map(ToString::to_string).collect()).into();
        let collection = Collection { private_fields, ..Collection::new("files") };
        for (body, expected) in cases {
            assert_eq!(hides_anything(&collection, body.as_bytes()), expected, "{body}");
        }
        assert!(hides_anything(&Collection::new("config"), encoded(document).as_bytes()));
        assert!(!hides_anything(&Collection::new("files"), encoded(document).as_bytes()));
    }
}
