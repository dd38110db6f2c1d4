//! The store as async code sees it: disk work and hashing kept off tokio's workers.

use std::sync::Arc;

use dhtfs_rpc::Refusal;
use dhtfs_storage::{Error as StoreError, Store};

pub(crate) struct Disk {
    store: Arc<Store>,
    inline: bool,
}

impl Disk {
    pub(crate) fn new(store: Store, inline: bool) -> Self {
        let store = Arc::new(store);
        Self { store, inline }
    }

    /// For calls that do not block.
    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// Runs `work` on the store. It runs to its end even if this future is dropped.
    pub(crate) async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Refusal> {
        let store = Arc::clone(&self.store);
        self.compute(move || {
            work(&store).map_err(|cause| {
                tracing::error!(%cause, "the store failed");
                Refusal::Disk(cause.to_string())
            })
        })
        .await
    }

    /// Runs `work` that takes a while but needs no store.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        if self.inline {
            return work();
        }
        let finished = tokio::task::spawn_blocking(work).await;
        finished.map_err(|cause| Refusal::Disk(cause.to_string()))?
    }
}
