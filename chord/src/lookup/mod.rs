//! Finding the nodes that follow a key.

pub(crate) mod cache;
pub(crate) mod fingers;
pub(crate) mod iterative;
pub(crate) mod recursive;
pub(crate) mod router;
