//! The store's named bounds.

use std::time::Duration;

/// The largest body a store accepts: the largest chunk, with room for sealing and padding.
pub const MAX_BLOCK_BYTES: usize = (4 << 20) + (256 << 10);

/// The most claims, released ones included, that one row holds.
pub const MAX_CLAIMS: usize = 256;

/// With this many accounts, a store takes nothing for another owner.
pub const MAX_ACCOUNTS: usize = 32 << 10;

/// The largest body that is also kept in its row.
pub(crate) const MAX_ROW_BODY_BYTES: usize = 2 << 10;

/// The size at which a segment is closed, where there is plenty of room.
pub(crate) const MAX_SEGMENT_BYTES: u64 = 16 << 20;

/// The size at which a segment is closed, however little room there is.
pub(crate) const MIN_SEGMENT_BYTES: u64 = 16 << 10;

/// The encoded size of the changed rows that may wait in memory for a checkpoint.
pub(crate) const MAX_UNFLUSHED_BYTES: u64 = 2 << 20;

/// How much journal may follow the checkpoint, and so be replayed after a crash.
pub(crate) const MAX_TAIL_BYTES: u64 = 256 << 20;

/// How much of the segments that changed behind the store's back is scrubbed before it opens.
pub(crate) const OPENING_SCRUB_BYTES: u64 = 256 << 20;

/// The most body bytes that upkeep holds in memory between two fsyncs.
pub(crate) const MAX_MOVED_BYTES: u64 = 4 << 20;

/// The most rows that upkeep changes between two fsyncs.
pub(crate) const MAX_MOVED_ROWS: usize = 4096;

/// How long the trash is kept after damage that may have cost a claim. It gives repair, or the
/// owner's next nightly upload, the time to bring that claim back.
pub(crate) const TRASH_HOLD: Duration = Duration::from_secs(25 * 60 * 60);

/// How long to wait for a lock that a closing store may still hold.
pub(crate) const LOCK_TIMEOUT: Duration = Duration::from_secs(2);

/// The most that the table's file grows by at once.
pub(crate) const TABLE_UNIT_BYTES: u64 = 256 << 10;
