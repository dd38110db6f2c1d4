//! The write path.

pub(crate) mod hold;
pub(crate) mod local;
pub(crate) mod placement;
