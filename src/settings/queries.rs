//! A collection's SQL. No error here quotes it, since anyone may be shown one.

use std::collections::BTreeSet;

use crate::failure::Invalid;
use crate::json;
use crate::json::Fields;

#[derive(Clone, PartialEq)]
pub struct Queries {
    pub binding: String,
    pub query: String,
    pub upsert: Option<String>,
    pub delete: Option<String>,
}

impl Queries {
    pub(super) fn declared_in(fields: &Fields) -> Result<Option<Self>, Invalid> {
        let text = |name| match fields.raw(name).filter(|given| given.get() != "null").map(json::string) {
            Some(None) => Err(Invalid::new("expected one text").within(name)),
            Some(Some(text)) if !text.trim().is_empty() => Ok(Some(text)),
            _ => Ok(None),
        };
        let sql = |name, params| {
            text(name)?
                .map(|sql| one_statement(&sql, params).map_err(|invalid| invalid.within(name)))
                .transpose()
        };
        let (upsert, delete, binding) = (sql("upsert", 2)?, sql("delete", 1)?, text("binding")?);
        let Some(query) = sql("query", 1)? else {
            return match upsert.or(delete).or(binding) {
                Some(_) => Err(Invalid::new("query: required with upsert, delete or binding")),
                None => Ok(None),
            };
        };
        let binding = binding.as_deref().map_or("HYPERDRIVE", str::trim).to_owned();
        // A connection string, given here by mistake, must not be shown as a missing binding's name.
        if !binding.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)) {
            return Err(Invalid::new(
                "binding: expected the name of a Hyperdrive binding, such as HYPERDRIVE",
            ));
        }
        Ok(Some(Self { binding, query, upsert, delete }))
    }
}

/// The statement without the comments and semicolons around it. It must use `$1` to `$params`, and no other.
fn one_statement(sql: &str, params: u32) -> Result<String, Invalid> {
    let sql = sql.trim_start_matches('\u{feff}');
    let (mut start, mut end, mut at) = (None, 0, 0);
    let (mut used, mut has_ended) = (BTreeSet::new(), false);
    while let Some(rest) = sql.get(at..).filter(|rest| !rest.is_empty()) {
        let length = token_length(rest).ok_or_else(|| Invalid::new("a quote or comment is not closed"))?;
        let token = rest.get(..length).unwrap_or_default();
        if token == ";" {
            has_ended = start.is_some();
        } else if !(token.trim().is_empty() || token.starts_with("--") || token.starts_with("/*")) {
            if has_ended {
                return Err(Invalid::new("expected one statement, but more follows a semicolon"));
            }
            used.extend(token.strip_prefix('$').and_then(|number| number.parse::<u32>().ok()));
            (start, end) = (start.or(Some(at)), at + length);
        }
        at += length;
    }
    if !used.into_iter().eq(1..=params) {
        let value = if params == 2 { ", the value as $2" } else { "" };
        return Err(Invalid(format!(
            "expected SQL with the id as $1{value}, outside quotes, and no other parameter"
        )));
    }
    Ok(sql.get(start.unwrap_or_default()..end).unwrap_or_default().to_owned())
}

/// Of the comment, quoted text, word, parameter or other character that `sql` starts with. `None` if it has no end.
fn token_length(sql: &str) -> Option<usize> {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    let run = |from: usize, holds: &dyn Fn(char) -> bool| {
        Some(sql.get(from..)?.find(|c| !holds(c)).map_or(sql.len(), |length| from + length))
    };
    match sql.as_bytes() {
        [b'-', b'-', ..] => run(2, &|c| c != '\n' && c != '\r'),
        [b'/', b'*', ..] => comment_length(sql.as_bytes()),
        [b'e' | b'E', b'\'', ..] => escaped_length(sql.as_bytes()),
        // A doubled quote reads as two texts in a row, which comes to the same.
        [quote @ (b'\'' | b'"'), rest @ ..] => Some(2 + rest.iter().position(|byte| byte == quote)?),
        [b'$', b'0'..=b'9', ..] => run(1, &|c| c.is_ascii_digit()),
        [b'$', ..] => match sql.split_at_checked(run(1, &is_in_word)? + 1) {
            Some((tag, rest)) if tag.ends_with('$') => Some(2 * tag.len() + rest.find(tag)?),
            _ => Some(1),
        },
        _ if sql.starts_with(is_in_word) => run(0, &|c| is_in_word(c) || c == '$'),
        _ => sql.chars().next().map(char::len_utf8),
    }
}

/// Postgres's comments nest.
fn comment_length(sql: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        (at, depth) = match sql.get(at..at + 2)? {
            b"/*" => (at + 2, depth + 1),
            b"*/" => (at + 2, depth - 1),
            _ => (at + 1, depth),
        };
    }
    Some(at)
}

/// Of `E'…'`, in which a backslash escapes.
fn escaped_length(sql: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        at += match sql.get(at..)? {
            [b'\\', ..] | [b'\'', b'\'', ..] => 2,
            [b'\'', ..] => return Some(at + 1),
            _ => 1,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_surrounds_a_statement_is_dropped_and_nothing_inside_quotes_counts() {
        let cases = [
            ("SELECT $1;", Ok("SELECT $1")),
            (
                "\u{feff}-- plans\r\nSELECT $1 ;; -- it's done; really\r\n/* a /* b */ ; */\u{a0}",
                Ok("SELECT $1"),
            ),
            ("SELECT $1 -- id\n, 2 -- last", Ok("SELECT $1 -- id\n, 2")),
            (r#"SELECT 'a;''--', "b;", E'\';''\'', $1"#, Ok(r#"SELECT 'a;''--', "b;", E'\';''\'', $1"#)),
            ("SELECT $$;$2$$, $é$ $$; $é$, a$2, $1::int;", Ok("SELECT $$;$2$$, $é$ $$; $é$, a$2, $1::int")),
            ("SELECT $1; DROP TABLE plans", Err("expected one statement")),
            ("SELECT '$1'", Err("expected SQL with the id as $1")),
            ("SELECT $1, $2", Err("expected SQL with the id as $1")),
            ("-- $1", Err("expected SQL with the id as $1")),
            ("SELECT $1, 'open", Err("a quote or comment")),
            ("SELECT $1 /* /* */", Err("a quote or comment")),
        ];
        for (sql, expected) in cases {
            match (one_statement(sql, 1), expected) {
                (Err(Invalid(cause)), Err(start)) => assert!(cause.starts_with(start), "{sql}: {cause}"),
                (given, expected) => assert_eq!(given.ok().as_deref(), expected.ok(), "{sql}"),
            }
        }
    }
}
