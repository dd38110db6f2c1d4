//! The other nodes, as this one calls them.

pub(crate) mod fetch;
mod preference;
