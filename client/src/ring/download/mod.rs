//! Fetching blocks from the ring.

mod choice;
pub(crate) mod fetch;
mod range;
pub(crate) mod read_queue;
pub(crate) mod source;
