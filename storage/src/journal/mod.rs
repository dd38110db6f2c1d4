//! The journal: append-only segment files of checksummed entries, each the whole state of one row.

mod append;
mod entry;
mod scan;
mod segment;

pub(crate) use append::Appender;
pub(crate) use entry::{Body, Entry, Key, RowState};
#[cfg(any(test, fuzzing))]
pub(crate) use entry::{PREFIX_BYTES, seal};
pub(crate) use scan::{Found, Scanner};
pub(crate) use segment::{HEADER, Position, Segment, SegmentName, Segments};
