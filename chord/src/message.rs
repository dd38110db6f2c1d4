//! What nodes and clients say to each other about the ring.
//!
//! No message names a position. It names nodes, and the receiver works out their positions from
//! their signed records, so a peer can leave a node out but cannot move one.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::limits::{MAX_ASKS, MAX_LIST, MAX_LISTINGS, MAX_MEMBERS, MAX_POSITIONS};
use crate::{Id, Member, NodeId};

/// A question to a node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Checks that the node answers.
    Ping,
    /// Asks for the route of a key, or for nodes closer to it.
    Find {
        /// The key.
        key: Id,
        /// The digest of the asker's members. If the answerer's is the same, it sends no records.
        knows: u64,
    },
    /// Asks for member records.
    Members {
        /// A digest of each record that need not be sent.
        have: Vec<u64>,
    },
    /// Hands on a recursive lookup.
    Forward(Forward),
    /// Brings the end of a recursive lookup to the node that began it.
    Deliver(Delivery),
    /// Stabilize, notify and check-predecessor, for all positions that two nodes have side by side.
    Stabilize(Stabilize),
}

/// A node's answer.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Response {
    /// The request was taken.
    Done,
    /// The request was out of bounds, or not the sender's to make.
    Refused,
    /// Answers `Find`, and a `Forward` that need go no further.
    Step(Step),
    /// Answers `Members`.
    Members(Vec<Listing>),
    /// Answers `Stabilize`.
    Neighbours(Neighbours),
    /// Answers `Stabilize` when the sender's record is needed first.
    Stranger,
}

/// A node, with its record unless the receiver is known to have that.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum NodeRef {
    Known(NodeId),
    Record(Arc<Member>),
}

/// What one node knows about the route of a key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// Nodes that precede the key more closely, best first. None when `route` is final.
    pub(crate) closer: Vec<NodeRef>,
    /// Beside closer nodes, this is a guess to use if they all stay silent.
    pub(crate) route: Option<RouteHint>,
}

/// The nodes from whose positions a route is worked out.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RouteHint {
    pub predecessor: NodeRef,
    pub nodes: Vec<NodeRef>,
    /// These are all the nodes there are, so they give the route of every key.
    pub whole: bool,
}

/// A member record as gossip spreads it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub(crate) member: Arc<Member>,
    /// Whether this version of the record is retired. A node that runs again returns with a higher
    /// one.
    pub(crate) retired: bool,
}

/// A recursive lookup on its way.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Forward {
    pub(crate) origin: Arc<Member>,
    pub(crate) ticket: u64,
    pub(crate) key: Id,
    pub(crate) knows: u64,
    pub(crate) hops: u32,
}

/// The end of a recursive lookup.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delivery {
    pub(crate) ticket: u64,
    pub(crate) hops: u32,
    pub(crate) step: Step,
}

/// The request of an exchange between neighbours.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stabilize {
    /// The sender's record, until the receiver has answered to this version of it with an equal digest.
    pub(crate) sender: Option<Arc<Member>>,
    pub(crate) sender_version: u64,
    pub(crate) receiver_version: u64,
    pub(crate) knows: u64,
    /// For each of the sender's slots that the receiver follows: a request for the receiver's view,
    /// unless the view has this digest.
    pub(crate) asks: Vec<SlotDigest>,
    /// For each of the sender's slots that the receiver precedes: the digest of the sender's view.
    /// If the receiver's copy differs, it asks again.
    pub(crate) offers: Vec<SlotDigest>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SlotDigest {
    pub slot: u16,
    pub digest: Option<u64>,
}

/// The answer to [`Stabilize`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Neighbours {
    pub(crate) knows: u64,
    /// The records of the two nodes themselves, where the asker's are not the latest, or a
    /// retirement that a neighbour has missed.
    pub(crate) corrections: Vec<Listing>,
    pub(crate) views: Vec<View>,
}

/// The neighbours of the answerer's first position after the asker's `slot`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct View {
    pub slot: u16,
    pub digest: u64,
    pub predecessor: Option<NodeRef>,
    pub successors: Vec<NodeRef>,
}

impl Request {
    /// Whether it changes nothing, so that a client may send it.
    pub fn is_lookup(&self) -> bool {
        matches!(
            self,
            Request::Ping | Request::Find { .. } | Request::Members { .. }
        )
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        match self {
            Request::Ping | Request::Find { .. } => true,
            Request::Members { have } => have.len() <= MAX_MEMBERS,
            Request::Forward(forward) => forward.origin.is_well_formed(),
            Request::Deliver(delivery) => delivery.step.is_within_limits(),
            Request::Stabilize(request) => {
                request.asks.len() <= MAX_ASKS && request.offers.len() <= MAX_POSITIONS
            }
        }
    }
}

impl Response {
    pub(crate) fn is_within_limits(&self) -> bool {
        match self {
            Response::Done | Response::Refused | Response::Stranger => true,
            Response::Step(step) => step.is_within_limits(),
            Response::Members(listings) => listings.len() <= MAX_LISTINGS,
            Response::Neighbours(answer) => {
                let fits = |view: &View| view.successors.len() <= MAX_LIST;
                answer.corrections.len() <= 2
                    && answer.views.len() <= MAX_ASKS
                    && answer.views.iter().all(fits)
            }
        }
    }
}

impl Step {
    fn is_within_limits(&self) -> bool {
        // A node's own arc has that node ahead of its list.
        let fits = |route: &RouteHint| route.nodes.len() <= MAX_LIST + 1;
        self.closer.len() <= MAX_LIST && self.route.as_ref().is_none_or(fits)
    }
}

impl NodeRef {
    pub fn id(&self) -> NodeId {
        match self {
            NodeRef::Known(id) => *id,
            NodeRef::Record(member) => member.id,
        }
    }
}
