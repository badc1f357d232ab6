//! The JSON form of records, in which a batch is pushed and a collection is listed.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value as Json, json};

use crate::api::shared::body::request_body;
use crate::api::shared::error::AppError;
use crate::api::shared::input::RequestBody;
use crate::api::shared::shapes;
use crate::api::shared::shapes::HIGHEST_VERSION;
use crate::failure::Invalid;
use crate::json::Fields;
use crate::names::{Shop, Tag};
use crate::purge::Mode;
use crate::records::write::{Conditions, Push};
use crate::records::{
    JSON, LARGEST_INLINE, LabelKinds, Labels, Name, StoredRecord, Value, is_json, parse_alias,
};
use crate::settings::Collection;
use crate::text::quoted;
use crate::time::iso_time;
use crate::{json, layers, text};

/// The most records in a batch, and in a page of a listing.
pub const MOST_RECORDS: usize = 1000;
const WHITESPACE: [char; 4] = [' ', '\t', '\n', '\r'];

request_body! {
    /// Records to push. `large` and `next` are ignored, so that a page of a listing can be sent as it is.
    Batch {
        #[schemars(length(max = MOST_RECORDS))]
        records: Vec<Record>,
        large?: Json,
        next?: Json,
    }
}

request_body! {
    /// A record, as a batch takes it and a listing gives it. A listing without values has the read-only fields.
    #[schemars(transform = add_listed_fields)]
    Record {
        id: String,
        value?: Json,
        /// In place of `value`, for content that is not JSON.
        #[schemars(extend("contentEncoding" = "base64"))]
        base64?: String,
        contentType?: String,
        shop?: Option<String>,
        #[schemars(length(max = Tag::MOST_PER_ENTRY))]
        tags?: Vec<String>,
        #[schemars(length(max = Labels::MOST_ALIASES))]
        aliases?: Vec<String>,
        /// The names of its layers, the lowest first.
        #[schemars(length(max = Labels::MOST_LAYERS))]
        layers?: Vec<String>,
        version?: Option<u64>,
        /// The white space before `value` and after it.
        #[schemars(length(max = 2))]
        whitespace?: Vec<String>,
        /// False for a copy of what the origin had.
        pushed?: bool,
        /// The purge that covers it.
        #[schemars(extend("enum" = Mode::STRONGEST_FIRST))]
        purged?: String,
        /// The labels that came from its origin, which may take them back.
        #[schemars(length(max = 4))]
        originLabels?: Vec<shapes::LabelKind>,
    }
}

/// Adds the fields of `Content::LeftOut`, which a batch does not take.
fn add_listed_fields(schema: &mut schemars::Schema) {
    if let Some(Json::Object(fields)) = schema.get_mut("properties") {
        fields.insert("etag".into(), json!({ "type": "string", "readOnly": true }));
        fields.insert("size".into(), json!({ "type": "integer", "readOnly": true }));
        fields
            .insert("checkedAt".into(), json!({ "type": "string", "format": "date-time", "readOnly": true }));
    }
}

/// Reads a `Batch`.
pub fn parse(collection: &Collection, body: &[u8]) -> Result<Vec<Push>, AppError> {
    // The limit on nesting is each value's own, and is checked with it.
    let batch = json::parse_any_depth(body).map_err(|invalid| invalid.within("the body"))?;
    let batch = Fields::of(batch, Batch::FIELDS)?;
    let records = batch.raw("records").filter(|records| records.get().starts_with(['[', '{']));
    let records = records.ok_or_else(|| Invalid::new("records: required, as a list"))?;
    let records = json::items(records).unwrap_or_else(|| vec![records]);
    if records.len() > MOST_RECORDS {
        return Err(AppError::new(
            413,
            "too-large",
            format!("records: at most {MOST_RECORDS} in a batch, got {}", records.len()),
        ));
    }
    let parse = |(index, record): (usize, &RawValue)| {
        parse_record(collection, record).map_err(|invalid| {
            let id = json::member(record, "id").and_then(|id| json::scalar(id).ok());
            invalid.within(&format!(
                "records[{index}]{}",
                id.map(|id| format!(" ({})", quoted(&id))).unwrap_or_default()
            ))
        })
    };
    Ok(records.into_iter().enumerate().map(parse).collect::<Result<_, _>>()?)
}

