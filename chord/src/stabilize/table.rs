//! All that a node routes by: the neighbours of its positions, and its fingers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::position::Position;
use crate::limits::MAX_LIST;
use crate::membership::contacts::Known;
use crate::membership::peer::{Peer, cut_to_list};
use crate::message::{RouteHint, Step};
use crate::{Id, Member, NodeId, Settings, digest};

/// The nodes named in a referral.
const REFERRALS: usize = 8;

pub(crate) struct Table {
    pub me: Arc<Member>,
    /// In ring order. Empty once this node has left.
    pub positions: Vec<Position>,
    /// By the position they start from and the power of two they reach.
    pub fingers: BTreeMap<(Id, u8), Peer>,
    /// Every node, if the ring is smaller than a successor list.
    pub whole: Option<Vec<Peer>>,
    /// The result of `state` when the table was last tidied.
    tidied: Option<(u64, u64, u64)>,
}

impl Table {
    pub fn new(me: Arc<Member>) -> Table {
        let mut table = Table {
            me: me.clone(),
            positions: Vec::new(),
            fingers: BTreeMap::new(),
            whole: None,
            tidied: None,
        };
        table.set_own(me);
        table
    }

    /// Takes up the positions of a new own record, keeping what is known about the old ones.
    pub fn set_own(&mut self, me: Arc<Member>) {
        let stands = Peer::new(me.clone()).is_some();
        let slots = if stands { &me.slots[..] } else { &[] };
        self.positions.retain(|kept| slots.contains(&kept.slot));
        for &slot in slots {
            if self.positions.iter().all(|kept| kept.slot != slot) {
                self.positions.push(Position::new(me.id, slot));
            }
        }
        self.positions.sort_by_key(|position| position.id);
        self.me = me;
    }

    /// Applies what is known about members to the table, and says whether any view has changed.
    pub fn tidy(&mut self, known: &mut Known, settings: &Settings) -> bool {
        let needed = || self.contacts().map(Peer::id).collect();
        known.members.trim(needed);
        known.health.reconcile(&known.members);
        let before = self.tidied.map(|(views, ..)| views);
        if self.tidied != Some(self.state(known)) {
            self.refresh(known, settings);
            self.tidied = Some(self.state(known));
        }
        self.whole = self.whole_ring(known, settings);
        before != self.tidied.map(|(views, ..)| views)
    }

    /// A summary of all that `refresh` depends on: the views, replaced records and suspicions.
    fn state(&self, known: &Known) -> (u64, u64, u64) {
        let views = self.positions.iter().map(Position::digest);
        let views = views.fold(0, digest::fold);
        (views, known.members.revisions(), known.health.changes())
    }

    fn refresh(&mut self, known: &Known, settings: &Settings) {
        for position in &mut self.positions {
            position.refresh(known, settings);
        }
        self.link_own_positions(known, settings);
        self.fingers.retain(|_, finger| {
            let current = known.members.peer(finger.id());
            let usable = current.filter(|peer| !known.health.is_suspect(peer.id()));
            usable.map(|peer| finger.clone_from(peer)).is_some()
        });
    }

    /// Stabilizes the positions that another of this node's own follows directly, which needs no
    /// request. It goes round twice, since a run of such positions may start anywhere in the
    /// vector.
    fn link_own_positions(&mut self, known: &Known, settings: &Settings) {
        let count = self.positions.len();
        let Some(me) = known.members.peer(self.me.id).filter(|_| count > 1) else {
            return;
        };
        for index in (0..count).rev().cycle().take(2 * count) {
            let next = (index + 1) % count;
            let list = self.positions[next].listed().cloned().collect();
            if self.positions[index].adopt(me, list, settings) {
                self.positions[next].notify(me, known);
            }
        }
    }

    /// Every node of the ring, if the successor lists show that it has fewer nodes than a list
    /// holds.
    fn whole_ring(&self, known: &Known, settings: &Settings) -> Option<Vec<Peer>> {
        let is_full = |at: &Position| at.successors().len() >= settings.successors;
        if self.positions.iter().any(is_full) {
            return None;
        }
        let me = known.members.peer(self.me.id)?;
        let mut ring = vec![me.clone()];
        for peer in self.positions.iter().flat_map(Position::listed) {
            if !ring.contains(peer) {
                ring.push(peer.clone());
            }
            if ring.len() >= settings.successors {
                return None;
            }
        }
        let lacks_none = known.unsuspected().all(|peer| ring.contains(peer));
        lacks_none.then_some(ring)
    }

