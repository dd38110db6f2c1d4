//! Which nodes hold the blocks of an arc.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::limits::MAX_LIST;
use crate::{Id, Member, MemberState, NodeId};

/// The answer to a lookup: an arc whose keys all have the same holders, and the nodes after it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The position before the arc, not part of it. Equal to `through` for the whole circle.
    pub after: Id,
    /// The successor's position, the last point of the arc.
    pub through: Id,
    /// The successor and the next distinct nodes, each with its first position from there.
    pub nodes: Vec<(Id, Arc<Member>)>,
    /// How many nodes the lookup passed through; none when the answer was at hand.
    pub hops: u32,
}

impl Route {
    /// Whether this is the route of `key`.
    pub fn contains(&self, key: Id) -> bool {
        key.is_in(self.after, self.through)
    }
}

/// The preference list of a route: its active nodes in the order in which they are offered a block.
/// First come the `copies` holders, then the spares in ring order.
///
/// The holders are the first node of each zone and, if there are too few zones, the first of the
/// others. They are listed in ring order, so the successor leads.
pub fn preference(nodes: &[(Id, Arc<Member>)], copies: usize) -> Vec<Arc<Member>> {
    let members = nodes.iter().map(|(_, member)| member);
    let active: Vec<_> = members
        .filter(|member| member.standing == MemberState::Active)
        .collect();
    let repeats_zone = |&index: &usize| {
        let zone = &active[index].zone;
        zone.is_some() && active[..index].iter().any(|other| other.zone == *zone)
    };
    // A stable sort moves nodes of a zone already seen to the back, which picks the holders. Each
    // group then goes back into ring order.
    let mut order: Vec<usize> = (0..active.len()).collect();
    order.sort_by_cached_key(repeats_zone);
    let (holders, spares) = order.split_at_mut(copies.min(active.len()));
    holders.sort_unstable();
    spares.sort_unstable();
    order.iter().map(|&index| active[index].clone()).collect()
}

/// The arcs of which `node` is one of the `copies` holders if all of `members` are up, each as
/// the position before it and its last point.
pub fn held_arcs(members: &[Arc<Member>], node: NodeId, copies: usize) -> Vec<(Id, Id)> {
    let mut circle = Vec::new();
    for member in members {
        circle.extend(member.positions().into_iter().map(|at| (at, member)));
    }
    circle.sort_by_key(|(at, _)| *at);
    let mut arcs = Vec::new();
    for (index, &(through, _)) in circle.iter().enumerate() {
        let mut seen = BTreeSet::new();
        let clockwise = circle[index..].iter().chain(&circle[..index]);
        let route: Vec<_> = clockwise
            .filter(|(_, member)| seen.insert(member.id))
            .take(members.len().min(MAX_LIST))
            .map(|&(at, member)| (at, Arc::clone(member)))
            .collect();
        let holders = preference(&route, copies);
        if holders.iter().take(copies).any(|holder| holder.id == node) {
            let (after, _) = circle[(index + circle.len() - 1) % circle.len()];
            arcs.push((after, through));
        }
    }
    arcs
}
