//! Sending blocks to the ring.

pub(crate) mod batch;
pub(crate) mod coordinator;
pub(crate) mod diagnosis;
pub(crate) mod place;
pub(crate) mod sink;
