//! Repair: the one mechanism behind failure, joining, leaving and rebalancing.
//!
//! Each node walks the arcs in which it has rows ([`survey`]), compares fingerprints with the arcs'
//! holders ([`compare`]) and offers them the rows where they differ ([`reconcile`]). The receiver
//! fetches what it lacks ([`intake`]). A node that is no holder drops its copy once the holders
//! have confirmed theirs ([`handoff`]). This file decides when a pass is made, and `docs/repair.md`
//! says why no step of one can lose a block.

mod absence;
mod compare;
mod forget;
mod handoff;
mod intake;
mod leave;
mod pace;
mod reconcile;
mod survey;
mod trash;

use std::collections::{BTreeMap, BTreeSet};

use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::Chord;
use dhtfs_chord::NodeId;
use dhtfs_home::Timetable;
use dhtfs_rpc::{Backoff, RepairProgress};
use dhtfs_storage::{BlockId, Keyspace, Span};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::absence::Absences;
use self::compare::ArcState;
use self::leave::LeaveCounts;
use self::pace::RateLimiter;
use crate::Settings;
use crate::disk::Disk;
use crate::membership::Membership;
use crate::peers::Peers;
use crate::safety::Safety;
use crate::upkeep::Upkeep;
use crate::write::Writer;

/// How often the node looks for a reason to make a pass.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The backoff between passes. Any change in the ring or in the store's damage resets it.
const PASS_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));

/// Makes this node's passes, and answers the offers of other nodes.
pub(crate) struct Repair {
    id: NodeId,
    chord: Arc<Chord>,
    peers: Arc<Peers>,
    disk: Arc<Disk>,
    writer: Arc<Writer>,
    upkeep: Arc<Upkeep>,
    membership: Arc<Membership>,
    safety: Arc<Safety>,
    repair_after: Duration,
    limit_repair: Timetable,
    progress: Mutex<RepairProgress>,
    /// The copies that this node may be about to drop, and so must not vouch for.
    handing_over: Mutex<BTreeSet<(Keyspace, BlockId)>>,
    /// Held while fetching, so that two offers of one block cause one transfer.
    fetching: tokio::sync::Mutex<RateLimiter>,
    /// While this node is leaving, the counts of the current pass.
    leave_counts: Mutex<LeaveCounts>,
    /// While this node is leaving, the others whose disks are faulty. It does not wait for them.
    faulty_targets: Mutex<BTreeSet<NodeId>>,
}

impl Repair {
    pub(crate) fn new(
        peers: Arc<Peers>,
        disk: Arc<Disk>,
        writer: Arc<Writer>,
        upkeep: Arc<Upkeep>,
        membership: Arc<Membership>,
        safety: Arc<Safety>,
        settings: &Settings,
    ) -> Self {
        Self {
            id: peers.id(),
            chord: Arc::clone(peers.chord()),
            peers,
            disk,
            writer,
            upkeep,
            membership,
            safety,
            repair_after: settings.repair_after,
            limit_repair: match settings.limit_repair {
                None => settings.network.limit_repair.clone(),
                rate => Timetable::constant(rate),
            },
            progress: Mutex::default(),
            handing_over: Mutex::default(),
            fetching: tokio::sync::Mutex::default(),
            leave_counts: Mutex::default(),
            faulty_targets: Mutex::default(),
        }
    }

    /// Whether bodies are being fetched, or the limit on that is holding further ones back.
    pub(crate) fn is_fetching(&self) -> bool {
        !self.fetching.try_lock().is_ok_and(|pace| pace.is_idle())
    }

    pub(crate) fn progress(&self) -> RepairProgress {
        *self.progress.lock()
    }
}

/// The counters whose rise calls for a pass at once.
struct Triggers {
    ring_changes: u64,
    lost_copies: u64,
}

/// What one pass leaves to the next.
#[derive(Default)]
struct PassState {
    absences: Absences,
    /// Arcs that still differ although all that could be done was done, as beside a full node.
    exhausted: BTreeMap<(Keyspace, Span), (ArcState, Instant)>,
}

impl Repair {
    /// Makes passes until the node has left.
    pub(crate) async fn keep_repairing(&self) {
        self.chord.joined().await;
        let mut passes = PassState::default();
        let mut backoff: Backoff = PASS_BACKOFF;
        let mut due: Instant = Instant::now();
        let mut seen: Triggers = self.triggers();
        loop {
            sleep(POLL_INTERVAL).await;
            let now: Triggers = self.triggers();
            let has_reason = self.membership.take_new_departure()
                || now.ring_changes != seen.ring_changes
                || now.lost_copies > seen.lost_copies
                || passes.absences.has_run_out(self.repair_after);
            seen = now;
            if has_reason {
                backoff.reset();
            } else if Instant::now() < due {
                continue;
            }
            if self.membership.is_departing() && self.depart(&mut passes).await {
                return;
            }
            self.pass(&mut passes).await;
            due = Instant::now() + backoff.next_delay();
        }
    }

    fn triggers(&self) -> Triggers {
        Triggers {
            ring_changes: self.chord.changes(),
            lost_copies: self.disk.store().usage().wanted,
        }
    }

    async fn pass(&self, passes: &mut PassState) {
        passes.absences.begin_pass();
        for keyspace in [Keyspace::Records, Keyspace::Blocks] {
            let arcs = self.survey(keyspace, &mut passes.absences).await;
            self.mend(keyspace, &arcs, passes).await;
            if keyspace == Keyspace::Blocks {
                // The store has logged any failure, and the next pass tries again.
                let _ = self.forget_releases(&arcs).await;
            }
        }
        passes.absences.end_pass(self.repair_after);
        self.progress.lock().passes += 1;
    }
}
