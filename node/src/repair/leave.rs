//! Leaving: making passes until the other nodes have everything, or can take no more.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dhtfs_chord::{NodeId, Standing};
use dhtfs_rpc::{Loss, LossCause, Request, Response};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{GLANCE, Notes};
use crate::Node;

/// A leaving node stays if, for this long, it hands nothing over and no other node fetches.
const LEAVE_PATIENCE: Duration = Duration::from_secs(20);
/// The most time for the news that a node has left to get out.
const FAREWELL: Duration = Duration::from_secs(4);

/// What became of the copies of a leaving node in one pass.
#[derive(Clone, Copy, Default)]
pub(super) struct Handover {
    /// Those that at least one other node has confirmed.
    pub(super) confirmed: u64,
    /// Those that are handed over, but cannot be dropped from a read-only disk.
    pub(super) undroppable: u64,
}

impl Node {
    /// Hands everything over and tells the ring, or else gives up and stays. Returns whether the
    /// node has left.
    pub(super) async fn depart(&self, notes: &mut Notes) -> bool {
        let last_copies = match self.hand_over_everything(notes).await {
            Ok(()) => 0,
            Err(last_copies) if self.departure.is_forced() => last_copies,
            Err(_) => {
                self.stay();
                return false;
            }
        };
        self.hand_over_trash(notes).await;
        // The loss is spread before the node announces that it has left, so that the ring never
        // shows it gone and the data safe.
        if last_copies > 0 {
            let loss = Loss::new(self.id, self.chord.me().version, LossCause::Left);
            self.merge_losses(vec![loss]);
        }
        self.spread_losses(&mut BTreeMap::new()).await;
        self.announce(Standing::Left);
        let _ = timeout(FAREWELL, self.chord.announced()).await;
        // The home cannot learn the outcome from a file that could not be written.
        if self.disk_fault().is_some() {
            let _ = timeout(FAREWELL, self.departure.reported.notified()).await;
            sleep(GLANCE).await;
        }
        true
    }

    /// Makes passes until the store is empty. If no progress is made for [`LEAVE_PATIENCE`], it
    /// fails with the number of copies that no other node has confirmed.
    async fn hand_over_everything(&self, notes: &mut Notes) -> Result<(), u64> {
        self.repair.faulty_heirs.lock().clear();
        self.review_heirs().await;
        let mut fewest = u64::MAX;
        let mut progressed = Instant::now();
        let mut fetched = self.fetched_by_heirs().await;
        loop {
            let held_before = self.holdings();
            notes.exhausted.clear();
            *self.repair.handover.lock() = Handover::default();
            self.pass(notes).await;
            // Writes that began before the node started leaving get time to show.
            sleep(GLANCE).await;
            let handover = *self.repair.handover.lock();
            let remaining = self.holdings().saturating_sub(handover.undroppable);
            if remaining == 0 && self.has_passed_on_claims() {
                return Ok(());
            }
            let is_hopeless = self.departure.is_forced() && !self.has_enough_heirs();
            if remaining < fewest {
                (fewest, progressed) = (remaining, Instant::now());
            } else if is_hopeless || progressed.elapsed() > LEAVE_PATIENCE {
                // Under `--limit-repair` one block can take minutes to reach all its holders.
                let before = std::mem::replace(&mut fetched, self.fetched_by_heirs().await);
                let has_fetched = |(heir, count)| before.get(heir).is_some_and(|it| it < count);
                if !fetched.iter().any(has_fetched) && !self.review_heirs().await {
                    return Err(remaining.min(held_before.saturating_sub(handover.confirmed)));
                }
                progressed = Instant::now();
            }
        }
    }

    /// Whether the rows without a body can be left behind. Such a row cannot be confirmed if nobody
    /// who is up has the block, but a node that is away may have the block and lack the row's
    /// claims.
    fn has_passed_on_claims(&self) -> bool {
        let is_away = |heir: NodeId| self.chord.is_suspect(heir);
        self.store().usage().wanted == 0 || !self.heirs().into_iter().any(is_away)
    }

    /// How many bodies each handoff target that answers has fetched since it started.
    async fn fetched_by_heirs(&self) -> BTreeMap<NodeId, u64> {
        let heirs = self.heirs_up();
        let ask = |heir| self.call(heir, Request::Report, Vec::new());
        let replies = join_all(heirs.iter().map(ask)).await;
        let mut fetched = BTreeMap::new();
        for (heir, reply) in heirs.iter().zip(replies) {
            if let Ok(Response::Report(report)) = reply.map(|reply| reply.response) {
                fetched.insert(heir.id, report.repair.fetched_blocks);
            }
        }
        fetched
    }

    /// Notes which handoff targets have faulty disks. Returns whether there is reason to go on: one
    /// is still fetching, or one has turned faulty and can now be passed over.
    async fn review_heirs(&self) -> bool {
        let heirs = self.heirs_up();
        let answers = join_all(heirs.iter().map(|heir| self.health_of(heir))).await;
        let mut faulty = BTreeSet::new();
        let mut is_any_fetching = false;
        for (heir, health) in heirs.iter().zip(answers) {
            match health {
                Some(health) if health.fault.is_some() => _ = faulty.insert(heir.id),
                Some(health) => is_any_fetching |= health.is_fetching,
                None => {}
            }
        }
        let known = &mut *self.repair.faulty_heirs.lock();
        let is_news = !faulty.is_subset(known);
        known.extend(faulty);
        is_any_fetching || is_news
    }
}
