//! Bounds on everything that a peer can make this crate store, send or compute.

/// Addresses in one member record.
pub const MAX_ADDRESSES: usize = 8;
/// One encoded address: a port and the longest DNS name.
pub(crate) const MAX_ADDRESS_BYTES: usize = 2 + 253;
/// The name of a zone.
pub const MAX_ZONE_BYTES: usize = 64;
/// The key and signature in a member record.
pub(crate) const MAX_PROOF_BYTES: usize = 1024;
/// Positions of one node.
pub(crate) const MAX_POSITIONS: usize = 128;
/// Slots are numbered below this, so a node cannot stand wherever it likes.
pub(crate) const SLOT_RANGE: u16 = 4096;
/// Nodes in one successor list, route or referral, those kept for their zone included.
pub(crate) const MAX_LIST: usize = 80;
/// Positions asked about in one exchange; the rest follow in the next.
pub(crate) const MAX_ASKS: usize = 16;
/// Members that one node or client keeps, however high its setting.
pub const MAX_MEMBERS: usize = 4096;
/// Member records in one answer to gossip.
pub(crate) const MAX_LISTINGS: usize = 64;
/// Nodes that one lookup may ask or pass through.
pub(crate) const MAX_HOPS: u32 = 128;
/// Nodes that one lookup turns to at once, after earlier ones stayed silent.
pub(crate) const MAX_HEDGES: usize = 16;
/// Recursive lookups that a node is passing on for others at one time.
pub(crate) const MAX_FORWARDS: usize = 256;
/// Arcs in one cache.
pub(crate) const MAX_CACHED_ARCS: usize = 16_384;
