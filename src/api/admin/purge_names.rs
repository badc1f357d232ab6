//! What a purge names, read as its sender is likely to have meant it. Text that can be read in several ways is purged in all.

use std::rc::Rc;

use crate::api::shared::services::Services;
use crate::failure::Invalid;
use crate::http::{Headers, Request};
use crate::names::{Shop, Tag};
use crate::pages::Address;
use crate::records::{Name, Wanted};
use crate::settings::{Collection, Settings};
use crate::text::quoted;

/// The most names in each list of a purge. Every name costs D1 two row writes.
pub const MOST_NAMES: usize = 1000;
/// The most that all lists may come to, once each item is read in every way.
const MOST_READINGS: usize = 10 * MOST_NAMES;
const MOST_WARNINGS: usize = 20;
/// They end a page's name, and no host's.
const PAGE_ENDINGS: [&str; 4] = [".html", ".htm", ".php", ".aspx"];

/// What a purge names.
#[derive(Default)]
pub struct Named {
    pub is_everything: bool,
    pub tags: Vec<Tag>,
    pub shops: Vec<Shop>,
    pub records: Vec<Wanted>,
    pub urls: Vec<Address>,
    pub prefixes: Vec<(Address, Tag)>,
    /// Where it may not do what its sender thinks.
    pub warnings: Vec<String>,
}

pub fn parse_prefix(text: &str, settings: &Settings) -> Result<(Address, Tag), Invalid> {
    let prefix = Address::parse(text, settings)?;
    prefix.prefix_tag().map(|tag| (prefix, tag))
}

impl Named {
    fn len(&self) -> usize {
        self.tags.len() + self.shops.len() + self.records.len() + self.urls.len() + self.prefixes.len()
    }

    pub fn is_empty(&self) -> bool {
        !self.is_everything && self.len() == 0
    }

    pub fn warn(&mut self, warning: String) {
        if self.warnings.len() < MOST_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }

    fn check_size(&self) -> Result<(), Invalid> {
        match self.len() {
            0..=MOST_READINGS => Ok(()),
            _ => Err(Invalid(format!(
                "with each word as a name of its own, the purge has over {MOST_READINGS}"
            ))),
        }
    }

    /// A tag, with or without the quotes that it has in `Cache-Groups`; or several, as a list is usually written.
    pub fn add_tag(&mut self, text: &str) -> Result<(), Invalid> {
        let listed = text.trim().strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        let bare = unquoted(listed);
        // No tag has a comma, so with one between quotes it is only a list.
        if bare != listed.trim() && bare.contains(is_quote) && listed.contains(',') {
            return listed.split(',').try_for_each(|member| self.add_tag(member));
        }
        let whole = Tag::named(text)?;
        let is_one_quoted = bare != listed.trim() && !bare.contains(is_quote);
        let words = listed.split_whitespace().map(unquoted).filter(|_| !is_one_quoted);
        let others =
            is_one_quoted.then_some(bare).into_iter().chain(words).filter_map(|name| Tag::named(name).ok());
        let others = Vec::from_iter(others.filter(|tag| *tag != whole));
        self.tags.extend([whole].into_iter().chain(others));
        if bare.ends_with('*') {
            self.warn(format!("the tag {} is taken letter for letter: a tag has no wildcards", quoted(bare)));
        }
        self.check_size()
    }

    /// A page's URL or path, one with a wildcard, or the URL that a record is read at or fetched from; or several.
    pub fn add_url(&mut self, text: &str, services: &Services) -> Result<(), Invalid> {
        let settings = &services.backends.settings;
        for text in readings(text)? {
            if let Some(record) = record_at(text, services)? {
                self.records.push(record);
                continue;
            }
            self.records.extend(records_fetched_from(text, settings));
            let url = Address::parse(text, settings)?;
            if !text.contains('/') {
                self.warn(format!("{} is taken as that host's home page, and not as a shop", quoted(text)));
            }
            if let Some(prefix) = url.before_wildcard() {
                if ![".*", "*"].iter().any(|star| url.path.strip_suffix(star) == Some(&prefix.path)) {
                    self.warn(format!(
                        "{} has a *, so every page under {} is purged",
                        quoted(text),
                        prefix.path
                    ));
                }
                self.push_prefix((prefix.clone(), prefix.prefix_tag()?), settings);
            }
            self.urls.push(url);
            self.check_size()?;
        }
        self.check_size()
    }

