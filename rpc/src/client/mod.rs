//! The calling end of a connection.

pub(crate) mod connect;
pub(crate) mod dialer;
