//! An entry as KV and the Cache API hold it:
//! `WEIR`, a version byte, an XXH64 of the rest, the head's length, the head as JSON, the body.
//! The reserve holds the same, packed: its length, and then an LZ4 block.

use bytes::{Buf, Bytes};
use xxhash_rust::xxh64::{Xxh64, xxh64};

use super::{Entry, Head};
use crate::json;

const MAGIC: &[u8] = b"WEIR\x01";

pub fn seal(entry: &Entry) -> Bytes {
    let head = json::to_string(&entry.head);
    let parts: [&[u8]; 3] = [&(head.len() as u32).to_le_bytes(), head.as_bytes(), &entry.body];
    let mut checksum = Xxh64::new(0);
    for part in parts {
        checksum.update(part);
    }
    let [length, head, body] = parts;
    [MAGIC, &checksum.digest().to_le_bytes(), length, head, body].concat().into()
}

/// `None` for anything but an intact envelope of a known version.
pub fn open(envelope: &Bytes) -> Option<Entry> {
    let mut rest = envelope.strip_prefix(MAGIC)?;
    if rest.try_get_u64_le().ok()? != xxh64(rest, 0) {
        return None;
    }
    let length = rest.try_get_u32_le().ok()?;
    let (head, body) = rest.split_at_checked(length as usize)?;
    let head: Head = serde_json::from_str(std::str::from_utf8(head).ok()?).ok()?;
    Some(Entry::new(head, envelope.slice_ref(body)))
}

/// LZ4 and not deflate, which would take a large page past the free plan's CPU time.
pub fn pack(entry: &Entry) -> Bytes {
    lz4_flex::block::compress_prepend_size(&seal(entry)).into()
}

/// The envelope. `None` if it is broken, or says that it is longer than `largest`.
pub fn unpack(mut packed: &[u8], largest: usize) -> Option<Bytes> {
    let length = usize::try_from(packed.try_get_u32_le().ok()?).ok().filter(|length| *length <= largest)?;
    lz4_flex::block::decompress(packed, length).ok().map(Bytes::from)
}