fn parse_record(collection: &Collection, record: &RawValue) -> Result<Push, Invalid> {
    let fields = Fields::of(record, Record::FIELDS)?;
    let id = fields.required("id", |id| Name::id(collection, id))?;
    let content_type = fields.optional("contentType", |text| Ok(text.to_owned()))?;
    let decoded =
        fields.optional("base64", |text| BASE64.decode(text).map_err(|_| Invalid::new("expected Base64")))?;
    let (default_type, bytes) = match (fields.raw("value"), decoded) {
        (Some(_), None) if content_type.as_deref().is_some_and(|given| !is_json(given)) => {
            return Err(Invalid::new("contentType: `value` is JSON; send other content as `base64`"));
        }
        (Some(value), None) => (JSON, with_whitespace(value, &fields)?),
        (None, Some(bytes)) => ("application/octet-stream", bytes.into()),
        _ => return Err(Invalid::new("value: required, or else base64")),
    };
    if bytes.len() > LARGEST_INLINE {
        return Err(Invalid::new(
            "value: over the 1 MiB that a batch takes; send it with PUT, with an R2 bucket bound as BLOBS",
        ));
    }
    let value = Value::inline(collection, content_type.as_deref().unwrap_or(default_type), bytes)
        .map_err(|invalid| invalid.within("value"))?;
    let labels = Labels {
        shop: fields.optional("shop", Shop::parse)?,
        tags: fields.list("tags", Tag::MOST_PER_ENTRY, Tag::named)?,
        aliases: fields.list("aliases", Labels::MOST_ALIASES, parse_alias)?,
        layers: fields.list("layers", Labels::MOST_LAYERS, layers::parse_name)?,
    };
    let conditions =
        Conditions { version: fields.number("version", 0, HIGHEST_VERSION)?, ..Conditions::default() };
    let was_fetched = fields.optional("pushed", text::boolean)? == Some(false);
    let purged = fields.optional("purged", Mode::parse)?;
    let from_source =
        fields.list("originLabels", 4, LabelKinds::parse)?.into_iter().fold(LabelKinds::NONE, LabelKinds::or);
    let push =
        Push::new(collection, &id, value, labels, conditions)?.with_origin_labels(collection, from_source);
    Ok(push.as_exported(was_fetched, purged))
}

fn with_whitespace(value: &RawValue, fields: &Fields) -> Result<Bytes, Invalid> {
    let sides = fields.list("whitespace", 2, |side| Ok(side.to_owned()))?;
    match &sides[..] {
        [] => Ok(Bytes::copy_from_slice(value.get().as_bytes())),
        [before, after] if sides.concat().trim_matches(WHITESPACE).is_empty() => {
            Ok([before, value.get(), after].concat().into())
        }
        _ => Err(Invalid::new("whitespace: expected the white space before the value, and that after it")),
    }
}

/// A page of a listing.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RecordPage")]
pub struct Page<'a> {
    #[schemars(with = "Vec<Record>")]
    records: Vec<Listed<'a>>,
    /// The records whose values are in R2, to be read one by one. Empty unless values were asked for.
    #[schemars(with = "Vec<Record>")]
    large: Vec<Listed<'a>>,
    next: Option<String>,
}

/// A `Record` as a listing writes it, without copying its value.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Listed<'a> {
    id: &'a str,
    shop: &'a Option<Shop>,
    tags: Vec<&'a str>,
    aliases: &'a [String],
    #[serde(skip_serializing_if = "Vec::is_empty")]
    layers: Vec<&'a str>,
    version: Option<u64>,
    content_type: &'a str,
    /// A listing with values leaves this out where it is true, which is what a batch assumes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pushed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    purged: Option<&'static str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    origin_labels: Vec<&'static str>,
    #[serde(flatten)]
    content: Content<'a>,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum Content<'a> {
    /// As text, so that it keeps its key order and the spelling of its numbers.
    Json {
        value: &'a RawValue,
        /// What stands before and after it, such as a file's last newline.
        #[serde(skip_serializing_if = "Option::is_none")]
        whitespace: Option<[&'a str; 2]>,
    },
    Other {
        base64: String,
    },
    LeftOut {
        etag: &'a str,
        size: u64,
        checked_at: String,
    },
}

impl<'a> Page<'a> {
    pub fn of(stored: &'a [StoredRecord], with_values: bool, next: Option<String>) -> Self {
        let mut page = Self { records: Vec::new(), large: Vec::new(), next };
        for stored in stored {
            if with_values && stored.record.value.blob.is_some() {
                page.large.push(Listed::of(stored, false));
            } else {
                page.records.push(Listed::of(stored, with_values));
            }
        }
        page
    }
}

impl<'a> Listed<'a> {
    fn of(StoredRecord { record, checked_at, purged, .. }: &'a StoredRecord, with_value: bool) -> Self {
        let Value { content_type, etag, size, body, .. } = &record.value;
        let content = if !with_value {
            Content::LeftOut { etag, size: *size, checked_at: iso_time(*checked_at) }
        } else if is_json(content_type)
            && let Ok(value) = json::parse_any_depth(body)
        {
            Content::Json { value, whitespace: whitespace_around(body) }
        } else {
            Content::Other { base64: BASE64.encode(body) }
        };
        Self {
            id: &record.id,
            shop: &record.shop,
            tags: record.tags.iter().filter_map(Tag::user_name).collect(),
            aliases: &record.aliases,
            layers: record.layers().collect(),
            version: record.version,
            content_type,
            pushed: (!with_value || !record.pushed).then_some(record.pushed),
            purged: purged.map(Mode::name),
            origin_labels: if record.pushed { record.origin_labels.names() } else { Vec::new() },
            content,
        }
    }
}

fn whitespace_around(body: &[u8]) -> Option<[&str; 2]> {
    let text = std::str::from_utf8(body).ok()?;
    let before = text.strip_suffix(text.trim_start_matches(WHITESPACE))?;
    let after = text.strip_prefix(text.trim_end_matches(WHITESPACE))?;
    Some([before, after]).filter(|sides| *sides != ["", ""])
}
