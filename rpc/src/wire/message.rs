//! The requests that a node answers, and its answers.
//!
//! The order of variants and fields is the wire format. Every request may be repeated safely.

use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Admission, Applicant, MemberId, Revocation, TicketSecret};
use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_storage::{
    BlockId, Claim, Fingerprint, IdPrefix, Keyspace, MAX_BLOCK_BYTES, Row, Span, Usage,
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::protocol::Protocol;
use crate::limits::{
    CONTROL_DEADLINE, DISK_DEADLINE, MAX_BATCH_BYTES, MAX_BATCH_CLAIMS, MAX_BATCH_ITEMS,
    MAX_CANDIDATES, MAX_HEADER_BYTES, MAX_LIST_REPLY_BYTES, MAX_LOSSES, MAX_PREFIXES,
    MAX_REVOCATIONS, NESTED_CALL_DEADLINE, SPEED_TEST_BYTES,
};
use crate::{Loss, NodeHealth, OpenerToken, PathRequest, PathResponse, Refusal, RingSettings};

/// The header of a request. Block bodies travel after it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Presents a ticket: all that a peer with no certificate may do. Gets `Enrolled`.
    Enrol {
        /// The ticket's secret.
        secret: TicketSecret,
        /// The keys to certify.
        applicant: Applicant,
    },
    /// The Chord protocol; clients may send only its lookups. Gets `Ring`.
    Ring(dhtfs_chord::Request),
    /// Asks for every member that the node knows, itself and down ones too. Gets `Members`.
    Members,
    /// Asks how the node is doing. Gets `Report`.
    Report,
    /// Asks a coordinator, normally the blocks' successor, to claim them durably on their holders,
    /// and to make up the copies of those that the ring has. Gets `Placed`.
    Claim {
        /// A live claim.
        claim: Claim,
        /// The blocks.
        ids: Vec<BlockId>,
    },
    /// Asks a coordinator to store the bodies, one per id, on their holders. Gets `Placed`.
    Put {
        /// The keyspace to write to.
        shelf: Keyspace,
        /// A live claim for blocks, none for records.
        claim: Option<Claim>,
        /// The id of each body.
        ids: Vec<BlockId>,
    },
    /// Asks one node for bodies. Gets `Fetched`.
    Get {
        /// The keyspace to read.
        shelf: Keyspace,
        /// The blocks.
        ids: Vec<BlockId>,
        /// The most that the reply may carry; the node sets this much memory aside.
        max_bytes: u32,
    },
    /// Asks one node which of these it has, trash included. Gets `Have`.
    Have {
        /// The keyspace to read.
        shelf: Keyspace,
        /// The blocks.
        ids: Vec<BlockId>,
        /// Whether to read and hash each first. This is how a bad copy is reported.
        verify: bool,
    },
    /// Asks one node for the first page of its rows in a span. Gets `Rows`.
    Rows {
        /// The keyspace to read.
        shelf: Keyspace,
        /// The ids to list.
        span: Span,
        /// Lists only rows that have a claim or release of this owner, and only those claims.
        owner: Option<[u8; 32]>,
    },
    /// Asks one node for a fingerprint of each span. Gets `Fingerprints`.
    Fingerprints {
        /// The keyspace to read.
        shelf: Keyspace,
        /// The spans.
        spans: Vec<Span>,
    },
    /// Hands one node signed releases. It applies those it has rows for. Gets `Done`.
    Release(Vec<(BlockId, Claim)>),
    /// From a coordinator to a holder: `Claim` or `Put` on that node alone. Gets `Verdicts`.
    Hold {
        /// The member that asked the coordinator, and whose quota is charged.
        member: MemberId,
        /// The keyspace to write to.
        shelf: Keyspace,
        /// A live claim for blocks, none for records.
        claim: Option<Claim>,
        /// The blocks, with a body each or with none.
        ids: Vec<BlockId>,
    },
    /// From a node in repair: merge these rows, and fetch from me the bodies that you lack.
    /// Gets `Offered`.
    Offer {
        /// The sender's own record, so that it can be reached.
        from: Box<Member>,
        /// The keyspace to write to.
        shelf: Keyspace,
        /// The sender's rows.
        rows: Vec<Row>,
        /// Whether the sender will drop its copies on the strength of the answer.
        handover: bool,
        /// Who has used the owners of these rows, as far as the sender knows.
        uses: Vec<Use>,
    },
    /// From a node's home: declares another node gone for good. Gets `Done`.
    Retire(NodeId),
    /// From the node's own home: hand over all blocks and stop. Gets `Leaving`; ask again.
    Leave,
    /// Hands one node revocations, which it saves and passes on. Gets `Revocations`: all it has.
    Revocations(Vec<Revocation>),
    /// From a node: see whether I can be reached where this record says. Gets `Reached`.
    DialBack(Box<Member>),
    /// Has the node probe its disk and say whether it can keep data. Gets `Health`.
    /// This request and those below it need `dhtfs/2`.
    Health,
    /// From a node or its home: losses to save and pass on. Gets `Losses`: all that it has.
    Losses(Vec<Loss>),
    /// `Leave`, even if the other nodes cannot take everything.
    ForceLeave,
    /// From a node that is leaving: fetch these pruned blocks from me into your trash.
    /// Gets `Verdicts`, in which `Missing` means "ask again".
    OfferTrash {
        /// The sender's own record, so that it can be reached.
        from: Box<Member>,
        /// Rows that have a body and only releases.
        rows: Vec<Row>,
    },
    /// Relaying and hole punching. Gets `Path`.
    Path(PathRequest),
    /// From the node's own home: keep sending openers to a joiner that cannot reach you. Gets `Done`.
    Knock {
        /// Where the joiner listens.
        addresses: Vec<Address>,
        /// What it expects.
        token: OpenerToken,
    },
    /// From the node's own home: the addresses at which you can be reached just now, for a ticket.
    /// Gets `Addresses`.
    Addresses,
    /// Hands a node the ring's settings, which it saves and passes on if they are newer. Gets
    /// `Settings`: those that it goes by.
    Settings(Option<RingSettings>),
    /// Asks one node to store blocks, one body per id, and pass none on. Gets `Verdicts`.
    Keep {
        /// A live claim.
        claim: Claim,
        /// The id of each body.
        ids: Vec<BlockId>,
    },
    /// `Put` of blocks that some holders have been sent already. Gets `Placed`.
    PutRest {
        /// A live claim.
        claim: Claim,
        /// The id of each body.
        ids: Vec<BlockId>,
        /// The holders that get a body only if they turn out to lack it.
        served: Vec<NodeId>,
    },
    /// Asks for a body of zeros, by which the caller times the node's uplink. Gets `Done`.
    SpeedTest,
    /// Asks one node which of some blocks it holds with a live claim of one device, and changes
    /// nothing. Gets `Claimed`.
    Claimed {
        /// The owner's public key.
        owner: [u8; 32],
        /// The device's public key.
        device: [u8; 32],
        /// The start of each block's id, in order of id.
        prefixes: Vec<IdPrefix>,
    },
    /// Asks one node for a part of a block. Gets `Fetched`, with one entry.
    GetRange {
        /// The block.
        id: BlockId,
        /// Where the part starts.
        offset: u32,
        /// Its length.
        bytes: u32,
    },
}