    /// A path with everything below it; or several.
    pub fn add_prefix(&mut self, text: &str, services: &Services) -> Result<(), Invalid> {
        for (index, text) in readings(text)?.into_iter().enumerate() {
            if !matches!(record_at(&format!("{}/id", text.trim_end_matches(['/', '*'])), services), Ok(None))
                || !matches!(record_at(text.trim_end_matches(['/', '*']), services), Ok(None))
            {
                return Err(Invalid(format!(
                    "{} leads to records, and a prefix covers only pages: purge by records, shops, tags or all",
                    quoted(text)
                )));
            }
            match parse_prefix(text, &services.backends.settings) {
                Ok(prefix) => self.push_prefix(prefix, &services.backends.settings),
                // Several with a `*` each cannot also be one name.
                Err(_) if index == 0 && text.contains("* ") => {}
                Err(invalid) => return Err(invalid),
            }
        }
        self.check_size()
    }

    fn push_prefix(&mut self, prefix: (Address, Tag), settings: &Settings) {
        let path = prefix.0.path.trim_end_matches(['/', '*']);
        let is_below = |other: &str| !path.is_empty() && other.starts_with(&format!("{path}/"));
        let mut origins =
            settings.collections.iter().filter_map(|collection| collection.origin.as_ref()?.fill("id").ok());
        if is_below(&format!("{}/records/", settings.api_prefix))
            || origins.any(|url| url.host_str() == Some(&prefix.0.host) && is_below(url.path()))
        {
            self.warn(format!(
                "a prefix covers only pages, so the configs and records under {path} are not purged"
            ));
        }
        self.prefixes.push(prefix);
    }
}

fn is_quote(character: char) -> bool {
    "\"'`“”‘’".contains(character)
}

/// The text without the quotes or angle brackets around it, if it has a pair.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    let in_quotes = text.strip_prefix(is_quote).and_then(|rest| rest.strip_suffix(is_quote));
    in_quotes.or_else(|| text.strip_prefix('<')?.strip_suffix('>')).unwrap_or(text)
}

/// Splits at each comma or semicolon that ends the word, or that plainly begins another address. Many paths have one: `/map/51.5,-0.1`.
fn parted_by_commas(word: &str) -> Vec<&str> {
    let is_domain = |text: &str| {
        let ending = text.rsplit_once('.').map_or("", |(_, ending)| ending);
        ending.len() > 1 && ending.chars().all(char::is_alphabetic) && !text.contains([',', '_', '=', '%'])
    };
    let starts_another = |rest: &str| {
        rest.is_empty()
            || rest.starts_with(is_quote)
            || ["/", "<", "http://", "https://"].iter().any(|start| rest.starts_with(start))
            || rest.split_once('/').is_some_and(|(host, _)| is_domain(host))
    };
    let (mut parts, mut start) = (Vec::new(), 0);
    for (comma, _) in word.match_indices([',', ';']) {
        if word.get(comma + 1..).is_some_and(starts_another) {
            parts.extend(word.get(start..comma));
            start = comma + 1;
        }
    }
    parts.extend(word.get(start..));
    parts
}

/// The URLs or paths that the text may stand for: itself, and if it is a list, each one in it.
fn readings(text: &str) -> Result<Vec<&str>, Invalid> {
    let has_host = |word: &str| word.split_once('/').is_some_and(|(host, _)| host.contains(['.', ':']));
    let is_address = |word: &&str| {
        (word.starts_with('/') || has_host(word)) && Address::parse_url(word, "https://any.invalid").is_ok()
    };
    let words = text.split_whitespace().flat_map(parted_by_commas).map(unquoted);
    let words = Vec::from_iter(words.filter(|word| !word.is_empty()));
    let is_list = !words.is_empty() && words != [unquoted(text)] && words.iter().all(is_address);
    // One that starts with a host alone, or that has quotes inside, is no name as it stands.
    let may_be_one = !is_list
        || (unquoted(text) == text.trim() && Address::parse_url(text, "https://any.invalid").is_ok());
    let mut all = Vec::from_iter(may_be_one.then(|| unquoted(text)));
    all.extend(words.into_iter().filter(|_| is_list));
    // `//about` is how a path is kept from Git Bash.
    let doubled = Vec::from_iter(
        all.iter().filter_map(|text| text.strip_prefix('/').filter(|rest| rest.starts_with('/'))),
    );
    all.extend(doubled.into_iter().map(|path| path.get(1..).filter(|rest| has_host(rest)).unwrap_or(path)));
    for text in &all {
        if !text.contains('/') && PAGE_ENDINGS.iter().any(|ending| text.ends_with(ending)) {
            return Err(Invalid(format!(
                "expected a URL, or a path that starts with /, got {}",
                quoted(text)
            )));
        }
        if Address::parse_url(text, "https://any.invalid")?.host_str().is_some_and(|host| host.contains('*'))
        {
            return Err(Invalid(format!(
                "a host cannot have a *; a path alone is on every host, got {}",
                quoted(text)
            )));
        }
    }
    Ok(all)
}

