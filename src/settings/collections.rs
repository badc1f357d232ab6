use serde_json::value::RawValue;

use super::reader::{Reader, is_plain_word, parse_seconds, split_setting};
use super::{OriginUrl, Queries};
use crate::failure::Invalid;
use crate::json;
use crate::json::Fields;
use crate::names::HostPattern;
use crate::text::{one_of, quoted};
use crate::time::{Millis, SECOND};

pub const CONFIG: &str = "config";
const FIELDS: [&str; 9] =
    ["origin", "max_age", "private_fields", "readers", "strategy", "query", "upsert", "delete", "binding"];

/// Who may read a collection. Each kind also admits those below it in this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Readers {
    Public,
    /// Holders of an API key of the record's shop.
    Key,
    /// Requests signed with such a key's secret, or by Shopify's app proxy.
    Signed,
    Admin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    /// The next read after an invalidation refills the record.
    Lazy,
    /// The invalidation itself does.
    WriteThrough,
}

#[derive(Clone, PartialEq)]
pub struct Collection {
    pub name: String,
    pub origin: Option<OriginUrl>,
    /// In place of an origin.
    pub queries: Option<Queries>,
    pub max_age: Millis,
    /// JSON pointers, split into their steps.
    pub private_fields: Vec<Vec<String>>,
    pub readers: Readers,
    pub strategy: Strategy,
    /// Set if the collection is declared wrongly. It is then refused: a guess could expose it.
    pub problem: Option<Invalid>,
}

impl Collection {
    /// With every field at its default.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            origin: None,
            queries: None,
            max_age: 300 * SECOND,
            private_fields: Vec::new(),
            readers: Readers::Public,
            strategy: Strategy::Lazy,
            problem: None,
        }
    }

    pub fn is_config(&self) -> bool {
        self.name == CONFIG
    }

    pub fn has_source(&self) -> bool {
        self.origin.is_some() || self.queries.is_some()
    }

    pub fn has_upsert(&self) -> bool {
        self.queries.as_ref().is_some_and(|queries| queries.upsert.is_some())
    }

    pub fn is_write_through(&self) -> bool {
        self.strategy == Strategy::WriteThrough && self.has_source() && self.problem.is_none()
    }

    fn declare(&mut self, table: &RawValue, hosts: &[HostPattern]) -> Result<(), Invalid> {
        let fields = Fields::of(table, &FIELDS)?;
        let readers = [
            ("public", Readers::Public),
            ("key", Readers::Key),
            ("signed", Readers::Signed),
            ("admin", Readers::Admin),
        ];
        let strategies = [("lazy", Strategy::Lazy), ("write-through", Strategy::WriteThrough)];
        let origin = fields.optional("origin", |url| parse_origin(url, hosts))?;
        self.queries = Queries::declared_in(&fields)?;
        self.origin = match (origin, &self.queries) {
            (Some(Some(_)), Some(_)) => return Err(Invalid::new("expected an origin or a query, not both")),
            (_, Some(_)) => None,
            (origin, None) => origin.unwrap_or(self.origin.take()),
        };
        self.max_age = fields.optional("max_age", parse_seconds)?.unwrap_or(self.max_age);
        self.readers = fields.optional("readers", |word| one_of(word, &readers))?.unwrap_or(self.readers);
        self.strategy =
            fields.optional("strategy", |word| one_of(word, &strategies))?.unwrap_or(self.strategy);
        if let Some(list) = fields.raw("private_fields") {
            let words = split_setting(&json::string(list).unwrap_or_else(|| list.get().to_owned()));
            let pointers = words.and_then(|words| words.iter().map(|word| parse_pointer(word)).collect());
            self.private_fields = pointers.map_err(|invalid| invalid.within("private_fields"))?;
        }
        Ok(())
    }
}

pub fn parse(reader: &mut Reader, hosts: &[HostPattern]) -> Vec<Collection> {
    let mut config = Collection::new(CONFIG);
    config.max_age = reader.seconds("CONFIG_MAX_AGE", 300);
    let origin = parse_origin(reader.given("CONFIG_ORIGIN_URL").unwrap_or_default(), hosts);
    match (
        reader.check("CONFIG_ORIGIN_URL", origin),
        reader.list("PRIVATE_FIELDS", "/ipBlocking", parse_pointer),
    ) {
        (Ok(origin), Ok(private_fields)) => (config.origin, config.private_fields) = (origin, private_fields),
        (Err(problem), _) | (_, Err(problem)) => config.problem = Some(problem),
    }

    let Some(text) = reader.given("COLLECTIONS").filter(|text| !text.is_empty()) else { return vec![config] };
    let tables = json::parse(text.as_bytes()).ok().and_then(json::members);
    let tables = tables.ok_or_else(|| Invalid::new("expected a table with one table for each collection"));
    let tables =
        reader.check("COLLECTIONS", tables).inspect_err(|problem| config.problem = Some(problem.clone()));
    let mut collections = vec![config];
    for (name, table) in tables.unwrap_or_default() {
        let name = json::string(name).unwrap_or_default().to_ascii_lowercase();
        let declared = collections.iter().position(|collection| collection.name == name);
        let mut collection =
            declared.map_or_else(|| Collection::new(&name), |index| collections.remove(index));
        let result = if is_plain_word(&name) {
            collection.declare(table, hosts)
        } else {
            Err(Invalid::new("expected a name of up to 64 letters, digits, dots, dashes or underscores"))
        };
        collection.problem =
            reader.check(&format!("COLLECTIONS.{name}"), result).err().or(collection.problem);
        collections.push(collection);
    }
    collections
}

fn parse_origin(template: &str, hosts: &[HostPattern]) -> Result<Option<OriginUrl>, Invalid> {
    if template.trim().is_empty() {
        return Ok(None);
    }
    let url = OriginUrl::parse(template.trim(), &["shop", "id"], hosts)?;
    if url.has_placeholder() {
        Ok(Some(url))
    } else {
        Err(Invalid::new("expected a URL with {shop} or {id} in it"))
    }
}

/// An RFC 6901 pointer. A bare field name is forgiven; `a.b` is not, as it could mean two things.
fn parse_pointer(word: &str) -> Result<Vec<String>, Invalid> {
    let steps: Vec<&str> = word.strip_prefix('/').unwrap_or(word).trim_end_matches('/').split('/').collect();
    let is_ambiguous = !word.starts_with('/') && word.contains('.');
    if is_ambiguous || steps.contains(&"") || word.contains(['"', '\'', ';']) {
        return Err(Invalid(format!("expected a JSON pointer such as /billing/token, got {}", quoted(word))));
    }
    Ok(steps.iter().map(|step| step.replace("~1", "/").replace("~0", "~")).collect())
}
