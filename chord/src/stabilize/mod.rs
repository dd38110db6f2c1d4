//! Keeping the ring in order: the predecessor and successors of each position.

pub(crate) mod exchange;
pub(crate) mod merge;
pub(crate) mod notify;
pub(crate) mod position;
pub(crate) mod snapshot;
pub(crate) mod table;
