//! Calls to peers, and what their outcomes teach about each one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::{Mutex, MutexGuard};

use super::health::Health;
use super::members::Members;
use super::peer::Peer;
use crate::{Host, Id, Member, NodeId, Request, Response, Settings, Unreachable};

/// What nodes and clients have in common: a host, and the peers they know.
pub(crate) struct Contacts {
    pub host: Arc<dyn Host>,
    pub settings: Settings,
    pub own: Option<NodeId>,
    /// Seeds that are no more than an id and an address. They serve only to start lookups.
    pub introducers: Vec<Arc<Member>>,
    /// Notified whenever upkeep may have something to do.
    pub wakeup: Wakeup,
    known: Mutex<Known>,
}

pub(crate) struct Known {
    pub members: Members,
    pub health: Health,
}

impl Contacts {
    pub fn new(
        host: Arc<dyn Host>,
        own: Option<Arc<Member>>,
        mut seeds: Vec<Arc<Member>>,
        settings: Settings,
    ) -> Contacts {
        let settings = settings.within_limits();
        let mut members = Members::new(host.clone(), settings.members);
        if let Some(own) = &own {
            members.set_own(own.clone());
        }
        seeds.retain(|seed| !members.learn(seed, false) && members.get(seed.id).is_none());
        let health = Health::new(&settings);
        Contacts {
            host,
            settings,
            own: own.map(|own| own.id),
            introducers: seeds,
            wakeup: Wakeup::default(),
            known: Mutex::new(Known { members, health }),
        }
    }

    /// Lock order: `Chord::state` is taken before this lock, never after.
    pub fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock()
    }

    /// Calls a peer and notes whether, and how fast, it answered.
    pub async fn call(&self, to: &Arc<Member>, request: Request) -> Result<Response, Unreachable> {
        let started = self.host.now();
        let outcome = self.host.call(to.clone(), request).await;
        let outcome = outcome.ok().filter(Response::is_within_limits);
        let now = self.host.now();
        let Known { members, health } = &mut *self.known();
        // A call to an outdated record may have gone to an old address, and is not held against the
        // peer.
        let entry = members.get_mut(to.id);
        if let Some(entry) = entry.filter(|entry| entry.listing.member.version == to.version) {
            if outcome.is_some() {
                entry.last_answer = Some(now);
                entry.round_trip = Some(smoothed(entry.round_trip, now.saturating_sub(started)));
                if health.answered(to.id) {
                    self.wakeup.notify();
                }
            } else if entry.last_answer.is_none_or(|at| at <= started) {
                health.failed(to.id, to.version, now);
                self.wakeup.notify();
            }
        }
        outcome.ok_or(Unreachable)
    }

    /// Notes that a call has outlasted [`Contacts::hedge_timeout`].
    pub fn overdue(&self, peer: &Member) {
        let now = self.host.now();
        self.known().health.overdue(peer.id, peer.version, now);
        self.wakeup.notify();
    }

    /// How long to wait for this peer before turning to another as well.
    pub fn hedge_timeout(&self, node: NodeId) -> Duration {
        let usual = self.settings.patience;
        let known = self.known();
        let round_trip = known.members.get(node).and_then(|entry| entry.round_trip);
        round_trip.map_or(usual, |time| (time * 2).clamp(usual, usual * 4))
    }
}

impl Known {
    /// Up to `count` distinct nodes other than `own` that most closely precede `key`.
    pub fn preceding(&self, key: Id, own: Option<NodeId>, count: usize) -> Vec<Peer> {
        let mut nearest: Vec<Peer> = Vec::new();
        for peer in self.members.counterclockwise(key) {
            if nearest.len() == count {
                break;
            }
            if Some(peer.id()) != own && !nearest.contains(peer) {
                nearest.push(peer.clone());
            }
        }
        nearest
    }

    /// Every member that is neither departed nor suspect, this node included.
    pub fn unsuspected(&self) -> impl Iterator<Item = &Peer> {
        let peers = self.members.peers();
        peers.filter(|peer| !self.health.is_suspect(peer.id()))
    }
}

/// The next round-trip estimate. It falls at once and rises by an eighth of the difference, since
/// handshakes and queues only ever add to a round trip.
fn smoothed(estimate: Option<Duration>, sample: Duration) -> Duration {
    estimate.map_or(sample, |old| sample.min((old * 7 + sample) / 8))
}

/// A wake-up flag for the upkeep task, which has no runtime to get a `Notify` from.
#[derive(Default)]
pub(crate) struct Wakeup {
    is_set: AtomicBool,
    listener: AtomicWaker,
}

impl Wakeup {
    pub fn notify(&self) {
        self.is_set.store(true, Ordering::SeqCst);
        self.listener.wake();
    }

    /// Ready if it has been notified since it was last ready.
    pub fn poll(&self, context: &Context<'_>) -> Poll<()> {
        self.listener.register(context.waker());
        if self.is_set.swap(false, Ordering::SeqCst) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}
