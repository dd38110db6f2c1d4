//! The store's named bounds.

/// The largest body a store accepts: the largest chunk, with room for sealing and padding.
pub const MAX_BLOCK_BYTES: usize = (4 << 20) + (256 << 10);

/// The most claims, released ones included, that one row holds.
pub const MAX_CLAIMS: usize = 256;
