//! What names a page: its key, and the tags by which purges reach it.

use std::collections::BTreeMap;

use url::{Position, Url};

use super::navigation_data;
use crate::failure::Invalid;
use crate::hashes::shorten;
use crate::names::{Shop, Tag};
use crate::settings::Settings;
use crate::text::{percent_decode, quoted};

/// Each level is two more tags on every page. A deeper prefix purges its ancestor at this depth.
const DEEPEST_PREFIX: usize = 8;

/// A page's URL, without the parameters that do not shape it.
#[derive(Clone)]
pub struct Address {
    /// Scheme, host and port. The scheme counts because the origin is told it.
    origin: String,
    /// Empty in a purge that names a path on every host.
    pub host: String,
    pub path: String,
    pub query: Option<String>,
    /// The parameters left out, as they were sent.
    pub marketing: Vec<String>,
}

impl Address {
    pub fn of(url: &Url, settings: &Settings) -> Self {
        let is_marketing = |pair: &&str| {
            settings.pages.ignored_params.matches(&percent_decode(pair.split('=').next().unwrap_or_default()))
        };
        let pairs = url.query().into_iter().flat_map(|query| query.split('&'));
        let (marketing, kept): (Vec<&str>, Vec<&str>) = pairs.partition(is_marketing);
        Self {
            origin: [url.scheme(), "://", &url[Position::BeforeHost..Position::AfterPort]].concat(),
            host: url.host_str().unwrap_or_default().trim_end_matches('.').to_owned(),
            path: url.path().to_owned(),
            query: (!kept.is_empty()).then(|| kept.join("&")),
            marketing: marketing.into_iter().map(str::to_owned).collect(),
        }
    }

    /// Reads a URL, a URL without its scheme, or a path.
    pub fn parse(text: &str, settings: &Settings) -> Result<Self, Invalid> {
        let url = Self::parse_url(text, "https://any.invalid")?;
        let is_path = text.trim().starts_with('/');
        let address = Self::of(&url, settings);
        Ok(if is_path { Self { host: String::new(), ..address } } else { address })
    }

