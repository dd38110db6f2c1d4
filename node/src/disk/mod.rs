//! The store as async code sees it: disk work and hashing kept off tokio's workers, and no caller
//! left waiting on a disk that has stalled.
//!
//! A call may take long on a sound disk, as behind a rebuild of the index. So a slow or failed call
//! only starts a probe, and the probe decides whether the disk has a fault.

mod fault;
mod monitor;
pub(crate) mod read;

use std::sync::Arc;
use std::time::Duration;

use dhtfs_rpc::Refusal;
pub(crate) use dhtfs_rpc::{DiskFault, FaultKind};
use dhtfs_storage::{Error as StoreError, Store, Usage};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use self::fault::STALLED;
pub(crate) use self::fault::refusal;
use self::monitor::Monitor;

/// A call that has taken this long has the disk probed.
const SLOW_CALL: Duration = Duration::from_secs(4);
/// The time that a read gets on a disk that is known to be stalled. A frozen file system still
/// reads.
const STALLED_READ_TIMEOUT: Duration = Duration::from_secs(1);
/// The threads that a stalled disk can hold. They leave some of the runtime's 64 for hashing and
/// for the probe, and stuck writes leave those for reads.
const MAX_WRITE_THREADS: usize = 28;
const MAX_READ_THREADS: usize = 20;

pub(crate) struct Disk {
    store: Arc<Store>,
    inline: bool,
    monitor: Monitor,
    write_threads: Arc<Semaphore>,
    read_threads: Arc<Semaphore>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

impl Disk {
    pub(crate) fn new(store: Store, inline: bool) -> Self {
        Self {
            store: Arc::new(store),
            inline,
            monitor: Monitor::new(inline),
            write_threads: Arc::new(Semaphore::new(MAX_WRITE_THREADS)),
            read_threads: Arc::new(Semaphore::new(MAX_READ_THREADS)),
        }
    }

    /// For calls that do not block.
    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// Runs `work` on the store, unless the disk is stalled. Once begun, it runs to its end, even
    /// if this future is dropped or fails because the disk has stalled meanwhile.
    pub(crate) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.run(Access::Write, work).await
    }

    /// [`with`](Self::with) for `work` that only reads, which is tried on a stalled disk too.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.run(Access::Read, work).await
    }

    /// Runs `work` that takes a while but needs no store.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        if self.inline {
            return work();
        }
        let finished = spawn_blocking(work).await;
        finished.map_err(|cause| Refusal::Disk(cause.to_string()))?
    }

    /// What is known to be wrong with the disk. It does not touch the disk.
    pub(crate) fn fault(&self) -> Option<DiskFault> {
        self.monitor.fault()
    }

    /// The known fault, if it has lasted for at least `duration`.
    pub(crate) fn lasting_fault(&self, duration: Duration) -> Option<DiskFault> {
        let lasted: Duration = self.monitor.faulty_for()?;
        self.fault().filter(|_| lasted >= duration)
    }

    /// How many live blocks and records the store has.
    pub(crate) fn holdings(&self) -> u64 {
        let usage: Usage = self.store.usage();
        usage.blocks + usage.records
    }

    /// The known fault, if a new probe still finds one.
    pub(crate) async fn confirmed_fault(&self) -> Option<DiskFault> {
        self.monitor.fault()?;
        self.probe().await
    }

    /// Tries the disk with a read, a write and an fsync.
    pub(crate) async fn probe(&self) -> Option<DiskFault> {
        self.monitor.probe(&self.store).await
    }

    async fn run<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let result = if self.inline {
            work(&self.store)
        } else {
            self.run_on_thread(access, work).await?
        };
        let cause = match result {
            Ok(value) => return Ok(value),
            Err(cause) => cause,
        };
        // A known fault would fill the log with one error.
        if self.monitor.fault().is_none() {
            tracing::error!(%cause, "the store failed");
            self.probe().await;
        }
        Err(Refusal::Disk(cause.to_string()))
    }

    async fn run_on_thread<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&Store) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let stalled = || refusal(STALLED);
        let (threads, slow) = match (access, self.is_stalled()) {
            (Access::Write, true) => return Err(stalled()),
            (Access::Write, false) => (&self.write_threads, SLOW_CALL),
            (Access::Read, true) => (&self.read_threads, STALLED_READ_TIMEOUT),
            (Access::Read, false) => (&self.read_threads, SLOW_CALL),
        };
        let mut stall = std::pin::pin!(self.until_stalled(slow));
        let permit = tokio::select! {
            biased;
            permit = Arc::clone(threads).acquire_owned() => permit,
            () = &mut stall => return Err(stalled()),
        };
        let store = Arc::clone(&self.store);
        let mut call = spawn_blocking(move || {
            let _permit = permit;
            work(&store)
        });
        tokio::select! {
            biased;
            finished = &mut call => finished.map_err(|cause| Refusal::Disk(cause.to_string())),
            () = stall => {
                if access == Access::Write {
                    self.monitor.abandon(call);
                }
                Err(stalled())
            }
        }
    }

    /// Probes the disk after each `pause`, and resolves once it is found stalled.
    async fn until_stalled(&self, pause: Duration) {
        loop {
            sleep(pause).await;
            self.probe().await;
            if self.is_stalled() {
                return;
            }
        }
    }

    fn is_stalled(&self) -> bool {
        (self.monitor.fault()).is_some_and(|fault| fault.kind == FaultKind::Stalled)
    }
}
