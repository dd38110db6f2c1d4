//! Reading stored trees.

pub(crate) mod browse;
pub(crate) mod browser;
pub(crate) mod diff;
pub(crate) mod filter;
pub(crate) mod overlap;
pub(crate) mod search;
pub(crate) mod tops;
pub(crate) mod visit;
pub(crate) mod walk;
