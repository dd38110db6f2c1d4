//! Fetching blocks from the ring.

pub(crate) mod fetch;
pub(crate) mod read_queue;
pub(crate) mod source;
