//! A node's own record and its state in the ring: joining, moving, leaving, and retiring another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dhtfs_chord::{Host, Member, MemberState, NodeId, Retirement, Router, choose_slots, next_move};
use dhtfs_rpc::{Refusal, Request, Response, node_id, sign_member};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use crate::{Node, Parts, SafetyState};

const RECORD_CHECK: Duration = Duration::from_millis(500);
/// Moving positions moves blocks, so it waits until the ring has not changed for this long.
const REBALANCE_DELAY: Duration = Duration::from_secs(15 * 60);
/// For this long after a hand-over is given up, `leave` is told so. A later `leave` starts a new
/// one.
const GIVE_UP_NOTICE_LIFETIME: Duration = Duration::from_secs(10);

/// What a node keeps between runs, beside its store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// Its own record.
    pub me: Option<Member>,
    /// The other members.
    pub members: Vec<Member>,
    /// The nodes that were declared gone.
    pub retired: Vec<Retirement>,
    /// What it knew of its store and of the ring's losses.
    pub safety: Option<SafetyState>,
}

/// How far a request to leave has got.
#[derive(Default)]
pub(crate) struct Departure {
    /// Set when a hand-over was given up, until the home that asked has been told.
    abandoned: Mutex<Option<Instant>>,
    /// Whether to leave even if the others cannot take everything.
    is_forced: AtomicBool,
    /// Notified when the home that asked is told that the node has left.
    pub(crate) reported: Notify,
}

impl Departure {
    pub(crate) fn is_forced(&self) -> bool {
        self.is_forced.load(Ordering::Relaxed)
    }
}

/// The record with which a node starts. It always has a new version, which tells the others that
/// the node may have missed or lost something while it was down.
pub(crate) async fn initial_record(parts: &Parts, host: &Arc<dyn Host>) -> Member {
    let id = node_id(parts.key.public().id());
    let others = parts.memory.members.iter().filter(|member| member.id != id);
    let seeds: Vec<_> = others.cloned().map(Arc::new).collect();
    let ring_settings = dhtfs_chord::Settings::for_copies(parts.copies);
    let router = (!seeds.is_empty()).then(|| Router::new(Arc::clone(host), seeds, ring_settings));
    let (previous, capacity) = (parts.memory.me.as_ref(), parts.settings.capacity);
    let (slots, unit) = choose_slots(router.as_ref(), id, capacity, previous).await;
    let member = Member {
        id,
        version: previous.map_or(1, |previous| previous.version.saturating_add(1)),
        addresses: parts.addresses.clone(),
        zone: parts.settings.zone.clone(),
        capacity,
        unit,
        slots,
        standing: MemberState::Active,
        proof: Vec::new(),
    };
    sign_member(member, &parts.key)
}

impl Node {
    /// What to keep for its next run.
    pub fn memory(&self) -> Memory {
        Memory {
            me: Some((*self.chord.me()).clone()),
            members: self.chord.remembered(),
            retired: self.chord.retired(),
            safety: Some(self.safety_state()),
        }
    }

    /// Every member that it knows, itself and those that are down included.
    pub fn members(&self) -> Vec<Member> {
        let mut members = self.chord.members();
        members.retain(|member| member.id != self.id);
        members.insert(0, self.chord.me());
        members.into_iter().map(Arc::unwrap_or_clone).collect()
    }

    /// Supersedes any record of this node that an earlier run left in the ring, for ever.
    pub(crate) async fn keep_record_current(&self) {
        loop {
            sleep(RECORD_CHECK).await;
            if self.chord.outdated().is_some() {
                self.announce(self.chord.me().standing);
            }
        }
    }

    /// Moves this node's positions when the ring is out of balance and it is this node's turn.
    /// The move is a change, so the next one waits for calm again.
    pub(crate) async fn keep_balanced(&self) {
        let most_members = dhtfs_chord::Settings::for_copies(self.copies).members;
        loop {
            let changes = self.chord.changes();
            sleep(REBALANCE_DELAY).await;
            let (members, copies) = (self.chord.members(), self.copies);
            let is_calm = || self.chord.changes() == changes;
            let all_up = members
                .iter()
                .all(|member| !self.chord.is_suspect(member.id));
            if !is_calm() || !all_up || members.len() >= most_members {
                continue;
            }
            let next = self.disk.compute(move || Ok(next_move(&members, copies)));
            if let Ok(Some((mover, slots))) = next.await
                && mover == self.id
                && is_calm()
            {
                tracing::info!("moving this node's positions to balance the ring");
                self.revise(|me| me.slots = slots);
            }
        }
    }

    pub(crate) fn announce(&self, standing: MemberState) {
        self.revise(|me| me.standing = standing);
    }

    fn revise(&self, change: impl FnOnce(&mut Member)) {
        let mut member = Arc::unwrap_or_clone(self.chord.me());
        let highest = member.version.max(self.chord.outdated().unwrap_or(0));
        member.version = highest.saturating_add(1);
        change(&mut member);
        self.chord.announce(sign_member(member, &self.key));
    }

    pub(crate) fn is_leaving(&self) -> bool {
        self.chord.me().standing != MemberState::Active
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
        if !self.is_leaving() {
            if !is_forced && !self.has_enough_handoff_targets() {
                return Err(Refusal::NoHeirs);
            }
            self.announce(MemberState::Leaving);
            self.repair.wake();
        }
        let remaining = match self.chord.me().standing {
            MemberState::Left => {
                self.departure.reported.notify_one();
                0
            }
            _ => self.holdings().max(1),
        };
        Ok(Response::Leaving { remaining })
    }

    /// Gives up leaving, because the others cannot take everything.
    pub(crate) fn stay(&self) {
        let mut abandoned = self.departure.abandoned.lock();
        *abandoned = Some(Instant::now());
        self.announce(MemberState::Active);
    }

    /// The other members on which blocks may lie, up or not.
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
        self.handoff_targets_up().len() >= self.handoff_targets().len().clamp(1, self.copies)
    }

    /// How many live blocks and records it has.
    pub(crate) fn holdings(&self) -> u64 {
        let usage = self.store().usage();
        usage.blocks + usage.records
    }

    /// Answers `Retire`. It refuses a node that still answers.
    pub(crate) async fn retire(&self, node: NodeId) -> Result<Response, Refusal> {
        if self.chord.has_departed(node) {
            return Ok(Response::Done);
        }
        if node == self.id {
            return Err(Refusal::StillUp(node));
        }
        let member = self.chord.member(node).ok_or(Refusal::NoSuchNode(node))?;
        let is_up = !self.chord.is_suspect(node)
            && self
                .call(&member, Request::Report, Vec::new())
                .await
                .is_ok();
        if is_up {
            return Err(Refusal::StillUp(node));
        }
        self.chord.retire(node);
        Ok(Response::Done)
    }
}
