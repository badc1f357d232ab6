//! Records, a shop's config among them: memory, KV and D1, then the collection's source.

pub mod backup;
mod copy;
pub mod encoded_twice;
pub mod export;
mod heartbeat;
pub mod history;
mod labels;
mod large;
mod name;
pub mod postgres;
mod private;
mod read;
mod record;
pub mod shops;
mod source;
mod table;
mod value;
mod view;
pub mod write;

pub use heartbeat::{Heartbeat, Heartbeats};
pub use labels::{LabelKinds, Labels};
pub use large::LargeValues;
pub use name::{Name, parse_alias};
pub use read::{Found, Owner, ReadError, RecordReport, Wanted, Waterfall};
pub use record::Record;
pub use source::{Answer, Reply};
pub use source::{LOOP_MARK, OriginFailure};
pub use table::StoredRecord;
pub use value::{JSON, LARGEST_INLINE, Value, ValueError, is_json};
pub use view::{View, ip_rules};
