//! The messages with which members find ways to each other through routers.

use std::net::SocketAddr;

use dhtfs_chord::{Member, NodeId};
use serde::{Deserialize, Serialize};

use crate::limits::MAX_CANDIDATES;
use crate::udp::packet::{CircuitId, OpenerToken};

/// What lets the holder of a ticket have a circuit to the node that issued it.
pub type RelayPass = [u8; 16];

/// The way to a node, from the nearest to the farthest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PathKind {
    /// It runs on this machine.
    Local,
    /// It is on the local network, and so on this side of the uplink.
    Lan,
    /// Packets go straight to it, perhaps through holes in routers.
    Direct,
    /// Another member passes the packets on.
    Relayed,
}

/// The contents of [`crate::Request::Path`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PathRequest {
    /// From a node's port: where do you see me? Gets `Seen`.
    Observe,
    /// From a node's port: relay to me along this connection. Gets `Seen`.
    Attach(RelayPass),
    /// Join me to a node that is attached to you. Gets `Circuit` or `Unreachable`.
    Circuit {
        /// The node.
        to: NodeId,
        /// The node's pass, from a peer with no certificate.
        pass: Option<RelayPass>,
    },
    /// From the node's own home: join me to this node along your own path to it. Gets `Circuit`,
    /// `OnlyRelayed` or `Unreachable`.
    Lend(Box<Member>),
    /// On a relayed connection: send openers to these addresses. Gets `Candidates`.
    Punch {
        /// What the openers are to carry.
        token: OpenerToken,
        /// Where the sender may be reachable.
        candidates: Vec<SocketAddr>,
    },
}

/// The contents of [`crate::Response::Path`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PathResponse {
    /// The address that the request came from, unless it came through a relay.
    Seen(Option<SocketAddr>),
    /// Packets sent under `id` now reach the node.
    Circuit {
        /// The circuit.
        id: CircuitId,
        /// What kind of path that makes.
        path: PathKind,
        /// As in `Seen`.
        seen_at: Option<SocketAddr>,
    },
    /// There is no way to the node from here.
    Unreachable,
    /// The way to the node is through its relays, which the sender can use itself.
    OnlyRelayed,
    /// Where the node may be reachable.
    Candidates(Vec<SocketAddr>),
}

impl PathRequest {
    pub(crate) fn is_within_limits(&self) -> bool {
        match self {
            Self::Lend(member) => member.is_well_formed(),
            Self::Punch { candidates, .. } => candidates.len() <= MAX_CANDIDATES,
            Self::Observe | Self::Attach(_) | Self::Circuit { .. } => true,
        }
    }
}
