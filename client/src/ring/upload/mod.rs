//! Sending blocks to the ring.
//!
//! [`sink`] queues an upload's blocks, [`coordinator`] picks one node for each, and [`place`] asks
//! that node to claim the block and sends the body if the ring lacks it. The coordinator makes the
//! copies (`node/src/write/placement.rs`) and answers with their number. On the client, a block is
//! durable once that number reaches the upload's `min_copies`; repair adds the rest. Where a
//! body has to leave the house, [`one_trip`] picks the coordinator for it anew. [`proof`] shows that
//! inherited blocks are still there, in place of claiming them.

pub(crate) mod batch;
pub(crate) mod coordinator;
pub(crate) mod diagnosis;
mod one_trip;
pub(crate) mod place;
pub(crate) mod proof;
pub(crate) mod sink;
mod uplinks;
