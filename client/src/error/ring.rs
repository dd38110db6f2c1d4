//! How the ring can fail a client.

use dhtfs_chord::{Id, NodeId};
use dhtfs_rpc::{CallError, DiskFault, FaultKind, Refusal};
use dhtfs_storage::{BlockId, MAX_CLAIMS};

use super::kind::ErrorKind;

/// A failure of the ring or of one of its nodes.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its description")]
pub enum RingError {
    #[error("this home knows no node of its ring; run `dhtfs join` with a new ticket")]
    NoSeeds,
    #[error("cannot reach the ring at {tried}: {cause}{}", advice(cause))]
    Unreachable { tried: String, cause: CallError },
    #[error("cannot use node {node:.8}: {cause}; see `dhtfs status`")]
    Node { node: NodeId, cause: CallError },
    #[error("cannot find the successor of {key}: {cause}; see `dhtfs status`")]
    Lookup { key: Id, cause: String },
    #[error("only {stored} of the {needed} required copies could be stored: {shortage}")]
    TooFewCopies {
        stored: usize,
        needed: usize,
        shortage: Shortage,
    },
    #[error("no node could store the data (node {node:.8}: {cause}); see `dhtfs status`")]
    NotPlaced { node: NodeId, cause: CallError },
    #[error("this upload's claim on block {id} was released by a prune; upload again")]
    Released { id: BlockId },
    #[error("node {node:.8} has a damaged copy of block {id}; it was skipped and the node knows")]
    BadCopy { id: BlockId, node: NodeId },
    #[error("node {node:.8} is passed over, because {fault}")]
    DiskFault { node: NodeId, fault: DiskFault },
    #[error(
        "too many devices have claimed a block of this upload, so it is stored anew under another link"
    )]
    StoredAnew,
    #[error(
        "no member's id starts with {prefix:?}, and no node has that name; `dhtfs status` lists them"
    )]
    NoSuchNode { prefix: String },
    #[error(
        "{prefix:?} is too short to name one node, or several have that name; give more digits of the id"
    )]
    AmbiguousNode { prefix: String },
}

fn advice(cause: &CallError) -> &'static str {
    match cause {
        CallError::Refused(_) | CallError::Version => "",
        _ => "; check the network and that a node runs",
    }
}

impl RingError {
    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Unreachable { cause, .. }
            | Self::Node { cause, .. }
            | Self::NotPlaced { cause, .. }
                if *cause == CallError::Refused(Refusal::NotAllowed) =>
            {
                ErrorKind::NotAllowed
            }
            Self::NoSeeds
            | Self::Unreachable { .. }
            | Self::Node { .. }
            | Self::Lookup { .. }
            | Self::DiskFault { .. }
            | Self::BadCopy { .. } => ErrorKind::Unavailable,
            Self::TooFewCopies { .. } | Self::NotPlaced { .. } => ErrorKind::TooFewCopies,
            Self::Released { .. } | Self::StoredAnew => ErrorKind::Other,
            Self::NoSuchNode { .. } => ErrorKind::NotFound,
            Self::AmbiguousNode { .. } => ErrorKind::Usage,
        }
    }
}

/// Why a block got fewer copies than were wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Shortage {
    /// Nodes that should have had a copy did not answer.
    #[error("nodes are down; see `dhtfs status`")]
    Down,
    /// Nodes had no room.
    #[error(
        "nodes are full; add a node, give them more disk space or --capacity, or run `dhtfs rm` and `dhtfs prune`, which free space once their --trash-for has passed"
    )]
    Full,
    /// This home has used up its quota on nodes.
    #[error(
        "this home has used up its quota on some nodes; have their --quota raised, or run `dhtfs rm` and `dhtfs prune`, which free space once their --trash-for has passed"
    )]
    Quota,
    /// Each of this many members has a copy.
    #[error("the ring has {0} node{s}; add more with `dhtfs invite`", s = if *.0 == 1 { "" } else { "s" })]
    FewNodes(usize),
    /// The ring is set to keep this many.
    #[error("the ring is set to keep {0}; lower --min-copies")]
    Setting(usize),
    /// Nodes answer, but their disks do not work.
    #[error("{}; see `dhtfs status`", describe_disks(*node, *fault, *others))]
    Disk {
        /// One of those nodes.
        node: NodeId,
        /// What is wrong with its disk.
        fault: FaultKind,
        /// How many more there are.
        others: usize,
    },
    /// A block has no place for the claim of one more device.
    #[error(
        "{MAX_CLAIMS} other devices have claimed one of its blocks, which is the most that a node records; upload it from a file or directory, which stores it anew"
    )]
    Crowded,
}

fn describe_disks(node: NodeId, fault: FaultKind, others: usize) -> String {
    let fault = match fault {
        FaultKind::Stalled => "does not answer",
        FaultKind::ReadOnly => "is read-only",
        FaultKind::Io => "fails",
    };
    let first = format!("the disk of node {node:.8} {fault}");
    match others {
        0 => first,
        1 => format!("{first}, and another node's has a fault too"),
        _ => format!("{first}, and those of {others} more have faults"),
    }
}
