//! A member with its positions worked out, and the order that such members stand in.

use std::sync::Arc;

use crate::limits::MAX_LIST;
use crate::message::NodeRef;
use crate::{Id, Member, MemberState, NodeId, Route, Settings, digest};

/// One record of a node that stands somewhere on the circle. Cheap to clone.
#[derive(Clone)]
pub(crate) struct Peer(Arc<Placed>);

struct Placed {
    /// Copied out of the record, which routing would otherwise have to fetch for every peer.
    id: NodeId,
    digest: u64,
    member: Arc<Member>,
    /// Sorted, never empty.
    positions: Vec<Id>,
}

/// A node at one of its positions.
pub(crate) type Link = (Id, Peer);

impl Peer {
    /// `None` for a node that has left.
    pub fn new(member: Arc<Member>) -> Option<Peer> {
        if member.standing == MemberState::Left || member.slots.is_empty() {
            return None;
        }
        let mut positions = member.positions();
        positions.sort_unstable();
        Some(Peer(Arc::new(Placed {
            id: member.id,
            digest: digest::of_record(&member, false),
            member,
            positions,
        })))
    }

    pub fn id(&self) -> NodeId {
        self.0.id
    }

    pub fn member(&self) -> &Arc<Member> {
        &self.0.member
    }

    /// A digest of the record, which changes with any of its fields.
    pub fn digest(&self) -> u64 {
        self.0.digest
    }

    pub fn positions(&self) -> &[Id] {
        &self.0.positions
    }

    pub fn node_ref(&self, is_known: bool) -> NodeRef {
        if is_known {
            NodeRef::Known(self.id())
        } else {
            NodeRef::Record(self.member().clone())
        }
    }

    /// Its first position at or after `point`.
    pub fn first_from(&self, point: Id) -> Id {
        let positions = self.positions();
        positions[positions.partition_point(|&position| position < point) % positions.len()]
    }

    /// Its last position before `point`.
    pub fn last_before(&self, point: Id) -> Id {
        let positions = self.positions();
        let below = positions.partition_point(|&position| position < point);
        positions[(below + positions.len() - 1) % positions.len()]
    }

    /// The distance from its last position before `point` to `point`, as a value to order by.
    pub fn shortfall(&self, point: Id) -> (u128, u128) {
        self.last_before(point).next().distance_to(point)
    }
}

/// The same version of the same node.
impl PartialEq for Peer {
    fn eq(&self, other: &Peer) -> bool {
        self.digest() == other.digest() && self.id() == other.id()
    }
}

/// Each of `peers` once, at its first position at or after `point`, in ring order.
pub(crate) fn in_ring_order(point: Id, peers: impl IntoIterator<Item = Peer>) -> Vec<Link> {
    let link = |peer: Peer| (peer.first_from(point), peer);
    let mut links: Vec<Link> = peers.into_iter().map(link).collect();
    links.sort_by_key(|(position, _)| point.distance_to(*position));
    links.dedup_by_key(|(position, _)| *position);
    links
}

/// Cuts `links` to a successor list: the set number of nodes, and beyond them the first node of
/// each further zone for as long as there are fewer zones than copies.
pub(crate) fn cut_to_list(links: &mut Vec<Link>, settings: &Settings) {
    let mut zones: Vec<Option<String>> = Vec::new();
    let mut kept = 0;
    links.retain(|(_, peer)| {
        let member = peer.member();
        let adds_zone = zones.len() < settings.copies
            && member.standing == MemberState::Active
            && (member.zone.is_none() || !zones.contains(&member.zone));
        if adds_zone {
            zones.push(member.zone.clone());
        }
        kept += 1;
        kept <= settings.successors || adds_zone
    });
    links.truncate(MAX_LIST);
}

/// The route of `key` if `nodes` follow it and `predecessor` or one of them precedes it.
pub(crate) fn route_among(key: Id, predecessor: &Peer, nodes: &[Peer], hops: u32) -> Option<Route> {
    let closest = nodes.iter().chain([predecessor]);
    let after = closest.min_by_key(|peer| peer.shortfall(key))?;
    let links = in_ring_order(key, nodes.iter().cloned());
    Some(Route {
        after: after.last_before(key),
        through: links.first()?.0,
        nodes: links
            .into_iter()
            .map(|(position, peer)| (position, peer.member().clone()))
            .collect(),
        hops,
    })
}
