//! The schemas of small values that requests and answers share, such as times, shops and purge modes.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Serialize, Serializer};

use crate::access::audit::Kind;
use crate::cache::Tier;
use crate::names::{HostPattern, Shop, Tag};
use crate::purge::Mode;
use crate::records::backup::Part;
use crate::time::{Millis, iso_date, iso_time};

/// Gives each type a schema. A row that begins with `struct` also declares the type, which only names that schema.
macro_rules! shapes {
    () => {};
    (struct $name:ident = $schema:tt; $($rest:tt)*) => {
        #[allow(dead_code)]
        pub struct $name;
        shapes!($name = $schema; $($rest)*);
    };
    ($name:ident = $schema:tt; $($rest:tt)*) => {
        shapes!($name as stringify!($name), $schema; $($rest)*);
    };
    ($type:ident as $name:expr, $schema:tt; $($rest:tt)*) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
        shapes!($($rest)*);
    };
}

/// The largest whole number that JavaScript, and so D1, holds exactly, less one for comparing.
pub const HIGHEST_VERSION: u64 = (1 << 53) - 2;
/// The highest rate limit of a key.
pub const HIGHEST_LIMIT: u64 = 1_000_000_000_000;
/// The most allowed origins of a shop or key.
pub const MOST_ORIGINS: usize = 100;

shapes! {
    True = { "type": "boolean", "const": true };
    Time = { "type": "string", "format": "date-time" };
    Day = { "type": "string", "format": "date" };
    Shop = { "type": "string", "format": "hostname", "examples": ["fern.myshopify.com"] };
    Tag = { "type": "string" };
    HostPattern = { "type": "string" };
    Mode = { "type": "string", "enum": [Mode::Soft, Mode::Expire, Mode::Hard] };
    Tier = {
        "type": "string", "enum": ([Tier::Memory, Tier::Edge, Tier::Kv, Tier::Reserve, Tier::D1, Tier::Origin].map(Tier::name))
    };
    Kind as "AuditKind", { "type": "string", "enum": Kind::ALL.map(Kind::name) };
    Part as "BackupPart", { "type": "string", "enum": Part::IN_ORDER.map(Part::name) };
    struct BackupDigest = { "type": "string", "pattern": "^[0-9a-fA-F]{64}$" };
    struct BackupRows = {
        "type": "array", "items": { "type": "object", "additionalProperties": { "type": ["string", "integer", "null"] } }
    };
    struct Binary = { "type": "string", "format": "binary" };
    struct CollectionName = { "type": "string", "examples": ["config"] };
    struct LabelKind = { "type": "string", "enum": ["shop", "tags", "aliases", "layers"] };
    struct LayerName = { "type": "string", "examples": ["defaults"] };
    struct Percent = { "type": "number", "minimum": 0, "maximum": 100 };
    struct Limit = { "type": "integer", "minimum": 1, "maximum": HIGHEST_LIMIT };
    struct Moment = { "type": ["string", "integer", "null"], "description": "RFC 3339, a date, or Unix time" };
    struct Origins = {
        "type": ["array", "null"], "maxItems": MOST_ORIGINS, "items": { "type": "string", "examples": ["*.shop.example"] }
    };
    struct PublicKey = { "type": "string", "pattern": "^pk_[0-9a-f]{32}$" };
    struct RecordId = { "type": "string", "examples": ["fern.myshopify.com"] };
    struct RecordPath = { "type": "string", "description": "collection/id" };
    struct StatsFormat = { "type": "string", "enum": ["json", "prometheus"] };
    struct TagList = { "type": "string", "examples": ["node:7 node_list"] };
    struct TrueByDefault = { "type": "boolean", "default": true };
    struct UsageFormat = { "type": "string", "enum": ["json", "csv"] };
    struct Version = { "type": "integer", "minimum": 0, "maximum": HIGHEST_VERSION };
    struct ZoneFile = { "type": ["string", "object"], "properties": { "url": { "type": "string" } } };
}

/// A field that is always `true`, such as `success`.
pub struct True;

/// A moment, sent as RFC 3339 in UTC.
pub struct Time(pub Millis);

/// A UTC day since 1970, sent as a date.
pub struct Day(pub u64);

impl Serialize for True {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bool(true)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&iso_time(self.0))
    }
}

impl Serialize for Day {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&iso_date(self.0))
    }
}

impl Serialize for Mode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
