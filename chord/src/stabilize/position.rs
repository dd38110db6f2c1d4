//! One position of this node: its predecessor, its successor list, and the rules for changing them.

use crate::membership::contacts::Known;
use crate::membership::peer::{Link, Peer, cut_to_list, in_ring_order};
use crate::{Id, NodeId, Settings, digest};

pub(crate) struct Position {
    pub id: Id,
    pub slot: u16,
    /// The node at the previous position on the circle.
    pub predecessor: Option<Peer>,
    /// The former predecessor, until it has been told to look for a closer successor.
    pub displaced: Option<Peer>,
    /// Distinct nodes in ring order, each at its first position after this one. This node is among
    /// them if it has another position close enough.
    successors: Vec<Link>,
    list_digest: u64,
    /// The digest of the successor's view that the list was copied from.
    pub copied: Option<u64>,
    /// Whether any node ahead has answered for this position yet.
    pub is_confirmed: bool,
    /// The nodes ahead that have been asked since there was last a reason to.
    pub asked: Vec<Peer>,
    /// The nodes behind that have been offered the view as it stands in `offered`.
    pub told: Vec<Peer>,
    /// The view's digest, and the closest known node behind, at the last offer.
    pub offered: (u64, Option<NodeId>),
}

impl Position {
    pub fn new(node: NodeId, slot: u16) -> Position {
        Position {
            id: node.position(slot),
            slot,
            predecessor: None,
            displaced: None,
            successors: Vec::new(),
            list_digest: 0,
            copied: None,
            is_confirmed: false,
            asked: Vec::new(),
            told: Vec::new(),
            offered: (0, None),
        }
    }

    pub fn successors(&self) -> &[Link] {
        &self.successors
    }

    pub fn successor(&self) -> Option<&Peer> {
        self.successors.first().map(|(_, peer)| peer)
    }

    pub fn listed(&self) -> impl Iterator<Item = &Peer> {
        self.successors.iter().map(|(_, peer)| peer)
    }

    /// The point up to which the list leaves no node out.
    pub fn reach(&self, settings: &Settings) -> Option<Id> {
        let mut unbroken = self.successors.iter().take(settings.successors);
        unbroken.next_back().map(|(position, _)| *position)
    }

    /// A digest of the position's view: its predecessor and successor list, with their records.
    pub fn digest(&self) -> u64 {
        let predecessor = self.predecessor.as_ref().map_or(0, Peer::digest);
        digest::fold(
            digest::fold(self.list_digest, predecessor),
            self.slot.into(),
        )
    }

    /// Makes the successor list from `peers` without asking any of them: on joining, and when every
    /// node in the list is dead.
    pub fn start_from(&mut self, peers: impl IntoIterator<Item = Peer>, settings: &Settings) {
        self.set_list(in_ring_order(self.id.next(), peers), settings);
        self.asked.clear();
    }

    /// Makes `peer`, which has just answered with `its_list`, the successor and copies that list.
    /// Returns false, with no change, if the current successor is closer.
    pub fn adopt(&mut self, peer: &Peer, its_list: Vec<Peer>, settings: &Settings) -> bool {
        let at = peer.first_from(self.id.next());
        let is_passed = |(first, _): &Link| first.is_between(self.id, at);
        if self.successors.first().is_some_and(is_passed) {
            return false;
        }
        let peers = [peer.clone()].into_iter().chain(its_list);
        let mut links = in_ring_order(self.id.next(), peers);
        // In a small ring the copied list wraps round to nodes before `peer`. They are cut, or a
        // dead node would be handed from list to list around the ring for ever.
        links.retain(|link| !is_passed(link));
        self.set_list(links, settings);
        true
    }

    /// Chord's notify: `peer` takes this position for its successor, and may become its
    /// predecessor. A farther node never displaces a live predecessor, and does not fill a vacancy
    /// while a closer one may be alive.
    pub fn notify(&mut self, peer: &Peer, known: &Known) {
        let mut behind = known.members.counterclockwise(self.id);
        let rival = (self.predecessor.as_ref())
            .or_else(|| behind.find(|other| !known.health.is_suspect(other.id())));
        let is_closest = rival.is_none_or(|it| peer.shortfall(self.id) <= it.shortfall(self.id));
        if is_closest && !known.health.is_suspect(peer.id()) {
            let former = self.predecessor.replace(peer.clone());
            if former.as_ref().is_some_and(|former| former != peer) {
                self.displaced = former;
            }
        }
    }

    /// Brings in newer records, and drops departed nodes and a dead predecessor or successor.
    /// Suspects further down the list stay: they are for their own predecessors to judge, which
    /// keeps the lists of all nodes in agreement.
    pub fn refresh(&mut self, known: &Known, settings: &Settings) {
        let current = |peer: &Peer| known.members.peer(peer.id());
        let is_suspect = |peer: &Peer| known.health.is_suspect(peer.id());
        let predecessor = self.predecessor.as_ref().and_then(current);
        self.predecessor = predecessor.filter(|peer| !is_suspect(peer)).cloned();

        if self.listed().any(|peer| current(peer) != Some(peer)) {
            let peers: Vec<Peer> = self.listed().filter_map(current).cloned().collect();
            self.start_from(peers, settings);
        }
        if self.successor().is_some_and(is_suspect) {
            let rest = self.listed().skip_while(|peer| is_suspect(peer));
            self.start_from(rest.cloned().collect::<Vec<_>>(), settings);
        }
        if self.successors.is_empty() {
            self.start_from(known.unsuspected().cloned(), settings);
        }
    }

    fn set_list(&mut self, mut links: Vec<Link>, settings: &Settings) {
        links.retain(|(position, _)| *position != self.id);
        cut_to_list(&mut links, settings);
        self.successors = links;
        self.list_digest = self.listed().map(Peer::digest).fold(0, digest::fold);
        self.copied = None;
    }
}
