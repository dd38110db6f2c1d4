//! The store's background work: emptying the trash, compaction, checkpoints and scrub.

use std::time::Duration;

use dhtfs_rpc::Refusal;
use tokio::time::{Instant, sleep};

use crate::Node;

const ROUND: Duration = Duration::from_secs(1);
const ROUNDS_PER_CHECKPOINT: u64 = 5;
/// After a failure of the disk, so that its log does not fill with one error.
const AFTER_FAILURE: Duration = Duration::from_secs(30);
const SCRUB_STEP_BYTES: u64 = 8 << 20;
const SCRUB_REST: Duration = Duration::from_millis(1);
/// Scrub reads at most this many bytes a second.
const SCRUB_RATE: f64 = (64 << 20) as f64;

impl Node {
    pub(crate) async fn keep_store(&self) {
        for round in 1u64.. {
            sleep(ROUND).await;
            // On a failing disk, upkeep would take every copy for damaged.
            if self.disk.confirmed_fault().await.is_some() {
                continue;
            }
            let mut tidied = self.free_space().await;
            if round % ROUNDS_PER_CHECKPOINT == 0 {
                tidied = tidied.and(self.disk.with(|store| store.checkpoint()).await);
            }
            if tidied.is_err() && self.disk_fault().is_none() {
                sleep(AFTER_FAILURE).await;
            }
        }
    }

    async fn free_space(&self) -> Result<(), Refusal> {
        let grace = self.settings.trash_for;
        let emptied = self.disk.with(move |store| store.empty_trash(grace)).await;
        while self
            .politely(self.disk.with(|store| store.compact()))
            .await?
            > 0
        {}
        emptied.map(drop)
    }

    pub(crate) async fn keep_scrubbing(&self) {
        loop {
            sleep(ROUND).await;
            if self.scrub().await.is_err() {
                sleep(AFTER_FAILURE).await;
            }
        }
    }

    /// Does the scrubbing that is due, up to the end of a pass.
    async fn scrub(&self) -> Result<(), Refusal> {
        while self.disk_fault().is_none() && self.store().scrub_is_due(self.settings.scrub_every) {
            let started = Instant::now();
            let step = self.disk.with(|store| store.scrub(SCRUB_STEP_BYTES));
            let step = self.politely(step).await?;
            if step.damaged > 0 {
                tracing::warn!(
                    blocks = step.damaged,
                    "scrub found bad copies; mending them"
                );
            }
            let pace = Duration::from_secs_f64(step.bytes as f64 / SCRUB_RATE);
            sleep(pace.saturating_sub(started.elapsed()).max(SCRUB_REST)).await;
            if step.finished {
                break;
            }
        }
        Ok(())
    }

    /// Does one step of background work. If users asked for blocks meanwhile, it then leaves
    /// them as much time again.
    pub(crate) async fn politely<T>(&self, step: impl Future<Output = T>) -> T {
        let users = || {
            self.user_requests
                .load(std::sync::atomic::Ordering::Relaxed)
        };
        let (before, started) = (users(), Instant::now());
        let result = step.await;
        if users() != before {
            sleep(started.elapsed().min(ROUND)).await;
        }
        result
    }
}