    /// The same forms, with a path taken to be on `origin`.
    pub fn parse_url(text: &str, origin: &str) -> Result<Url, Invalid> {
        let given = text.trim();
        if matches!(given.as_bytes(), [letter, b':', b'/' | b'\\', ..] if letter.is_ascii_alphabetic()) {
            let cause = "a Windows path, as Git Bash makes of one that starts with /. Give the whole URL, or set MSYS_NO_PATHCONV=1";
            return Err(Invalid(format!("{} is {cause}", quoted(text))));
        }
        let (scheme, rest) = given
            .split_once("://")
            .filter(|(scheme, _)| !scheme.contains(['/', '?']))
            .unwrap_or(("https", given));
        let (authority, path) =
            rest.split_at_checked(rest.find(['/', '?', '#']).unwrap_or(rest.len())).unwrap_or_default();
        let absolute = match Shop::parse(authority) {
            _ if given.starts_with('/') => format!("{origin}{given}"),
            // A lone word is more likely a path that lacks its slash than a host.
            _ if rest == given && !authority.contains(['.', ':']) && authority != "localhost" => {
                String::new()
            }
            Ok(host) => format!("{scheme}://{host}{path}"),
            Err(_) => format!("{scheme}://{rest}"),
        };
        Url::parse(&absolute).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            Invalid(format!("expected a URL, or a path that starts with /, got {}", quoted(text)))
        })
    }

    /// The page whose navigation data this is, if it is any's.
    pub fn page(&self) -> Option<Self> {
        let path = navigation_data::page_path(&self.path)?;
        Some(Self {
            path,
            query: self.query.as_deref().and_then(navigation_data::page_query),
            ..self.clone()
        })
    }

    pub fn path_and_query(&self) -> String {
        self.query.as_ref().map_or_else(|| self.path.clone(), |query| format!("{}?{query}", self.path))
    }

    /// The page's cache key. `audience` is a digest of the cookies, headers and country that settings put in it.
    pub fn key(&self, cache_version: &str, audience: &str) -> String {
        let query = self.query.as_deref();
        let mark = if query.is_some() { "?" } else { "" };
        shorten(
            [cache_version, ":page:", audience, &self.origin, &self.path, mark, query.unwrap_or_default()]
                .concat(),
        )
    }

    /// One name for every spelling and variant of a URL.
    pub fn url_tag(&self) -> Tag {
        self.url_tag_of(&self.host, self.bare_path())
    }

    /// What a purge of the URL marks. A page is tagged with its own path, which may end in a slash or not.
    pub fn purge_tags(&self) -> impl Iterator<Item = Tag> {
        let with_slash =
            (self.bare_path() != "/").then(|| self.url_tag_of(&self.host, &format!("{}/", self.bare_path())));
        [self.url_tag()].into_iter().chain(with_slash)
    }

    fn bare_path(&self) -> &str {
        self.path.strip_suffix('/').filter(|path| !path.is_empty()).unwrap_or(&self.path)
    }

    fn url_tag_of(&self, host: &str, path: &str) -> Tag {
        // Next.js adds `_rsc` to a page's URL for a navigation to it.
        let names_page = |pair: &&str| !pair.is_empty() && pair.split('=').next() != Some("_rsc");
        let pairs = self.query.iter().flat_map(|query| query.split('&')).filter(names_page);
        let mut pairs: Vec<String> =
            pairs.map(|pair| percent_decode(&pair.replace('+', " ")).into_owned()).collect();
        pairs.sort_unstable();
        let mark = if pairs.is_empty() { "" } else { "?" };
        Tag::url(&format!("{host}{}{mark}{}", percent_decode(path), pairs.join("&")))
    }

    /// The tag that purges this path and all below it, by whole segments: `/blog` covers `/blog/1` but not `/blogs`.
    pub fn prefix_tag(&self) -> Result<Tag, Invalid> {
        let path = self.path.trim_end_matches('*');
        if self.query.is_some() || path.contains('*') || (path != self.path && !path.ends_with('/')) {
            return Err(Invalid::new(
                "expected whole path segments such as /blog, with no query and no * inside one",
            ));
        }
        Ok(Tag::prefix(&format!("{}{}", self.host, prefixes(path).last().map_or("/", String::as_str))))
    }

    /// If it has a `*`, the prefix that covers whatever that may stand for.
    pub fn before_wildcard(&self) -> Option<Self> {
        let path = match self.path.split_once('*') {
            Some((before, _)) => before.get(..=before.rfind('/')?)?,
            None => self.query.as_ref().filter(|query| query.ends_with('*')).map(|_| &*self.path)?,
        };
        Some(Self { path: path.to_owned(), query: None, ..self.clone() })
    }

    /// For each host among the addresses, the tag of the longest prefix that covers all of its own.
    pub fn common_prefixes<'a>(addresses: impl Iterator<Item = &'a Self>) -> Vec<Tag> {
        let mut by_host = BTreeMap::<&str, Vec<String>>::new();
        for address in addresses {
            let own = prefixes(&address.path);
            by_host.entry(&address.host).or_insert_with(|| own.clone()).retain(|prefix| own.contains(prefix));
        }
        by_host
            .iter()
            .map(|(host, common)| {
                Tag::prefix(&format!("{host}{}", common.last().map_or("/", String::as_str)))
            })
            .collect()
    }

    /// What a purge reaches it by. Navigation data also has the tags of its page.
    pub fn tags(&self) -> Vec<Tag> {
        let mut tags = self.own_tags();
        for tag in self.page().iter().flat_map(Self::own_tags) {
            if !tags.contains(&tag) {
                tags.push(tag);
            }
        }
        tags
    }

    fn own_tags(&self) -> Vec<Tag> {
        let mut tags = vec![Tag::everything(), Tag::shop(&self.host)];
        tags.extend([&*self.host, ""].map(|host| self.url_tag_of(host, &self.path)));
        for prefix in prefixes(&self.path) {
            tags.extend([Tag::prefix(&format!("{}{prefix}", self.host)), Tag::prefix(&prefix)]);
        }
        tags
    }
}

fn prefixes(path: &str) -> Vec<String> {
    let mut prefixes = vec!["/".to_owned()];
    let mut prefix = String::new();
    for segment in percent_decode(path).split('/').filter(|segment| !segment.is_empty()).take(DEEPEST_PREFIX)
    {
        prefix = format!("{prefix}/{segment}");
        prefixes.push(prefix.clone());
    }
    prefixes
}