impl Request {
    /// Whether its lists are within the limits of a batch.
    pub fn is_within_limits(&self) -> bool {
        let items = match self {
            Self::Claim { ids, .. }
            | Self::Put { ids, .. }
            | Self::Get { ids, .. }
            | Self::Have { ids, .. }
            | Self::Hold { ids, .. }
            | Self::Keep { ids, .. } => ids.len(),
            Self::PutRest { ids, served, .. } => ids.len().max(served.len()),
            Self::Path(request) => return request.is_within_limits(),
            Self::Knock { addresses, .. } => return addresses.len() <= MAX_CANDIDATES,
            Self::Claimed { prefixes, .. } => {
                return prefixes.len() <= MAX_PREFIXES && prefixes.is_sorted();
            }
            Self::GetRange { bytes, .. } => return *bytes as usize <= MAX_BLOCK_BYTES,
            Self::Fingerprints { spans, .. } => spans.len(),
            Self::Release(releases) => releases.len(),
            Self::Offer { from, rows, .. } | Self::OfferTrash { from, rows }
                if !is_offer_within_limits(from, rows) =>
            {
                return false;
            }
            Self::Offer { uses, .. } => uses.len(),
            Self::Losses(losses) => {
                return losses.len() <= MAX_LOSSES && losses.iter().all(Loss::is_within_limits);
            }
            Self::Revocations(revocations) => return revocations.len() <= MAX_REVOCATIONS,
            Self::DialBack(member) => return member.is_well_formed(),
            _ => 0,
        };
        items <= MAX_BATCH_ITEMS
    }

    /// The first version of the protocol that has this request.
    pub(crate) fn protocol(&self) -> Protocol {
        match self {
            Self::Health
            | Self::Losses(_)
            | Self::ForceLeave
            | Self::OfferTrash { .. }
            | Self::Path(_)
            | Self::Knock { .. }
            | Self::Addresses
            | Self::Settings(_)
            | Self::Keep { .. }
            | Self::PutRest { .. }
            | Self::SpeedTest
            | Self::Claimed { .. }
            | Self::GetRange { .. } => Protocol::V2,
            _ => Protocol::V1,
        }
    }

