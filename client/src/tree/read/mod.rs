//! Reading stored trees.

pub(crate) mod browse;
pub(crate) mod browser;
pub(crate) mod diff;
pub(crate) mod overlap;
pub(crate) mod visit;
pub(crate) mod walk;
