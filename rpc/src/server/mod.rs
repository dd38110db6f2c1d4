//! The accepting end of a connection, and its bounds on memory.

pub(crate) mod budget;
pub(crate) mod connection_limiter;
pub(crate) mod exchange;
pub(crate) mod listener;
pub(crate) mod window;
