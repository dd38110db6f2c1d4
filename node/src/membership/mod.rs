//! A node's own record and its state in the ring: joining, moving, leaving, and retiring another.

mod departure;
pub(crate) mod ring_settings;

use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::SecretKey;
use dhtfs_chord::{Address, Chord};
use dhtfs_chord::{Host, Member, MemberState, NodeId, Retirement, Router, choose_slots, next_move};
use dhtfs_rpc::{Refusal, Request, Response, RingSettings, is_relay_only, node_id, sign_member};
use parking_lot::Mutex;
use tokio::time::sleep;

use self::departure::Departure;
use crate::disk::Disk;
use crate::peers::Peers;
use crate::{Parts, SafetyState};

const RECORD_CHECK: Duration = Duration::from_millis(500);
/// Moving positions moves blocks, so it waits until the ring has not changed for this long.
const REBALANCE_DELAY: Duration = Duration::from_secs(15 * 60);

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
    /// The ring's settings, if they were ever changed.
    pub ring_settings: Option<RingSettings>,
}

/// The record with which a node starts. It always has a new version, which tells the others that
/// the node may have missed or lost something while it was down.
pub(crate) async fn initial_record(parts: &Parts, host: &Arc<dyn Host>) -> Member {
    let id = node_id(parts.key.public().id());
    let others = parts.memory.members.iter().filter(|member| member.id != id);
    let seeds: Vec<_> = others.cloned().map(Arc::new).collect();
    let ring_settings = dhtfs_chord::Settings::for_copies(parts.copies);
    let router = (!seeds.is_empty()).then(|| Router::new(Arc::clone(host), seeds, ring_settings));
    let previous = parts.memory.me.as_ref();
    let capacity = parts.settings.capacity;
    let stores_nothing: bool = parts.settings.network.is_relay_only;
    // Nodes that joined after a relay took no account of its positions.
    let placed: Option<&Member> = previous.filter(|me| stores_nothing || !is_relay_only(me));
    let (slots, unit) = choose_slots(router.as_ref(), id, capacity, placed).await;
    let member = Member {
        id,
        version: previous.map_or(1, |previous| previous.version.saturating_add(1)),
        addresses: parts.addresses.clone(),
        zone: parts.settings.zone.clone(),
        capacity,
        unit,
        slots,
        standing: if stores_nothing {
            MemberState::Leaving
        } else {
            MemberState::Active
        },
        proof: Vec::new(),
    };
    sign_member(member, &parts.key)
}

/// Owns the node's key, and so every change to its record.
pub(crate) struct Membership {
    id: NodeId,
    key: SecretKey,
    chord: Arc<Chord>,
    peers: Arc<Peers>,
    disk: Arc<Disk>,
    departure: Departure,
    /// Held while the record is changed, so that two changes never take one version.
    revising: Mutex<()>,
}

impl Membership {
    pub(crate) fn new(key: SecretKey, peers: Arc<Peers>, disk: Arc<Disk>) -> Self {
        Self {
            id: peers.id(),
            key,
            chord: Arc::clone(peers.chord()),
            peers,
            disk,
            departure: Departure::default(),
            revising: Mutex::default(),
        }
    }

    /// Every member that it knows, itself and those that are down included.
    pub(crate) fn members(&self) -> Vec<Member> {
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
        let most_members = dhtfs_chord::Settings::for_copies(self.peers.copies()).members;
        loop {
            let changes = self.chord.changes();
            sleep(REBALANCE_DELAY).await;
            let members = self.chord.members();
            let copies = self.peers.copies();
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

    /// Announces the present record again under `version`, if that is higher.
    pub(crate) fn raise_version(&self, version: u64) {
        let _alone = self.revising.lock();
        let mut member: Member = Arc::unwrap_or_clone(self.chord.me());
        member.version = version;
        self.chord.announce(sign_member(member, &self.key));
    }

    /// Announces `addresses`, unless they are those of the record.
    pub(crate) fn set_addresses(&self, addresses: Vec<Address>) {
        let me: Arc<Member> = self.chord.me();
        if me.addresses != addresses && me.standing != MemberState::Left {
            self.revise(|me| me.addresses = addresses);
        }
    }

    fn revise(&self, change: impl FnOnce(&mut Member)) {
        let _alone = self.revising.lock();
        let mut member = Arc::unwrap_or_clone(self.chord.me());
        let highest = member.version.max(self.chord.outdated().unwrap_or(0));
        member.version = highest.saturating_add(1);
        change(&mut member);
        self.chord.announce(sign_member(member, &self.key));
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
                .peers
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
