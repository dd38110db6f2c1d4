//! Bounds on everything that a peer can make this crate store, send or compute.

/// Addresses in one member record.
pub const MAX_ADDRESSES: usize = 8;
/// One encoded address: a port and the longest DNS name.
pub const MAX_ADDRESS_BYTES: usize = 2 + 253;
/// The name of a zone.
pub const MAX_ZONE_BYTES: usize = 64;
/// The key and signature in a member record.
pub const MAX_PROOF_BYTES: usize = 1024;
/// Positions of one node.
pub const MAX_POSITIONS: usize = 128;
/// Slots are numbered below this, so a node cannot stand wherever it likes.
pub const SLOT_RANGE: u16 = 4096;
