//! What every command is given: its home, its output and a runtime.

use tokio::runtime::{Builder, Runtime};

use crate::failure::Failure;
use crate::output::Output;
use dhtfs_home::Home;

/// Threads for the disk and for hashing. Requests beyond these wait their turn.
const MAX_BLOCKING_THREADS: usize = 64;

pub struct Context {
    pub home: Home,
    pub output: Output,
    pub runtime: Runtime,
}

impl Context {
    pub fn new(home: Home, output: Output) -> Result<Self, Failure> {
        let runtime = Builder::new_multi_thread()
            .max_blocking_threads(MAX_BLOCKING_THREADS)
            .enable_all()
            .build()
            .map_err(|cause| Failure::other(format!("cannot start threads: {cause}")))?;
        Ok(Self {
            home,
            output,
            runtime,
        })
    }

    /// Lets go of the runtime without waiting for work that may be stuck on a disk or in DNS.
    pub fn close(self) {
        self.runtime.shutdown_background();
    }
}
