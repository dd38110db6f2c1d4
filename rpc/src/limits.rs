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
/// The prefixes of ids in one request, which then needs no send permit.
pub const MAX_PREFIXES: usize = 4 * KIB;
/// The claims in all the rows of one message, which keeps its header within bounds.
pub const MAX_BATCH_CLAIMS: usize = 8 * KIB;
/// A whole catalog record.
pub const MAX_RECORD_BYTES: usize = 256 * KIB;
/// The members that a ring can shut out.
pub(crate) const MAX_REVOCATIONS: usize = 16 * KIB;
/// The losses that a ring remembers, closed ones too.
pub const MAX_LOSSES: usize = 2 * KIB;
/// The least that [`record_copies`] gives.
pub const RECORD_COPIES: usize = 7;
/// The owners in whose names one member may store or release on a node. Each published label
/// counts as one.
pub const MAX_OWNERS_PER_MEMBER: usize = KIB;
/// The pairs of a member and an owner that a node remembers.
pub const MAX_USES: usize = 32 * KIB;
/// A reply that has only a short entry for each id or span, apart from any bodies.
pub(crate) const MAX_LIST_REPLY_BYTES: usize = 64 * KIB;

/// A whole request from a peer with no certificate.
pub(crate) const MAX_STRANGER_BYTES: usize = KIB;
/// A longer request is sent only once the node has set memory aside for it.
pub const MAX_UNANNOUNCED_BYTES: usize = 32 * KIB;
/// Memory for requests that carry blocks from clients, for those that carry them from nodes,
/// for replies, and for requests that wait for memory: this much for each of the four.
pub(crate) const BULK_BUDGET_BYTES: usize = 32 * MIB;
/// Memory for each of the other kinds of request.
pub(crate) const SMALL_BUDGET_BYTES: usize = 8 * MIB;
/// What a request counts for at least, however short it is.
pub(crate) const MIN_CHARGE_BYTES: usize = 16 * KIB;
/// What a request counts for while it waits, beside the bytes that it has sent.
pub(crate) const WAITING_CHARGE_BYTES: usize = 8 * KIB;
/// While it is carried out, a write counts for this many times the length of its header more.
pub(crate) const WRITE_CHARGE_FACTOR: usize = 32;
/// The most that [`WRITE_CHARGE_FACTOR`] adds.
pub(crate) const MAX_WRITE_CHARGE_BYTES: usize = 2 * MIB;

/// Requests under way on one connection.
pub const MAX_STREAMS: u32 = 128;
/// Unread bytes on one stream. With more, loss can leave more gaps than quinn tolerates.
pub(crate) const STREAM_WINDOW_BYTES: u32 = 2 * MIB as u32;
/// Unread bytes on a connection to a node, beside the requests that have a send permit.
pub(crate) const REQUEST_WINDOW_BYTES: u32 = 64 * KIB as u32;
/// Unread bytes of the replies on a connection, and unacknowledged bytes in either direction.
pub(crate) const REPLY_WINDOW_BYTES: u32 = 8 * MIB as u32;
/// Connections to one node, once their handshakes are over.
pub const MAX_CONNECTIONS: usize = 512;
/// Those of one member, or of all peers with no certificate.
pub const MAX_CONNECTIONS_PER_MEMBER: usize = 128;
/// Connections to one node that are in their handshake.
pub(crate) const MAX_HANDSHAKES: usize = 128;

/// The circuits that a node relays at once.
pub(crate) const MAX_CIRCUITS: usize = 4 * KIB;
/// Those of one member, or of all peers with no certificate.
pub(crate) const MAX_CIRCUITS_PER_MEMBER: usize = 256;
/// What a circuit carries for a peer with no certificate, which only has to enrol.
pub(crate) const MAX_STRANGER_CIRCUIT_BYTES: u64 = MAX_HEADER_BYTES as u64;
/// The addresses that one side of a hole punch, or a reply to a ticket, may name.
pub const MAX_CANDIDATES: usize = 8;
/// The members whose use of a node its health lists.
pub const MAX_ACCOUNTS_LISTED: usize = KIB;
/// What a node sends to have its uplink measured.
pub const SPEED_TEST_BYTES: usize = 96 * KIB;

/// A circuit that carries nothing for this long is closed.
pub(crate) const CIRCUIT_IDLE: Duration = Duration::from_secs(90);
/// The interval of the probes that keep routers from forgetting a flow, as they do after 30 s.
pub(crate) const KEEPALIVE: Duration = Duration::from_secs(8);
/// A peer that sends nothing for this long, though it is probed, counts as unreachable.
pub const SILENCE: Duration = Duration::from_secs(3);
/// The time for a handshake, and the life of a connection with no certificate.
pub(crate) const STRANGER_LIFETIME: Duration = Duration::from_secs(10);
/// While a node waits on a peer to send or take a message, their connection must carry
/// [`STALL_BYTES`] in each such time.
pub(crate) const STALL: Duration = Duration::from_secs(5);
/// See [`STALL`].
pub(crate) const STALL_BYTES: u64 = 4 * KIB as u64;
/// A connection with no traffic for this long is closed.
pub const IDLE: Duration = Duration::from_secs(60);
/// The time for a whole request that moves no blocks.
pub(crate) const CONTROL_DEADLINE: Duration = Duration::from_secs(8);
/// The time for a whole request that one node answers from its disk.
pub(crate) const DISK_DEADLINE: Duration = Duration::from_secs(5 * 60);
/// The time for a whole request for which a node calls others.
pub(crate) const NESTED_CALL_DEADLINE: Duration = Duration::from_secs(15 * 60);

/// How many nodes hold an owner's records in a ring that keeps `copies` of each block, where it
/// has so many nodes.
pub const fn record_copies(copies: usize) -> usize {
    if copies > RECORD_COPIES {
        copies
    } else {
        RECORD_COPIES
    }
}
