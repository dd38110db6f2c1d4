//! Handing over: dropping this node's copy of a row once its holders have confirmed theirs.
//!
//! "Handing over" in `docs/repair.md` argues why this never drops the last copies.

use dhtfs_chord::NodeId;
use dhtfs_storage::{Keyspace, Row};

use super::Repair;
use super::reconcile::Tally;
use super::survey::RingArc;
use crate::disk::FaultKind;

impl Repair {
    /// The rows whose copy this node may drop: it is not among their holders, and enough other
    /// nodes have confirmed theirs.
    pub(super) fn surplus(&self, keyspace: Keyspace, tallies: Vec<Tally>) -> Vec<Row> {
        let mut needed = self.peers.copies_of(keyspace);
        if self.membership.is_leaving() {
            // The ring that remains may be too small for the full number. Require every target that
            // is up and sound, but no fewer than a block's copies (or all targets, if there are
            // fewer), and never none. Records, which have more copies, thus do not wait for nodes
            // that are down or faulty.
            let handoff_targets = self.membership.handoff_targets();
            let faulty = self.faulty_targets.lock().clone();
            let up = (handoff_targets.iter())
                .filter(|&target| !self.chord.is_suspect(*target) && !faulty.contains(target));
            let possible = up
                .count()
                .max(handoff_targets.len().min(self.peers.copies()));
            needed = possible.clamp(1, needed);
        }
        let is_surplus = |tally: &Tally| !tally.kept && tally.confirmed.len() >= needed;
        let surplus = tallies.into_iter().filter(is_surplus);
        surplus.map(|tally| tally.row).collect()
    }

    /// Drops this node's copies of `rows`, and returns whether it dropped them all. This is the
    /// only place where a live copy is dropped (promise 4 of `docs/architecture.md`), in three
    /// steps whose order matters: mark, confirm, discard.
    pub(super) async fn hand_over(
        &self,
        keyspace: Keyspace,
        arc: &RingArc,
        rows: Vec<Row>,
        silent: &mut Vec<NodeId>,
    ) -> bool {
        let count = rows.len();
        if count == 0 {
            return true;
        }
        // 1. Mark. From now on this node confirms none of these rows to an offer (see
        // `take_offer`). If several nodes hand over one block at once, the last to mark it gets no
        // confirmation from the others, so it can drop its copy only if nodes outside that group
        // have one.
        *self.handing_over.lock() = rows.iter().map(|row| (keyspace, row.id)).collect();
        // 2. Confirm. The earlier answers predate the marks, so ask again. This time each holder
        // also reads and hashes its copy.
        let tallies = self
            .offer_to_candidates(keyspace, arc, rows, silent, true)
            .await;
        let rows = self.surplus(keyspace, tallies);
        let bodies = rows.iter().filter(|row| row.present).count() as u64;
        // 3. Discard. The store skips a row whose claims have changed since they were confirmed, so
        // a claim that arrived meanwhile is not lost. The marks stay until this call returns. If
        // the disk stalls, it returns while the discard may still land; the node then confirms
        // nothing until the discard has ended (see `Monitor::abandon`).
        let dropped = self
            .disk
            .with(move |store| store.discard(keyspace, &rows))
            .await;
        // A leaving node vouches for nothing, so a copy that it cannot drop is as good as gone.
        if dropped.is_err() && self.is_leaving_read_only().await {
            self.leave_counts.lock().undroppable += bodies;
        }
        let dropped = dropped.unwrap_or(0);
        self.handing_over.lock().clear();
        self.progress.lock().handed_over += dropped as u64;
        dropped == count
    }

    pub(super) async fn is_leaving_read_only(&self) -> bool {
        self.membership.is_leaving()
            && (self.disk.probe().await).is_some_and(|fault| fault.kind == FaultKind::ReadOnly)
    }
}
