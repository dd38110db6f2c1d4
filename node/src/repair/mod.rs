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
mod intake;
mod leave;
mod pace;
mod reconcile;
mod survey;
mod trash;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dhtfs_chord::NodeId;
use dhtfs_rpc::RepairProgress;
use dhtfs_storage::{BlockId, Keyspace, Span};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use self::absence::Absences;
use self::compare::ArcState;
use self::leave::Handover;
use self::pace::RateLimiter;
use crate::Node;

/// How often the node looks for a reason to make a pass.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The backoff between passes. Any change in the ring or in the store's damage resets it.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// What repair shares with the requests of other nodes.
#[derive(Default)]
pub(crate) struct Repair {
    woken: AtomicBool,
    progress: Mutex<RepairProgress>,
    /// The copies that this node may be about to drop, and so must not vouch for.
    handing_over: Mutex<BTreeSet<(Keyspace, BlockId)>>,
    /// Held while fetching, so that two offers of one block cause one transfer.
    fetching: tokio::sync::Mutex<RateLimiter>,
    handover: Mutex<Handover>,
    /// While this node is leaving, the others whose disks are faulty. It does not wait for them.
    faulty_targets: Mutex<BTreeSet<NodeId>>,
}

impl Repair {
    /// Asks for a pass soon.
    pub(crate) fn wake(&self) {
        self.woken.store(true, Ordering::Relaxed);
    }

    /// Whether bodies are being fetched, or the limit on that is holding further ones back.
    pub(crate) fn is_fetching(&self) -> bool {
        !self.fetching.try_lock().is_ok_and(|pace| pace.is_idle())
    }

    pub(crate) fn progress(&self) -> RepairProgress {
        *self.progress.lock()
    }
}

/// What one pass leaves to the next.
#[derive(Default)]
struct PassState {
    absences: Absences,
    /// Arcs that still differ although all that could be done was done, as beside a full node.
    exhausted: BTreeMap<(Keyspace, Span), (ArcState, Instant)>,
}

impl Node {
    /// Makes passes until the node has left.
    pub(crate) async fn keep_repairing(&self) {
        self.chord.joined().await;
        let mut passes = PassState::default();
        let (mut pause, mut due) = (FIRST_PAUSE, Instant::now());
        let mut seen = self.circumstances();
        loop {
            sleep(POLL_INTERVAL).await;
            let now = self.circumstances();
            let has_reason = self.repair.woken.swap(false, Ordering::Relaxed)
                || now.0 != seen.0
                || now.1 > seen.1
                || passes.absences.has_run_out(self.settings.repair_after);
            seen = now;
            if has_reason {
                pause = FIRST_PAUSE;
            } else if Instant::now() < due {
                continue;
            }
            if self.is_leaving() && self.depart(&mut passes).await {
                return;
            }
            self.pass(&mut passes).await;
            due = Instant::now() + pause;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// The count of changes in the ring, and of copies that this node knows it has lost.
    fn circumstances(&self) -> (u64, u64) {
        (self.chord.changes(), self.store().usage().wanted)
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
        passes.absences.end_pass(self.settings.repair_after);
        self.repair.progress.lock().passes += 1;
    }
}