/// The record that is read at this URL, if it is one of Weir's own.
fn record_at(text: &str, services: &Services) -> Result<Option<Wanted>, Invalid> {
    let Ok(url) = Address::parse_url(text, "https://any.invalid") else { return Ok(None) };
    let read =
        (services.record_at)(&Request::new("GET", url, Headers::default()), &services.backends.settings);
    read.transpose().map_err(|error| {
        Invalid(format!("{} is a URL of Weir's own, and names no record: {}", quoted(text), error.detail()))
    })
}

/// The records that Weir fetches from this URL of their origin's.
fn records_fetched_from(text: &str, settings: &Settings) -> Vec<Wanted> {
    let Ok(url) = Address::parse_url(text, "https://any.invalid") else { return Vec::new() };
    let record_in = |collection: &Rc<Collection>| {
        let name = Name::id(collection, &collection.origin.as_ref()?.value_in(&url)?).ok()?;
        Some(Wanted::new(settings, collection, name))
    };
    settings.collections.iter().filter_map(record_in).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_as_its_members_and_as_one_name_where_it_can_be_that() {
        let cases: [(&str, &[&str]); 16] = [
            ("/about", &["/about"]),
            ("/my page", &["/my page"]),
            ("/sizes/s,m", &["/sizes/s,m"]),
            ("/img/w_100,dpr_2.0/a.png", &["/img/w_100,dpr_2.0/a.png"]),
            ("a.test/compare/1.0,2.0/x", &["a.test/compare/1.0,2.0/x"]),
            ("/docs 2.x.1/a", &["/docs 2.x.1/a"]),
            ("/a; /b,", &["/a; /b,", "/a", "/b"]),
            ("www.a.test/a,b.test/b", &["www.a.test/a,b.test/b", "www.a.test/a", "b.test/b"]),
            ("/a,/b", &["/a,/b", "/a", "/b"]),
            ("a.test/s,m,a.test/b", &["a.test/s,m,a.test/b", "a.test/s,m", "a.test/b"]),
            ("\"/about\"", &["/about"]),
            ("/a /b", &["/a /b", "/a", "/b"]),
            ("a.test/a,\nhttps://b.test/b", &["a.test/a,\nhttps://b.test/b", "a.test/a", "https://b.test/b"]),
            ("\"/a\" \"/b\"", &["/a", "/b"]),
            ("//about", &["//about", "/about"]),
            ("//a.test/about", &["//a.test/about", "a.test/about"]),
        ];
        for (text, expected) in cases {
            assert_eq!(readings(text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn a_tag_is_also_read_without_quotes_and_as_words() {
        let cases: [(&str, &[&str]); 8] = [
            ("a", &["a"]),
            ("product|1", &["product|1"]),
            ("[\"a\"]", &["[\"a\"]", "a"]),
            ("\"a\", \"new in\"", &["\"a\"", "a", "\"new in\"", "new in"]),
            ("a b", &["a b", "a", "b"]),
            ("\"a\"", &["\"a\"", "a"]),
            ("“new in”", &["“new in”", "new in"]),
            ("\"a\" \"b\"", &["\"a\" \"b\"", "a", "b"]),
        ];
        for (text, expected) in cases {
            let mut named = Named::default();
            named.add_tag(text).unwrap();
            assert_eq!(Vec::from_iter(named.tags.iter().filter_map(Tag::user_name)), expected);
        }
    }
}
