//! The state of a node that leaves. Repair moves its blocks (`repair/leave.rs`).

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dhtfs_chord::{Member, MemberState, NodeId};
use dhtfs_rpc::{Refusal, Response, is_relay_only};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Membership;

/// For this long after a hand-over is given up, `leave` is told so. A later `leave` starts a new
/// one.
const GIVE_UP_NOTICE_LIFETIME: Duration = Duration::from_secs(10);

/// How far a request to leave has got.
#[derive(Default)]
pub(super) struct Departure {
    /// Set when a hand-over was given up, until the home that asked has been told.
    abandoned: Mutex<Option<Instant>>,
    /// Whether to leave even if the others cannot take everything.
    is_forced: AtomicBool,
    /// Notified when the home that asked is told that the node has left.
    reported: Notify,
    /// Set when the node begins to leave, until repair has noticed.
    is_new: AtomicBool,
    /// Set when a relay-only node is asked to leave, which its standing cannot show.
    is_relay_leaving: AtomicBool,
}

impl Membership {
    /// Whether it takes no blocks, as a relay-only node never does.
    pub(crate) fn is_leaving(&self) -> bool {
        self.chord.me().standing != MemberState::Active
    }

    /// Whether it has been asked to leave.
    pub(crate) fn is_departing(&self) -> bool {
        self.is_leaving()
            && (!is_relay_only(&self.chord.me())
                || self.departure.is_relay_leaving.load(Ordering::Relaxed))
    }

    /// Answers `Leave`: starts a hand-over of everything, which repair carries out, or says how
    /// much remains.
    pub(crate) fn leave(&self, is_forced: bool) -> Result<Response, Refusal> {
        let mut abandoned = self.departure.abandoned.lock();
        let has_given_up =
            (abandoned.take()).is_some_and(|at| at.elapsed() < GIVE_UP_NOTICE_LIFETIME);
        if has_given_up && !is_forced {
            return Err(Refusal::NoHeirs);
        }
        // The last request counts, so a plain `leave` takes back a forced one that was interrupted.
        self.departure.is_forced.store(is_forced, Ordering::Relaxed);
        if is_relay_only(&self.chord.me()) {
            self.departure
                .is_relay_leaving
                .store(true, Ordering::Relaxed);
            self.departure.is_new.store(true, Ordering::Relaxed);
        } else if !self.is_leaving() {
            if !is_forced && !self.has_enough_handoff_targets() {
                return Err(Refusal::NoHeirs);
            }
            self.announce(MemberState::Leaving);
            self.departure.is_new.store(true, Ordering::Relaxed);
        }
        let remaining = match self.chord.me().standing {
            MemberState::Left => {
                self.departure.reported.notify_one();
                0
            }
            _ => self.disk.holdings().max(1),
        };
        Ok(Response::Leaving { remaining })
    }

    /// Gives up leaving, because the others cannot take everything.
    pub(crate) fn stay(&self) {
        let mut abandoned = self.departure.abandoned.lock();
        *abandoned = Some(Instant::now());
        if !self
            .departure
            .is_relay_leaving
            .swap(false, Ordering::Relaxed)
        {
            self.announce(MemberState::Active);
        }
    }

    /// The other active members, up or not: those to which a leaving node can hand its blocks.
    pub(crate) fn handoff_targets(&self) -> Vec<NodeId> {
        let members = self.chord.members().into_iter();
        let active = members.filter(|member| member.standing == MemberState::Active);
        active.map(|m| m.id).filter(|&id| id != self.id).collect()
    }

    /// The [`handoff_targets`](Self::handoff_targets) that are not suspect.
    pub(crate) fn handoff_targets_up(&self) -> Vec<Arc<Member>> {
        let handoff_targets = self.handoff_targets().into_iter();
        let up = handoff_targets.filter(|&target| !self.chord.is_suspect(target));
        up.filter_map(|target| self.chord.member(target)).collect()
    }

    /// Whether enough other nodes are up to hold as many copies as the ring can without this node.
    pub(crate) fn has_enough_handoff_targets(&self) -> bool {
        self.handoff_targets_up().len()
            >= self.handoff_targets().len().clamp(1, self.peers.copies())
    }

    /// Whether the node has begun to leave since the last call.
    pub(crate) fn take_new_departure(&self) -> bool {
        self.departure.is_new.swap(false, Ordering::Relaxed)
    }

    /// Whether the node is to leave even if the others cannot take everything.
    pub(crate) fn is_departure_forced(&self) -> bool {
        self.departure.is_forced.load(Ordering::Relaxed)
    }

    /// Resolves when the home that asked has been told that the node has left.
    pub(crate) async fn departure_reported(&self) {
        self.departure.reported.notified().await;
    }
}