    /// Whether only a node sends this, and never a command on its home.
    pub(crate) fn is_from_listening_port(&self) -> bool {
        match self {
            Self::Ring(request) => !request.is_lookup(),
            Self::Path(request) => matches!(request, PathRequest::Observe | PathRequest::Attach(_)),
            _ => false,
        }
    }

    /// Whether it, or its answer, carries blocks in bulk.
    pub(crate) fn moves_blocks(&self) -> bool {
        match self {
            Self::Put { shelf, .. } | Self::Get { shelf, .. } | Self::Hold { shelf, .. } => {
                *shelf == Keyspace::Blocks
            }
            _ => matches!(
                self,
                Self::PutRest { .. } | Self::SpeedTest | Self::GetRange { .. }
            ),
        }
    }

    pub(crate) fn class(&self) -> RequestClass {
        match self {
            Self::Claim { .. } | Self::Put { .. } | Self::PutRest { .. } => RequestClass::Place,
            Self::Hold { .. } | Self::Keep { .. } | Self::Release(_) => RequestClass::Write,
            Self::Get { .. }
            | Self::Have { .. }
            | Self::Rows { .. }
            | Self::Fingerprints { .. }
            | Self::SpeedTest
            | Self::Claimed { .. }
            | Self::GetRange { .. } => RequestClass::Read,
            Self::Offer { .. } | Self::OfferTrash { .. } => RequestClass::Repair,
            _ => RequestClass::Control,
        }
    }

    /// The memory to set aside for an answer that may take much more than its request.
    pub(crate) fn reply_bytes(&self) -> Option<usize> {
        match self {
            Self::Get { max_bytes, .. } => Some(MAX_BATCH_BYTES.min(*max_bytes as usize)),
            // The rows as they are read, and then encoded.
            Self::Rows { .. } => Some(2 * MAX_HEADER_BYTES),
            // The block being hashed. It also keeps one member from taking every disk thread.
            Self::Have { verify: true, .. } => Some(MAX_BLOCK_BYTES),
            Self::SpeedTest => Some(SPEED_TEST_BYTES),
            // The whole block is read, to check it.
            Self::GetRange { .. } => Some(MAX_BLOCK_BYTES),
            Self::Claimed { prefixes, .. } => {
                Some(prefixes.len() * size_of::<Option<(BlockId, u64)>>())
            }
            _ => None,
        }
    }

    /// The longest reply that the caller will take in.
    pub(crate) fn longest_reply(&self) -> usize {
        match self {
            Self::Get { max_bytes, .. }
            | Self::GetRange {
                bytes: max_bytes, ..
            } => MAX_LIST_REPLY_BYTES.saturating_add(*max_bytes as usize),
            Self::Claim { .. }
            | Self::Put { .. }
            | Self::Hold { .. }
            | Self::Have { .. }
            | Self::Fingerprints { .. }
            | Self::Keep { .. }
            | Self::PutRest { .. }
            | Self::Claimed { .. }
            | Self::Release(_) => MAX_LIST_REPLY_BYTES,
            _ => MAX_HEADER_BYTES,
        }
    }
}

fn is_offer_within_limits(from: &Member, rows: &[Row]) -> bool {
    let claims: usize = rows.iter().map(|row| row.claims.len()).sum();
    rows.len() <= MAX_BATCH_ITEMS && claims <= MAX_BATCH_CLAIMS && from.is_well_formed()
}

/// The fact that a member has stored or released something in the name of an owner. It decides
/// whose quota the owner's blocks count against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Use {
    /// The member.
    pub member: MemberId,
    /// The owner's public key.
    pub owner: [u8; 32],
}

/// A class of requests with its own memory pool. `Place` and `Repair` wait only on other classes, and
/// `Read` and `Write` on none, or two busy nodes could deadlock. A `Control` request that calls
/// another, as `Retire` does, is bounded by the short deadline of that class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestClass {
    Control,
    Read,
    Write,
    Place,
    Repair,
}

impl RequestClass {
    pub(crate) const ALL: [Self; 5] = [
        Self::Control,
        Self::Read,
        Self::Write,
        Self::Place,
        Self::Repair,
    ];

    pub(crate) fn deadline(self) -> Duration {
        match self {
            Self::Control => CONTROL_DEADLINE,
            Self::Read | Self::Write => DISK_DEADLINE,
            Self::Place | Self::Repair => NESTED_CALL_DEADLINE,
        }
    }
}

/// A response with the bodies that travel after it.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The header.
    pub response: Response,
    /// One for each [`Fetched::Body`], in order. Nobody has verified them yet.
    pub bodies: Vec<Bytes>,
}

impl From<Response> for Reply {
    fn from(response: Response) -> Self {
        Self {
            response,
            bodies: Vec::new(),
        }
    }
}

