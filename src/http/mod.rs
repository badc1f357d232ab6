//! HTTP messages as plain values, the same on workerd and in native tests.

mod address;
mod body;
mod headers;
mod message;
mod ranges;

pub use address::{ClientAddress, is_pseudo};
pub use body::{Body, ByteStream, ReadFailure};
pub use headers::{Headers, split_list};
pub use message::{Request, Response};
pub use ranges::{Ranges, parse_range};

/// The header that lists the origins to which Weir has already sent a request.
pub const LOOP_HEADER: &str = "weir-loop";
