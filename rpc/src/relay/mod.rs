//! A node as a relay: the [`switchboard`] grants circuits over QUIC, and the socket passes their
//! packets on by the table in [`circuits`]. `docs/network.md` describes the whole.

pub(crate) mod circuits;
pub(crate) mod switchboard;
