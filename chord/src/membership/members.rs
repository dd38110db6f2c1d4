//! The bounded table of every member that a node or a client has heard of.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use super::peer::Peer;
use crate::limits::{MAX_LISTINGS, MAX_MEMBERS};
use crate::message::{Listing, NodeRef};
use crate::{Host, Id, Member, NodeId, digest};

/// The latest record of each known node. Being here says nothing about being alive.
pub(crate) struct Members {
    host: Arc<dyn Host>,
    capacity: usize,
    own: Option<NodeId>,
    entries: BTreeMap<NodeId, Entry>,
    /// The positions of all that have not departed.
    circle: BTreeMap<Id, Peer>,
    digest: u64,
    references: u64,
    additions: u64,
    revisions: u64,
    outdated: Option<u64>,
    /// The last record of this node that it did not write, and that names other addresses.
    pub rival: Option<Arc<Member>>,
}

pub(crate) struct Entry {
    pub listing: Listing,
    /// `None` once it has left or been retired.
    pub peer: Option<Peer>,
    pub round_trip: Option<Duration>,
    pub last_answer: Option<Duration>,
    /// When an exchange with it or a search through it last ended. A node in another part of a split
    /// ring may answer other calls, as a finger does.
    pub last_checked: Option<Duration>,
    /// The version of this node's record that the member is known to have.
    pub has_seen_us: Option<u64>,
    last_referenced: u64,
    digest: u64,
}

impl Members {
    pub fn new(host: Arc<dyn Host>, capacity: usize) -> Members {
        Members {
            host,
            capacity,
            own: None,
            entries: BTreeMap::new(),
            circle: BTreeMap::new(),
            digest: 0,
            references: 0,
            additions: 0,
            revisions: 0,
            outdated: None,
            rival: None,
        }
    }

    /// Sets this node's own record, which nothing from the network replaces.
    pub fn set_own(&mut self, member: Arc<Member>) {
        self.own = Some(member.id);
        self.outdated = self.outdated.filter(|&known| known >= member.version);
        let retired = false;
        self.insert(Listing { member, retired });
    }

    /// Stores a record if it is newer than the known one and correctly signed. Returns whether it
    /// was stored.
    pub fn learn(&mut self, member: &Arc<Member>, retired: bool) -> bool {
        let is_own = self.own == Some(member.id);
        self.references += 1;
        if let Some(entry) = self.entries.get_mut(&member.id) {
            entry.last_referenced = self.references;
            let known = &entry.listing;
            let is_newer = (member.version, retired) > (known.member.version, known.retired);
            if !(is_newer || is_own && conflicts(member, &known.member)) {
                return false;
            }
        }
        if !member.is_well_formed() || !self.host.verify(member) {
            return false;
        }
        // A record of this node from the network never replaces the current one. It is noted, so
        // that the node can announce a higher version.
        if is_own {
            let own = self.get(member.id).map(|entry| &entry.listing.member);
            if own.is_some_and(|own| own.addresses != member.addresses) {
                self.rival = Some(member.clone());
            }
            if self.outdated < Some(member.version) {
                self.outdated = Some(member.version);
                self.revisions += 1;
            }
            return false;
        }
        let member = member.clone();
        self.insert(Listing { member, retired });
        true
    }

    /// Breaks the tie between two records of another node that have one version: the higher digest
    /// wins, on every node alike. Returns whether that is `rival`. Gossip then either spreads the
    /// node's current record, or brings the other to the node, which supersedes it.
    pub fn break_tie(&mut self, rival: &Arc<Member>, retired: bool) -> bool {
        let digest = |member: &Member| digest::of_record(member, retired);
        let known: Option<&Entry> = self.get(rival.id);
        known.is_some_and(|entry| digest(rival) > digest(&entry.listing.member))
            && self.replace_rival(rival, retired)
    }

    /// Whether the table has a different record of the same version.
    pub fn has_rival(&self, member: &Member, retired: bool) -> bool {
        self.get(member.id).is_some_and(|Entry { listing, .. }| {
            listing.retired == retired && conflicts(member, &listing.member)
        })
    }

    /// Stores `member` in place of such a record, and says whether it did.
    pub fn replace_rival(&mut self, member: &Arc<Member>, retired: bool) -> bool {
        let is_taken: bool = self.is_valid_rival(member, retired);
        if is_taken {
            let member = member.clone();
            self.insert(Listing { member, retired });
        }
        is_taken
    }

    /// The latest record of the node mentioned, unless it is unknown or has departed.
    pub fn resolve(&mut self, node_ref: &NodeRef) -> Option<Peer> {
        if let NodeRef::Record(member) = node_ref {
            self.learn(member, false);
        }
        self.peer(node_ref.id()).cloned()
    }

    /// [`resolve`](Self::resolve) for a node in a route. Whoever gave that is nearer to the node, so
    /// for this route its record goes before a rival.
    pub fn resolve_in_route(&mut self, node_ref: &NodeRef) -> Option<Peer> {
        match node_ref {
            NodeRef::Record(member) if self.is_valid_rival(member, false) => {
                Peer::new(member.clone())
            }
            _ => self.resolve(node_ref),
        }
    }

