//! Every bound on what a peer may send, hold or wait for.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The encoded header of one message.
pub const MAX_HEADER_BYTES: usize = 2 * MIB;
/// The bodies of one message, together.
pub const MAX_BATCH_BYTES: usize = 8 * MIB;
/// The ids, rows, spans or bodies in one message.
pub const MAX_BATCH_ITEMS: usize = 1024;
/// The claims in all the rows of one message, which keeps its header within bounds.
pub const MAX_BATCH_CLAIMS: usize = 8 * KIB;
/// A whole catalog record.
pub const MAX_RECORD_BYTES: usize = 256 * KIB;
/// The members that a ring can shut out.
pub const MAX_REVOCATIONS: usize = 16 * KIB;
/// How many nodes hold an owner's records, where the ring has so many.
pub const RECORD_COPIES: usize = 7;

/// A whole request from a peer with no certificate.
pub const MAX_STRANGER_BYTES: usize = KIB;
/// A longer request is sent only once the node has set memory aside for it.
pub const MAX_INLINE_BYTES: usize = 32 * KIB;
/// Memory for requests that carry blocks from clients, for those that carry them from nodes,
/// and for replies: this much for each of the three.
pub const BULK_BUDGET_BYTES: usize = 32 * MIB;
/// Memory for each of the other kinds of request.
pub const SMALL_BUDGET_BYTES: usize = 8 * MIB;
/// What a request counts for at least, however short it is.
pub const MIN_CHARGE_BYTES: usize = 16 * KIB;

/// Requests under way on one connection.
pub const MAX_STREAMS: u32 = 128;
/// Unread bytes on one stream. With more, loss can leave more gaps than quinn tolerates.
pub const STREAM_WINDOW_BYTES: u32 = 2 * MIB as u32;
/// Unread bytes on a member's connection; more than all its inline requests can take up.
pub const CONNECTION_WINDOW_BYTES: u32 = 8 * MIB as u32;
/// Unread bytes on a connection that has shown no certificate.
pub const STRANGER_WINDOW_BYTES: u32 = 64 * KIB as u32;
/// Members' connections to one node.
pub const MAX_CONNECTIONS: usize = 1024;
/// Connections to one node that are in their handshake or have shown no certificate.
pub const MAX_STRANGERS: usize = 128;

/// A peer that sends nothing for this long, though it is probed, counts as unreachable.
pub const SILENCE: Duration = Duration::from_secs(3);
/// The time for a handshake, and the life of a connection with no certificate.
pub const STRANGER_LIFETIME: Duration = Duration::from_secs(10);
/// A message that makes no progress for this long is dropped by the node.
pub const STALL: Duration = Duration::from_secs(20);
/// A connection with no traffic for this long is closed.
pub const IDLE: Duration = Duration::from_secs(60);
/// The time for a whole request that moves no blocks.
pub const CONTROL_DEADLINE: Duration = Duration::from_secs(8);
/// The time for a whole request that one node answers from its disk.
pub const DISK_DEADLINE: Duration = Duration::from_secs(5 * 60);
/// The time for a whole request for which a node calls others.
pub const RELAY_DEADLINE: Duration = Duration::from_secs(15 * 60);
