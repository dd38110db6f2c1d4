//! The answering half of the exchange between neighbours.

use std::collections::BTreeSet;

use crate::chord::{Chord, State};
use crate::membership::contacts::Known;
use crate::membership::members::conflicts;
use crate::membership::peer::Peer;
use crate::message::{Listing, Neighbours, SlotDigest, Stabilize, View};
use crate::{NodeId, Response};

impl Chord {
    /// Answers a neighbour's [`Stabilize`]. The transport has authenticated `from`, which may speak
    /// only for the slots in its own record.
    pub(crate) fn answer_exchange(&self, from: NodeId, request: Stabilize) -> Response {
        let state = &mut *self.state.lock();
        let known = &mut *self.contacts.known();
        if let Some(record) = &request.sender {
            if record.id != from {
                return Response::Refused;
            }
            known.members.learn(record, false);
        }
        let sender = known.members.get(from).map(|entry| entry.listing.clone());
        let Some(sender) = sender.filter(|it| it.member.version >= request.sender_version) else {
            return Response::Stranger;
        };
        // A sender whose record is outdated or retired gets only the correction, and changes no
        // list.
        let is_current = sender.member.version == request.sender_version
            && !sender.retired
            && !(request.sender.as_ref()).is_some_and(|sent| conflicts(sent, &sender.member));
        let mut slots = request.asks.iter().chain(&request.offers);
        if is_current && !slots.all(|item| sender.member.slots.contains(&item.slot)) {
            return Response::Refused;
        }

        self.tidy(state, known);
        let mut views = Vec::new();
        if let Some(peer) = known.members.peer(from).filter(|_| is_current) {
            state.take_offers(peer, &request.offers);
            views = state.answer_asks(peer, &request, known);
            state.gossip.compare(from, request.knows, known);
        }
        self.contacts.wakeup.notify();

        // Correct whichever record the sender has wrong: this node's, its own, or a retired node's.
        // Versions can be used twice, so only equal digests show that it has this node's right.
        let is_in_doubt: bool = request.receiver_version != state.table.me.version
            || request.knows != known.members.digest();
        let own = is_in_doubt.then(|| Listing {
            member: state.table.me.clone(),
            retired: false,
        });
        let theirs = (!is_current).then_some(sender);
        let now = self.contacts.host.now();
        let disputed = state.exchanges.disputed.filter(|(_, until)| now < *until);
        let disputed =
            disputed.and_then(|(node, _)| Some(known.members.get(node)?.listing.clone()));
        Response::Neighbours(Neighbours {
            knows: known.members.digest(),
            corrections: own.into_iter().chain(theirs.or(disputed)).collect(),
            views,
        })
    }
}

impl State {
    /// Has a position ask `peer` again if the view that `peer` offers is not the one that was
    /// copied.
    fn take_offers(&mut self, peer: &Peer, offers: &[SlotDigest]) {
        for offer in offers {
            if let Some((before, _)) = self.table.around(peer.id().position(offer.slot)) {
                let position = &mut self.table.positions[before];
                if offer.digest.is_none() || offer.digest != position.copied {
                    position.asked.retain(|asked| asked.id() != peer.id());
                }
            }
        }
    }

    /// Considers `peer` as the predecessor of each position asked about, and returns the views that
    /// `peer` lacks.
    fn answer_asks(&mut self, peer: &Peer, request: &Stabilize, known: &Known) -> Vec<View> {
        let knows_all = request.knows == known.members.digest();
        let mut sent = BTreeSet::from([peer.id(), self.table.me.id]);
        let mut node_ref = |peer: &Peer| peer.node_ref(knows_all || !sent.insert(peer.id()));
        let mut views = Vec::new();
        for ask in &request.asks {
            let Some((_, after)) = self.table.around(peer.id().position(ask.slot)) else {
                break;
            };
            let position = &mut self.table.positions[after];
            position.notify(peer, known);
            let digest = position.digest();
            if ask.digest != Some(digest) {
                views.push(View {
                    slot: ask.slot,
                    digest,
                    predecessor: position.predecessor.as_ref().map(&mut node_ref),
                    successors: position.listed().map(&mut node_ref).collect(),
                });
            }
        }
        views
    }
}
