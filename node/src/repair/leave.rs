//! Leaving: making passes until the other nodes have everything, or can take no more.
//!
//! A leaving node is on no preference list, so ordinary passes hand over all its rows. If they
//! cannot, the node stays. Only a forced leave goes with the last good copy of a block, and it
//! records a [`Loss`] first.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dhtfs_chord::{MemberState, NodeId};
use dhtfs_rpc::{Loss, LossCause, Request, Response};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{POLL_INTERVAL, PassState, Repair};
use crate::peers::told::Told;

/// A leaving node stays if, for this long, it hands nothing over and no other node fetches.
const LEAVE_STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// The most time for any other member to hear of this node's loss.
const LOSS_TIMEOUT: Duration = Duration::from_secs(10);
/// The most time for the news that a node has left to get out.
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(4);

/// What became of the copies of a leaving node in one pass.
#[derive(Clone, Copy, Default)]
pub(super) struct LeaveCounts {
    /// Those that at least one other node has confirmed.
    pub(super) confirmed: u64,
    /// Those that are handed over, but cannot be dropped from a read-only disk.
    pub(super) undroppable: u64,
    /// Those whose body is damaged here, and confirmed by no other node.
    pub(super) damaged: u64,
}

impl Repair {
    /// Hands everything over and tells the ring. If some copies cannot be handed over, the node
    /// stays, unless the leave is forced. Returns whether the node has left.
    pub(super) async fn depart(&self, passes: &mut PassState) -> bool {
        let last_copies = match self.hand_over_everything(passes).await {
            Ok(()) => 0,
            Err(last_copies) if self.membership.is_departure_forced() => last_copies,
            Err(_) => {
                self.membership.stay();
                return false;
            }
        };
        // A row without a body is the only evidence that its block is lost, and it leaves with this
        // node. So such rows are reported as a loss too.
        let damaged: u64 = self
            .leave_counts
            .lock()
            .damaged
            .min(self.disk.store().usage().wanted);
        self.hand_over_trash(passes).await;
        // The loss is spread before the node announces that it has left, so that the ring never
        // shows it gone and the data safe.
        let mut told: Told<usize> = Told::default();
        if last_copies > 0 || damaged > 0 {
            let loss = Loss::new(self.id, self.chord.me().version, LossCause::Left);
            self.safety.merge_losses(vec![loss]);
            let _ = timeout(LOSS_TIMEOUT, self.safety.spread_losses_to_one(&mut told)).await;
        } else {
            self.safety.spread_losses(&mut told).await;
        }
        self.membership.announce(MemberState::Left);
        let _ = timeout(ANNOUNCE_TIMEOUT, self.chord.announced()).await;
        // For a member that could be reached only in time for the announcement.
        self.safety.spread_losses(&mut told).await;
        // A faulty disk may not take the file that says the node has left, so stay up until the
        // `leave` command has heard it over the network.
        if self.disk.fault().is_some() {
            let _ = timeout(ANNOUNCE_TIMEOUT, self.membership.departure_reported()).await;
            sleep(POLL_INTERVAL).await;
        }
        true
    }

    /// Makes passes until every live body is handed over. If no progress is made for
    /// [`LEAVE_STALL_TIMEOUT`], it fails with the number of copies that no other node has
    /// confirmed. That may be 0, when each has been confirmed, but by too few nodes to drop it.
    async fn hand_over_everything(&self, passes: &mut PassState) -> Result<(), u64> {
        self.faulty_targets.lock().clear();
        self.review_targets().await;
        let mut fewest = u64::MAX;
        let mut progressed = Instant::now();
        let mut fetched = self.fetched_by_targets().await;
        loop {
            let held_before = self.disk.holdings();
            passes.exhausted.clear();
            *self.leave_counts.lock() = LeaveCounts::default();
            self.pass(passes).await;
            // Writes that began before the node started leaving get time to show.
            sleep(POLL_INTERVAL).await;
            let counts = *self.leave_counts.lock();
            let remaining = self.disk.holdings().saturating_sub(counts.undroppable);
            // A body may be found damaged only as it is fetched, after the pass has counted its row.
            // One more pass then counts it as damaged, or the node would leave with no loss recorded.
            let has_counted_damage: bool =
                self.disk.store().usage().wanted == 0 || held_before <= counts.undroppable;
            if remaining == 0 && has_counted_damage && self.has_passed_on_claims() {
                return Ok(());
            }
            let is_hopeless = self.membership.is_departure_forced()
                && !self.membership.has_enough_handoff_targets();
            if remaining < fewest {
                (fewest, progressed) = (remaining, Instant::now());
            } else if is_hopeless || progressed.elapsed() > LEAVE_STALL_TIMEOUT {
                // Under `--limit-repair` one block can take minutes to reach all its holders.
                let before = std::mem::replace(&mut fetched, self.fetched_by_targets().await);
                let has_fetched = |(target, count)| before.get(target).is_some_and(|it| it < count);
                if !fetched.iter().any(has_fetched) && !self.review_targets().await {
                    return Err(remaining.min(held_before.saturating_sub(counts.confirmed)));
                }
                progressed = Instant::now();
            }
        }
    }

    /// Whether the rows without a body can be left behind. Such a row cannot be confirmed if nobody
    /// who is up has the block, but a node that is away may have the block and lack the row's
    /// claims.
    fn has_passed_on_claims(&self) -> bool {
        let is_away = |target: NodeId| self.chord.is_suspect(target);
        self.disk.store().usage().wanted == 0
            || !self.membership.handoff_targets().into_iter().any(is_away)
    }

    /// How many bodies each handoff target that answers has fetched since it started.
    async fn fetched_by_targets(&self) -> BTreeMap<NodeId, u64> {
        let handoff_targets = self.membership.handoff_targets_up();
        let ask = |target| self.peers.call(target, Request::Report, Vec::new());
        let replies = join_all(handoff_targets.iter().map(ask)).await;
        let mut fetched = BTreeMap::new();
        for (target, reply) in handoff_targets.iter().zip(replies) {
            if let Ok(Response::Report(report)) = reply.map(|reply| reply.response) {
                fetched.insert(target.id, report.repair.fetched_blocks);
            }
        }
        fetched
    }

    /// Notes which handoff targets have faulty disks. Returns whether there is reason to go on: one
    /// is still fetching, or one has turned faulty and can now be passed over.
    async fn review_targets(&self) -> bool {
        let handoff_targets = self.membership.handoff_targets_up();
        let answers = join_all(
            handoff_targets
                .iter()
                .map(|target| self.peers.health_of(target)),
        )
        .await;
        let mut faulty = BTreeSet::new();
        let mut is_any_fetching = false;
        for (target, health) in handoff_targets.iter().zip(answers) {
            match health {
                Some(health) if health.fault.is_some() => _ = faulty.insert(target.id),
                Some(health) => is_any_fetching |= health.is_fetching,
                None => {}
            }
        }
        let known = &mut *self.faulty_targets.lock();
        let is_news = !faulty.is_subset(known);
        known.extend(faulty);
        is_any_fetching || is_news
    }
}
