//! The calling end of a connection.
//!
//! The [`dialer`] pools connections. A new one comes from [`route`], which races the node's
//! addresses ([`connect`]) against its relays; [`punch`] then looks for a direct path.

pub(crate) mod connect;
pub(crate) mod dialer;
mod endpoints;
pub(crate) mod exchange;
mod pool;
mod punch;
pub(crate) mod route;