/// The header of a reply. A list has one entry for each in the request, in order.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    /// The request was not carried out. Callers see this as [`crate::CallError::Refused`].
    Refused(Refusal),
    /// The request was carried out, durably.
    Done,
    /// The ticket was good.
    Enrolled {
        /// The certificates and the ring's settings.
        admission: Admission,
        /// The nodes to start from.
        members: Vec<Member>,
    },
    /// The Chord protocol.
    Ring(dhtfs_chord::Response),
    /// The members that have not left or been retired.
    Members(Vec<Member>),
    /// How the node is doing.
    Report(Box<Report>),
    /// What became of each block.
    Placed {
        /// The outcomes.
        blocks: Vec<Placed>,
        /// Whether a node was passed over for want of room.
        full: bool,
        /// Whether one was passed over because the sender has used up its quota there.
        over_quota: bool,
        /// Whether the node is not the successor of them all, so the sender's arcs are stale.
        misrouted: bool,
    },
    /// What the node found for each id.
    Fetched(Vec<Fetched>),
    /// The length of each block that the node has.
    Have(Vec<Option<u32>>),
    /// Rows in order of id, trash and rows with no body included. A page may be empty.
    Rows {
        /// The page.
        rows: Vec<Row>,
        /// The part of the span that is still to be asked for.
        rest: Option<Span>,
    },
    /// The fingerprint of each span.
    Fingerprints {
        /// The fingerprints.
        prints: Vec<Fingerprint>,
        /// Whether the node is refusing new blocks for want of room.
        full: bool,
    },
    /// What the node did with each block.
    Verdicts(Vec<Verdict>),
    /// What the node did with each row.
    Offered(Vec<Offered>),
    /// The node is handing over.
    Leaving {
        /// The blocks and records that it still holds; at 0 it stops.
        remaining: u64,
    },
    /// Every revocation that the node knows.
    Revocations(Vec<Revocation>),
    /// Whether a new connection to the sender succeeded.
    Reached(bool),
    /// Whether the node can keep data.
    Health(Box<NodeHealth>),
    /// Every loss that the node knows of.
    Losses(Vec<Loss>),
    /// The answer about a path.
    Path(PathResponse),
    /// The addresses of its record, less the relays that do not answer.
    Addresses(Vec<Address>),
    /// The newest settings that the node knows, if they were ever changed.
    Settings(Option<RingSettings>),
    /// Which of the blocks the node holds for the device.
    Claimed {
        /// The number of each one's claim, or 0 if the node has no good body or no live claim.
        numbers: Vec<u64>,
        /// The [`digest_of_ids`] of those that it holds, which shows them to be the ones meant.
        digest: [u8; 32],
        /// Whether the node is refusing new blocks for want of room.
        full: bool,
    },
}

/// The SHA-256 of `ids`, one after another.
pub fn digest_of_ids(ids: impl IntoIterator<Item = BlockId>) -> [u8; 32] {
    let mut hash: Sha256 = Sha256::new();
    ids.into_iter().for_each(|id| hash.update(id.as_bytes()));
    hash.finalize().into()
}

/// What became of one block of a `Claim` or `Put`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Placed {
    /// The body and the claim are fsynced on this many distinct nodes. It is below the ring's
    /// setting, and may be 0, if too few nodes could take them.
    Copies(u8),
    /// No node that was asked could supply the body: put it.
    Missing,
    /// The owner has released this claim, so the upload must not go on under it.
    Released,
    /// Some holders still lack it: ask again.
    Later,
}

/// What a node found for one id of a `Get`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fetched {
    /// The next body of the reply.
    Body,
    /// It has no such block.
    Absent,
    /// Its copy is bad.
    Damaged,
    /// It has the block, of this length, but that did not fit `max_bytes`: ask again.
    Later(u32),
}

/// What one node did with one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It has the body and the claims, fsynced.
    Held,
    /// It has no body.
    Missing,
    /// It has no room.
    Full,
    /// It has a release that outranks the claim.
    Released,
    /// It is leaving, or handing the block over, and so vouches for nothing.
    Leaving,
    /// The member has used up its quota there.
    OverQuota,
}

/// What a node did with one offered row.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offered {
    /// Whether it holds the block now.
    pub verdict: Verdict,
    /// Its releases that outrank claims in the row.
    pub releases: Vec<Claim>,
}

/// How one node is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// Its own record.
    pub member: Member,
    /// What it takes its neighbours to be.
    pub snapshot: dhtfs_chord::Snapshot,
    /// What it holds.
    pub usage: Usage,
    /// What repair has done since it started.
    pub repair: RepairProgress,
}

/// What repair has done since a node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RepairProgress {
    /// Whole passes over its blocks.
    pub passes: u64,
    /// Bodies fetched from other nodes.
    pub fetched_blocks: u64,
    /// The total length of those.
    pub fetched_bytes: u64,
    /// Copies dropped after their holders confirmed them.
    pub handed_over: u64,
}
