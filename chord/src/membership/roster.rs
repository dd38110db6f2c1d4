//! [`Chord`]'s methods for listing, suspecting and retiring members.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::message::Listing;
use crate::{Chord, Member, NodeId};

/// The last record of a retired node, to be saved across restarts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retirement(Member);

impl Retirement {
    /// The node that was retired.
    pub fn node(&self) -> NodeId {
        self.0.id
    }
}

impl Chord {
    /// Every known member in id order, this node and down ones too, but none that has departed.
    /// In a ring larger than [`crate::Settings::members`] this is only some of them.
    pub fn members(&self) -> Vec<Arc<Member>> {
        let known = self.contacts.known();
        let peers = known.members.peers();
        peers.map(|peer| peer.member().clone()).collect()
    }

    /// The latest record of a member that has not departed.
    pub fn member(&self, node: NodeId) -> Option<Arc<Member>> {
        let known = self.contacts.known();
        known.members.peer(node).map(|peer| peer.member().clone())
    }

    /// Whether a call to `node` has failed, and none has been answered since.
    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.contacts.known().health.is_suspect(node)
    }

    /// Reports that `node` failed to answer some other call. It is probed until it answers.
    pub fn suspect(&self, node: NodeId) {
        let now = self.contacts.host.now();
        self.edit(|state, known| {
            if let Some(peer) = known.members.peer(node)
                && node != state.table.me.id
            {
                known.health.failed(node, peer.member().version, now);
            }
        });
    }

    /// Probes every suspect soon, since the fault may have been this machine's network.
    pub fn probe_suspects(&self) {
        let now = self.contacts.host.now();
        self.edit(|_, known| {
            for peer in known.members.peers() {
                known.health.note_sign_of_life(peer.id(), now);
            }
        });
    }

    /// Declares another node gone for good, and tells the ring. False if it is not known.
    /// Should it run again after all, it comes back with a later record.
    pub fn retire(&self, node: NodeId) -> bool {
        self.edit(|state, known| {
            let entry = known.members.get(node);
            let Some(entry) = entry.filter(|_| node != state.table.me.id) else {
                return false;
            };
            let member = entry.listing.member.clone();
            known.members.learn(&member, true);
            state.exchanges.to_greet.extend(state.table.neighbours());
            true
        })
    }

    /// Whether `node` has left or been retired.
    pub fn has_departed(&self, node: NodeId) -> bool {
        let known = self.contacts.known();
        let entry = known.members.get(node);
        entry.is_some_and(|entry| entry.peer.is_none())
    }

    /// The records to keep on disk for [`Chord::new`], those of nodes that have left included.
    pub fn remembered(&self) -> Vec<Member> {
        let mut members = self.records(false);
        let known = self.contacts.known();
        let introducers = self.contacts.introducers.iter();
        let unknown = introducers.filter(|member| known.members.get(member.id).is_none());
        members.extend(unknown.map(|member| Member::clone(member)));
        members
    }

    /// The records to keep on disk for [`Chord::restore`].
    pub fn retired(&self) -> Vec<Retirement> {
        self.records(true).into_iter().map(Retirement).collect()
    }

    /// Restores what [`Chord::retired`] gave before a restart.
    pub fn restore(&self, retired: Vec<Retirement>) {
        self.edit(|_, known| {
            for Retirement(member) in retired {
                known.members.learn(&member.into(), true);
            }
        });
    }

    fn records(&self, retired: bool) -> Vec<Member> {
        let known = self.contacts.known();
        let is_wanted =
            |it: &&Listing| it.retired == retired && Some(it.member.id) != self.contacts.own;
        let listings = known.members.listings().filter(is_wanted);
        listings.map(|it| Member::clone(&it.member)).collect()
    }
}
