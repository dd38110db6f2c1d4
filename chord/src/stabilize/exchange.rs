//! The exchange between neighbours that keeps the ring in order.
//!
//! Each position asks the closest node it knows of ahead, and offers its view to the closest one
//! behind. A node becomes a successor only by answering. Joining, healing and merging therefore
//! all come down to hearing of a closer node, from whatever source.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::time::Duration;

use futures::future::{self, Either};

use super::position::Position;
use crate::chord::{Chord, State};
use crate::limits::MAX_ASKS;
use crate::membership::contacts::Known;
use crate::membership::peer::Peer;
use crate::message::{Listing, Neighbours, NodeRef, SlotDigest, Stabilize, View};
use crate::{NodeId, Request, Response, Settings};

/// The exchanges that are owed or under way.
#[derive(Default)]
pub(crate) struct Exchanges {
    /// Nodes that are due an exchange even if they are not neighbours, so that they get this node's
    /// record.
    pub to_greet: BTreeSet<NodeId>,
    /// The exchanges in flight: at most one for each node, with the version of the record that was
    /// dialled.
    pub under_way: BTreeMap<NodeId, u64>,
    /// A retired node that a neighbour still lists, and the time until which answers carry its
    /// retirement. The news thus travels toward the node, which supersedes it if it is running
    /// after all.
    pub disputed: Option<(NodeId, Duration)>,
}

impl Exchanges {
    /// Looks in `view` for records that differ from this node's of the same version, and says whether
    /// there are any. Each such member is asked, unless the record at hand does not reach it.
    fn check_rivals(&mut self, view: &View, known: &mut Known) -> bool {
        let mut is_contested: bool = false;
        for node_ref in view.successors.iter().chain(&view.predecessor) {
            if let NodeRef::Record(member) = node_ref
                && known.members.has_rival(member, false)
            {
                is_contested = true;
                if known.health.is_suspect(member.id) {
                    known.members.replace_rival(member, false);
                } else {
                    self.to_greet.insert(member.id);
                }
            }
        }
        is_contested
    }
}

/// What one exchange is to carry.
#[derive(Default)]
struct Batch {
    asks: Vec<SlotDigest>,
    offers: Vec<SlotDigest>,
}

impl State {
    /// The exchanges to start now, one per peer.
    pub fn plan_exchanges(&mut self, known: &Known, settings: &Settings) -> Vec<(Peer, Stabilize)> {
        let me = &self.table.me;
        let Exchanges {
            to_greet,
            under_way,
            ..
        } = &mut self.exchanges;
        let is_free = |peer: &Peer| under_way.get(&peer.id()) != Some(&peer.member().version);
        let mut batches: BTreeMap<NodeId, Batch> = BTreeMap::new();

        for position in &mut self.table.positions {
            let slot = position.slot;
            let view = position.digest();
            // Chord's stabilize and notify: ask the closest known node ahead for its view. The
            // digest of the copy at hand spares the answer if nothing has changed.
            for peer in nearest(known.members.clockwise(position.id), me.id, known, settings) {
                if is_free(peer) && !position.asked.contains(peer) {
                    let asks = &mut batches.entry(peer.id()).or_default().asks;
                    if asks.len() < MAX_ASKS {
                        let digest = position
                            .copied
                            .filter(|_| position.successor() == Some(peer));
                        asks.push(SlotDigest { slot, digest });
                        position.asked.push(peer.clone());
                    }
                }
            }

            // Push changes backwards without waiting for the next round: when the view or the
            // closest node behind has changed, everyone behind is offered the view again.
            let behind = known.members.counterclockwise(position.id);
            let behind = nearest(behind, me.id, known, settings);
            let offered = (view, behind.first().map(|peer| peer.id()));
            if std::mem::replace(&mut position.offered, offered) != offered {
                position.told.clear();
            }
            // A displaced predecessor gets an offer too. Its answer to that is to ask again, and so
            // it hears of its new, closer successor.
            let displaced = position.displaced.take_if(|peer| is_free(peer));
            let copiers = position.predecessor.iter().chain(&displaced);
            for peer in behind.into_iter().chain(copiers) {
                if peer.id() != me.id && is_free(peer) && !position.told.contains(peer) {
                    let digest = Some(view).filter(|_| position.predecessor.as_ref() == Some(peer));
                    let offers = &mut batches.entry(peer.id()).or_default().offers;
                    offers.push(SlotDigest { slot, digest });
                    position.told.push(peer.clone());
                }
            }
        }
        // A greeting is an exchange with no asks or offers. It stays queued while the peer is busy.
        to_greet.retain(|&node| match known.members.peer(node) {
            Some(peer) if !is_free(peer) => true,
            Some(_) if node != me.id => {
                batches.entry(node).or_default();
                false
            }
            _ => false,
        });

        // One request for each peer carries the asks and offers of all positions.
        let address = |(node, Batch { asks, offers })| {
            let entry = known.members.get(node)?;
            let peer = entry.peer.clone()?;
            under_way.insert(node, peer.member().version);
            let request = Stabilize {
                sender: (entry.has_seen_us != Some(me.version)).then(|| me.clone()),
                sender_version: me.version,
                receiver_version: peer.member().version,
                knows: known.members.digest(),
                asks,
                offers,
            };
            Some((peer, request))
        };
        batches.into_iter().filter_map(address).collect()
    }

