//! The store's background work: emptying the trash, compaction, checkpoints and scrub.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dhtfs_rpc::Refusal;
use dhtfs_rpc::limits::MAX_BATCH_ITEMS;
use dhtfs_storage::{Keyspace, Store};
use tokio::time::{Instant, sleep};

use crate::Settings;
use crate::disk::Disk;

const ROUND: Duration = Duration::from_secs(1);
const ROUNDS_PER_CHECKPOINT: u64 = 5;
/// After a failure of the disk, so that its log does not fill with one error.
const RETRY_DELAY: Duration = Duration::from_secs(30);
/// How long a refused write, or the end of a command, waits for space to be freed.
const FREEING_TIMEOUT: Duration = Duration::from_secs(8);
/// The most compactions between two tries of a refused write.
const COMPACTIONS_PER_TRY: usize = 4;
const SCRUB_STEP_BYTES: u64 = 8 << 20;
const SCRUB_REST: Duration = Duration::from_millis(1);
/// Scrub reads at most this many bytes a second.
const SCRUB_RATE: f64 = (64 << 20) as f64;

pub(crate) struct Upkeep {
    disk: Arc<Disk>,
    trash_for: Duration,
    scrub_every: Duration,
    /// Counts users' requests for blocks, to which background work yields.
    user_requests: AtomicU64,
}

impl Upkeep {
    pub(crate) fn new(disk: Arc<Disk>, settings: &Settings) -> Self {
        Self {
            disk,
            trash_for: settings.trash_for,
            scrub_every: settings.scrub_every,
            user_requests: AtomicU64::new(0),
        }
    }

    /// Notes that a user has asked for blocks. See [`throttled`](Self::throttled).
    pub(crate) fn note_user_request(&self) {
        self.user_requests.fetch_add(1, Ordering::Relaxed);
    }

    /// Empties the trash, compacts and checkpoints, for ever.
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
            if tidied.is_err() && self.disk.fault().is_none() {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    async fn free_space(&self) -> Result<(), Refusal> {
        let grace = self.trash_for;
        let emptied = self.disk.with(move |store| store.empty_trash(grace)).await;
        while self
            .throttled(self.disk.with(|store| store.compact()))
            .await?
            > 0
        {}
        emptied.map(drop)
    }

    /// Does a few seconds at most of the upkeep that is due. `is_alone` says that the ring has no
    /// other node.
    pub(crate) async fn tidy(&self, is_alone: bool) {
        // The store has logged any failure, and the next command tries again.
        if self.disk.fault().is_none() {
            let _ = self.try_tidy(is_alone).await;
        }
    }

    async fn try_tidy(&self, is_alone: bool) -> Result<(), Refusal> {
        let deadline = Instant::now() + FREEING_TIMEOUT;
        // With other members, repair forgets releases once they all have them.
        let forget_releases = |store: &Store| {
            let rows = store.spent(None, MAX_BATCH_ITEMS)?;
            store.discard(Keyspace::Blocks, &rows)
        };
        while Instant::now() < deadline {
            let has_forgotten = is_alone && self.disk.with(forget_releases).await? > 0;
            if !self.free_some_space().await? && !has_forgotten {
                break;
            }
        }
        if self.disk.store().scrub_is_due(self.scrub_every) {
            let step = self.disk.with(|store| store.scrub(SCRUB_STEP_BYTES));
            step.await?;
        }
        Ok(())
    }

    /// Runs `write`, and again after freeing space for as long as some outcome `is_refused` and
    /// there is space to free.
    pub(crate) async fn retry_after_freeing<T, F: Future<Output = Result<Vec<T>, Refusal>>>(
        &self,
        write: impl Fn() -> F,
        is_refused: impl Fn(&T) -> bool,
    ) -> Result<Vec<T>, Refusal> {
        let mut outcomes = write().await?;
        let deadline = Instant::now() + FREEING_TIMEOUT;
        // Another task may have done the freeing, so the write is repeated once in any case.
        let mut has_freed = true;
        while has_freed && outcomes.iter().any(&is_refused) && Instant::now() < deadline {
            has_freed = self.free_some_space().await?;
            outcomes = write().await?;
        }
        Ok(outcomes)
    }

    /// Empties the trash that is due and compacts a little. Says whether that freed anything.
    async fn free_some_space(&self) -> Result<bool, Refusal> {
        let grace = self.trash_for;
        let free = move |store: &Store| {
            let mut freed = match store.empty_trash(grace) {
                Err(error) if error.is_full() => 0,
                emptied => emptied?,
            };
            for _ in 0..COMPACTIONS_PER_TRY {
                match store.compact()? {
                    0 => break,
                    bytes => freed += bytes,
                }
            }
            store.remeasure();
            Ok(freed > 0)
        };
        self.disk.with(free).await
    }

    pub(crate) async fn keep_scrubbing(&self) {
        loop {
            sleep(ROUND).await;
            if self.scrub().await.is_err() {
                sleep(RETRY_DELAY).await;
            }
        }
    }

    /// Does the scrubbing that is due, up to the end of a pass.
    async fn scrub(&self) -> Result<(), Refusal> {
        while self.disk.fault().is_none() && self.disk.store().scrub_is_due(self.scrub_every) {
            let started = Instant::now();
            let step = self.disk.with(|store| store.scrub(SCRUB_STEP_BYTES));
            let step = self.throttled(step).await?;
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

    /// Runs one `step` of background work. If users asked for blocks meanwhile, it then sleeps for
    /// as long again, so that they get at least half of the disk's time.
    pub(crate) async fn throttled<T>(&self, step: impl Future<Output = T>) -> T {
        let users = || self.user_requests.load(Ordering::Relaxed);
        let before = users();
        let started = Instant::now();
        let result = step.await;
        if users() != before {
            sleep(started.elapsed().min(ROUND)).await;
        }
        result
    }
}