    fn is_valid_rival(&self, member: &Arc<Member>, retired: bool) -> bool {
        self.has_rival(member, retired)
            && self.own != Some(member.id)
            && member.is_well_formed()
            && self.host.verify(member)
    }

    fn insert(&mut self, listing: Listing) {
        let id = listing.member.id;
        if self.remove(id) {
            self.revisions += 1;
        } else if !self.is_full() {
            self.additions += 1;
        }
        let peer = Peer::new(listing.member.clone()).filter(|_| !listing.retired);
        if let Some(peer) = &peer {
            let placed = peer.positions().iter().map(|&at| (at, peer.clone()));
            self.circle.extend(placed);
        }
        let compute = || digest::of_record(&listing.member, listing.retired);
        let digest = peer.as_ref().map_or_else(compute, Peer::digest);
        self.digest ^= digest;
        let entry = Entry {
            digest,
            listing,
            peer,
            round_trip: None,
            last_answer: None,
            last_checked: None,
            has_seen_us: None,
            last_referenced: self.references,
        };
        self.entries.insert(id, entry);
    }

    fn remove(&mut self, id: NodeId) -> bool {
        let Some(Entry { digest, peer, .. }) = self.entries.remove(&id) else {
            return false;
        };
        self.digest ^= digest;
        for position in peer.iter().flat_map(Peer::positions) {
            self.circle.remove(position);
        }
        true
    }

    /// Forgets the members least recently mentioned, other than those `needed`.
    pub fn trim(&mut self, needed: impl FnOnce() -> BTreeSet<NodeId>) {
        if !self.needs_trimming() {
            return;
        }
        let needed = needed();
        let mut spare: Vec<(u64, NodeId)> = (self.entries.iter())
            .filter(|(id, _)| !needed.contains(id) && self.own != Some(**id))
            .map(|(id, entry)| (entry.last_referenced, *id))
            .collect();
        spare.sort_unstable();
        spare.truncate(self.entries.len() - self.capacity);
        for (_, id) in spare {
            self.remove(id);
        }
    }

    /// The table may run a quarter over, so that trimming is rare.
    pub fn needs_trimming(&self) -> bool {
        self.entries.len() > self.capacity + self.capacity / 4
    }

    /// Whether the ring may have more members than are kept here.
    pub fn is_full(&self) -> bool {
        self.entries.len() >= self.capacity
    }

    pub fn get(&self, id: NodeId) -> Option<&Entry> {
        self.entries.get(&id)
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Entry> {
        self.entries.get_mut(&id)
    }

    pub fn peer(&self, id: NodeId) -> Option<&Peer> {
        self.get(id)?.peer.as_ref()
    }

    pub fn listings(&self) -> impl Iterator<Item = &Listing> {
        self.entries.values().map(|entry| &entry.listing)
    }

    /// All that have not departed, this node included.
    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.entries.values().flat_map(|entry| &entry.peer)
    }

    /// The node at each known position, once around the circle from just after `point`.
    pub fn clockwise(&self, point: Id) -> impl Iterator<Item = &Peer> {
        let above = self.circle.range((Excluded(point), Unbounded));
        let around = above.chain(self.circle.range(..=point));
        around.map(|(_, peer)| peer)
    }

    /// The node at each known position, once around the circle from just before `point`.
    pub fn counterclockwise(&self, point: Id) -> impl Iterator<Item = &Peer> {
        let around = self.circle.range(point..).chain(self.circle.range(..point));
        around.rev().map(|(_, peer)| peer)
    }

    /// Equal for two tables that hold the same records.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// The digest of each record, to tell a peer what it need not send.
    pub fn inventory(&self) -> Vec<u64> {
        let entries = self.entries.values().take(MAX_MEMBERS);
        entries.map(|entry| entry.digest).collect()
    }

    /// Some of the records that are not in a peer's inventory, departures first.
    pub fn missing_from(&self, mut inventory: Vec<u64>) -> Vec<Listing> {
        inventory.sort_unstable();
        let is_missing = |entry: &&Entry| inventory.binary_search(&entry.digest).is_err();
        let mut missing: Vec<&Entry> = self.entries.values().filter(is_missing).collect();
        missing.sort_by_key(|entry| entry.peer.is_some());
        let first = missing.into_iter().take(MAX_LISTINGS);
        first.map(|entry| entry.listing.clone()).collect()
    }

    /// Counts the records replaced by later ones.
    pub fn revisions(&self) -> u64 {
        self.revisions
    }

    /// Counts revisions and newcomers, but not the coming and going in a full table.
    pub fn changes(&self) -> u64 {
        self.revisions + self.additions
    }

    /// The version of a stale or retired record of this node that it has to supersede, if any.
    pub fn outdated(&self) -> Option<u64> {
        self.outdated
    }
}

/// Whether these are two different records with one version, as a node signs after it has lost its
/// state.
pub(crate) fn conflicts(one: &Member, other: &Member) -> bool {
    one.version == other.version && one != other && one.signed_bytes() != other.signed_bytes()
}