    /// Forgets what was asked of and offered to `node` in this round, so that the next plan sends
    /// it again.
    pub fn start_over_with(&mut self, node: NodeId) {
        for Position { asked, told, .. } in &mut self.table.positions {
            asked.retain(|peer| peer.id() != node);
            told.retain(|peer| peer.id() != node);
        }
    }
}

/// The peers to contact along `walk`, which ends at this node: the first that is not suspect, and
/// further ones for as long as the last is slow to answer. A run of dead nodes is thus found out in
/// one timeout.
fn nearest<'a>(
    walk: impl Iterator<Item = &'a Peer>,
    own: NodeId,
    known: &Known,
    settings: &Settings,
) -> Vec<&'a Peer> {
    let mut nearest = Vec::new();
    for peer in walk.take_while(|peer| peer.id() != own) {
        if !known.health.is_suspect(peer.id()) && !nearest.contains(&peer) {
            nearest.push(peer);
            if !known.health.is_doubtful(peer.id()) || nearest.len() > settings.successors {
                break;
            }
        }
    }
    nearest
}

impl Chord {
    /// Carries out one planned exchange.
    pub(crate) async fn exchange(&self, peer: Peer, request: Stabilize) {
        let contacts = &self.contacts;
        let node = peer.id();
        let version = request.sender_version;
        let has_introduced = request.sender.is_some();
        let slots: Vec<u16> = request.asks.iter().map(|ask| ask.slot).collect();
        let call = pin!(contacts.call(peer.member(), Request::Stabilize(request)));
        // An overdue peer is marked doubtful, so that the next plan contacts the node after it too.
        // The call itself goes on.
        let hedge_timeout = contacts.host.sleep(contacts.hedge_timeout(node));
        let outcome = match future::select(call, hedge_timeout).await {
            Either::Left((outcome, _)) => outcome,
            Either::Right(((), call)) => {
                contacts.overdue(peer.member());
                call.await
            }
        };

        let state = &mut *self.state.lock();
        let known = &mut *contacts.known();
        if state.exchanges.under_way.get(&node) == Some(&peer.member().version) {
            state.exchanges.under_way.remove(&node);
        }
        let mut has_seen_us = None;
        match outcome {
            Ok(Response::Neighbours(answer)) => {
                // Otherwise it may have another record of this node with the same version.
                has_seen_us = (answer.knows == known.members.digest()).then_some(version);
                for position in &mut state.table.positions {
                    position.is_confirmed |= slots.contains(&position.slot);
                }
                self.take_answer(state, known, node, answer);
            }
            // The peer lacks this node's record, which the next request will carry.
            Ok(Response::Stranger) if !has_introduced => state.start_over_with(node),
            Ok(_) => {
                let now = contacts.host.now();
                known.health.failed(node, peer.member().version, now);
            }
            Err(_) => state.start_over_with(node),
        }
        if let Some(entry) = known.members.get_mut(node) {
            entry.has_seen_us = has_seen_us;
            entry.last_checked = Some(contacts.host.now());
        }
    }

    /// Copies the successor lists in a neighbour's answer, and learns the members that it names.
    fn take_answer(&self, state: &mut State, known: &mut Known, node: NodeId, answer: Neighbours) {
        let settings = &state.settings;
        let now = self.contacts.host.now();
        for Listing { member, retired } in &answer.corrections {
            // A node knows best which of two records with one version is its own.
            if !known.members.learn(member, *retired) && member.id == node && !retired {
                known.members.replace_rival(member, false);
            }
        }
        for view in answer.views {
            let is_retired =
                |id: &NodeId| known.members.get(*id).is_some_and(|it| it.listing.retired);
            if let Some(retired) = view.successors.iter().map(NodeRef::id).find(is_retired) {
                state.exchanges.disputed = Some((retired, now + *settings.round.end() * 2));
            }
            let is_contested: bool = state.exchanges.check_rivals(&view, known);
            let mut resolve = |node_ref| {
                let peer = known.members.resolve(node_ref)?;
                known.health.note_sign_of_life(peer.id(), now);
                Some(peer)
            };
            let predecessor = view.predecessor.as_ref().map(&mut resolve);
            let list: Vec<Peer> = view.successors.iter().filter_map(resolve).collect();
            // A list with unknown or contested members is asked for again, so its digest is not remembered.
            let is_complete =
                list.len() == view.successors.len() && predecessor != Some(None) && !is_contested;
            let mut positions = state.table.positions.iter_mut();
            if let Some(position) = positions.find(|position| position.slot == view.slot)
                && let Some(peer) = known.members.peer(node)
                && position.adopt(peer, list, settings)
            {
                position.copied = is_complete.then_some(view.digest);
                #[cfg(feature = "sabotage")]
                if state.is_sabotaged {
                    crate::sabotage::adopt_unchecked(position, predecessor.flatten(), settings);
                }
            }
        }
        state.gossip.compare(node, answer.knows, known);
    }
}
