//! What may lie on the nodes whose copies cannot be counted.
//!
//! A count sees only what readable nodes have. Whether the others hide something is judged from
//! where blocks belong, never from what happens to be there: one new block on a spare says
//! nothing about the older ones of its arc.

use std::collections::BTreeSet;
use std::sync::Arc;

use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_rpc::StoreHistory;

use super::status::NodeStatus;
use crate::ring::view::RingView;

#[derive(Debug, Default)]
pub(crate) struct BlindSpots {
    /// Whether some arc has no holder that would have its blocks and can be read.
    pub has_dead_arc: bool,
    /// The unreadable nodes that may have blocks which no readable one has.
    pub keepers: BTreeSet<NodeId>,
    /// Whether an upload may have been acknowledged by none but nodes that cannot show it.
    pub may_hide_upload: bool,
}

impl BlindSpots {
    /// The ring keeps `copies`, and has never kept fewer than `fewest_copies`.
    pub fn find(nodes: &[NodeStatus], copies: usize, fewest_copies: usize) -> Self {
        #[cfg(feature = "simulation")]
        if crate::simulation::Mistake::OverlookDeadHolders.is_made() {
            return Self::default();
        }
        let ids = |is_wanted: &dyn Fn(&NodeStatus) -> bool| -> BTreeSet<NodeId> {
            let wanted = nodes.iter().filter(|node| is_wanted(node));
            wanted.map(|node| node.member.id).collect()
        };
        let unreadable = ids(&|node| !node.is_readable());
        let with_history =
            |history| ids(&|node| node.is_readable() && node.health.history == history);
        let emptied = with_history(StoreHistory::Emptied);
        let new = with_history(StoreHistory::New);
        if unreadable.is_empty() && emptied.is_empty() {
            return Self::default();
        }

        // The fewest nodes that acknowledge an upload, in the ring as it was before `new` joined.
        let established = ids(&|node| {
            node.member.standing == MemberState::Active && !new.contains(&node.member.id)
        });
        let quorum = copies.min(established.len()) / 2 + 1;
        // The nodes that were not there while an unreadable one may have been given blocks. One
        // that merely restarted has missed nothing unless a whole quorum is unreadable.
        let latecomers = ids(&|node| {
            let id = node.member.id;
            node.is_readable()
                && !emptied.contains(&id)
                && (node.health.unsynced.iter()).any(|peer| unreadable.contains(peer))
                && (new.contains(&id) || unreadable.len() >= quorum)
        });

        let present_ring = RingView::new(nodes.iter().map(|node| Arc::new(node.member.clone())));
        // Without the latecomers, and with the nodes that failed before they had finished leaving.
        let former_members = nodes
            .iter()
            .filter(|node| !latecomers.contains(&node.member.id));
        let former_ring = RingView::new(former_members.map(|node| {
            let mut member = node.member.clone();
            if !node.is_readable() {
                member.standing = MemberState::Active;
            }
            Arc::new(member)
        }));

        let is_blank = |holder: &NodeId| unreadable.contains(holder) || emptied.contains(holder);
        let mut spots = Self {
            may_hide_upload: !unreadable.is_empty() && unreadable.len() + emptied.len() >= quorum,
            ..Self::default()
        };
        // An unreadable holder may have blocks that none of the others got: it ran alone and took
        // an upload with `--min-copies 1`, repair had yet to follow a retirement, or the others
        // were full or have been restored from backups.
        let is_ahead_of_all = |gone: &NodeId, holders: &BTreeSet<NodeId>| {
            let is_witness = |id: &NodeId| holders.contains(id) && !is_blank(id);
            let mut witnesses = nodes.iter().filter(|node| is_witness(&node.member.id));
            witnesses.all(|node| node.health.unsynced.contains(gone))
        };
        let present_arcs = holders_of_arcs(&present_ring, copies);
        for holders in present_arcs
            .iter()
            .chain(&holders_of_arcs(&former_ring, copies))
        {
            if holders.iter().all(is_blank) {
                spots.has_dead_arc = true;
                spots.keepers.extend(holders.intersection(&unreadable));
                continue;
            }
            let is_ahead = |gone: &&NodeId| is_ahead_of_all(gone, holders);
            let ahead: Vec<&NodeId> = holders.intersection(&unreadable).filter(is_ahead).collect();
            spots.may_hide_upload |= !ahead.is_empty()
                || (holders.iter()).all(|it| is_blank(it) || latecomers.contains(it));
            spots.keepers.extend(ahead);
        }
        // Raising the number gives an arc more holders, but not the blocks of those that are down.
        for arc in present_ring
            .arcs()
            .iter()
            .filter(|_| fewest_copies < copies)
        {
            let [former, present] =
                [fewest_copies, copies].map(|count| ids_of(&present_ring.holders(arc.last, count)));
            let is_missed = |it: &NodeId| unreadable.contains(it) && is_ahead_of_all(it, &present);
            if !former.is_empty() && former.iter().all(is_missed) {
                spots.has_dead_arc = true;
                spots.keepers.extend(former);
            }
        }
        spots
    }
}

/// Each set of nodes that are together the holders of an arc.
fn holders_of_arcs(ring: &RingView, copies: usize) -> BTreeSet<BTreeSet<NodeId>> {
    let arcs = ring.arcs().into_iter();
    let sets = arcs.map(|arc| ids_of(&ring.holders(arc.last, copies)));
    sets.filter(|set: &BTreeSet<_>| !set.is_empty()).collect()
}

fn ids_of(holders: &[Arc<Member>]) -> BTreeSet<NodeId> {
    holders.iter().map(|holder| holder.id).collect()
}
