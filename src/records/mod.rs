//! Records, a shop's config among them: memory, KV and D1, then the collection's source.

pub mod backup;
mod copy;
pub mod export;
pub mod history;
mod labels;
pub mod layers;
mod name;
mod read;
mod record;
pub mod shops;
mod source;
mod table;
pub mod undo;
mod value;
pub mod write;

pub use labels::{LabelKinds, Labels};
pub use name::{Name, parse_alias};
pub use read::{Found, Owner, ReadError, RecordReport, Wanted, Waterfall};
pub use record::Record;
pub use shops::{Heartbeat, Heartbeats};
pub use source::{Answer, LOOP_MARK, OriginFailure, Reply, postgres};
pub use table::StoredRecord;
pub use value::large::LargeValues;
pub use value::view::{Content, View};
pub use value::{JSON, LARGEST_INLINE, Value, ValueError, encoded_twice, is_json, rounded_integers};