    /// Every node in the table, most of them several times.
    pub fn contacts(&self) -> impl Iterator<Item = &Peer> {
        let positions = self.positions.iter();
        let neighbours = positions.flat_map(|at| at.listed().chain(&at.predecessor));
        neighbours.chain(self.fingers.values())
    }

    /// The indices of the last own position before `key` and the first at or after it.
    pub fn around(&self, key: Id) -> Option<(usize, usize)> {
        let count = self.positions.len();
        let below = self.positions.partition_point(|at| at.id < key);
        (count > 0).then(|| ((below + count - 1) % count, below % count))
    }

    /// What this node can say about `key` to an asker whose members have the digest `knows`.
    pub fn step(&self, key: Id, knows: u64, known: &Known, settings: &Settings) -> Step {
        let is_known = knows == known.members.digest();
        let node_ref = |peer: &Peer| peer.node_ref(is_known);
        let hint = |predecessor: &Peer, nodes: &mut dyn Iterator<Item = &Peer>| RouteHint {
            predecessor: node_ref(predecessor),
            nodes: nodes.map(node_ref).collect(),
            whole: self.whole.is_some(),
        };
        let last = |route| Step {
            closer: Vec::new(),
            route: Some(route),
        };
        // A node that has left has no positions, and can only refer.
        let (Some(me), Some((before, after))) = (known.members.peer(self.me.id), self.around(key))
        else {
            let closer = known.preceding(key, None, REFERRALS);
            let closer = closer.iter().map(node_ref).collect();
            return Step {
                closer,
                route: None,
            };
        };
        let before = &self.positions[before];
        let after = &self.positions[after];

        // The answer is final in a small ring, in an arc of this node's, and in the arc of a
        // successor.
        if let Some(ring) = &self.whole {
            return last(hint(me, &mut ring.iter()));
        }
        if let Some(predecessor) = &after.predecessor
            && key.is_in(predecessor.last_before(after.id), after.id)
        {
            return last(hint(predecessor, &mut after.listed().chain([me])));
        }
        match before.successors().first() {
            None => return last(hint(me, &mut [me].into_iter())),
            Some((first, _)) if key.is_in(before.id, *first) => {
                // A list leaves out the position that it belongs to, which comes last from here.
                let mut links = before.successors().to_vec();
                if before.listed().all(|peer| peer != me) {
                    links.push((before.id, me.clone()));
                    cut_to_list(&mut links, settings);
                }
                return last(hint(me, &mut links.iter().map(|(_, peer)| peer)));
            }
            Some(_) => {}
        }
        // Otherwise refer to closer nodes, with a guess at the route if the successor list reaches
        // the key.
        let reaches = |end| key.is_in(before.id, end);
        let has_guess = before.reach(settings).is_some_and(reaches);
        // A guess should be used only when every node that could know better has been tried.
        let count = if has_guess { MAX_LIST } else { REFERRALS };
        let closer = self.closer_than(me, key, known);
        Step {
            closer: closer.into_iter().take(count).map(node_ref).collect(),
            route: has_guess.then(|| hint(me, &mut before.listed())),
        }
    }

    /// The nodes in the table that precede `key` more closely than `me`, best first.
    fn closer_than(&self, me: &Peer, key: Id, known: &Known) -> Vec<&Peer> {
        let own = me.shortfall(key);
        let ranked = self.contacts().map(|peer| (peer.shortfall(key), peer));
        let mut closer: Vec<_> = ranked.filter(|(shortfall, _)| *shortfall < own).collect();
        closer.sort_unstable_by_key(|(shortfall, _)| *shortfall);
        closer.dedup_by_key(|(shortfall, _)| *shortfall);
        let closer = closer.into_iter().map(|(_, peer)| peer);
        let (doubtful, mut closer): (Vec<_>, Vec<_>) =
            closer.partition(|peer| known.health.is_doubtful(peer.id()));
        closer.extend(doubtful);
        closer
    }

    /// The other nodes that stand right next to one of its positions.
    pub fn neighbours(&self) -> BTreeSet<NodeId> {
        let positions = self.positions.iter();
        let near = positions.flat_map(|at| at.successor().into_iter().chain(&at.predecessor));
        near.map(Peer::id).filter(|&id| id != self.me.id).collect()
    }
}
