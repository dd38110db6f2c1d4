//! What every command is given: its home, its output, a runtime, and the handling of signals.

use std::io;

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::{Exit, Failure};
use crate::home::Home;
use crate::output::Output;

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

    /// Has Ctrl-C end the process at once. Everything that dhtfs writes survives that.
    pub fn exit_when_interrupted(&self) -> Result<(), Failure> {
        let mut interrupt = self.listen_for(SignalKind::interrupt())?;
        let output = self.output;
        self.runtime.spawn(async move {
            interrupt.recv().await;
            let message = "interrupted; the same command resumes";
            output.fail(&Failure::new(Exit::Interrupted, message));
            std::process::exit(Exit::Interrupted as i32);
        });
        Ok(())
    }

    /// A future that resolves at the first SIGINT or SIGTERM from now on.
    pub fn stop_signal(&self) -> Result<impl Future<Output = ()> + use<>, Failure> {
        let mut interrupt = self.listen_for(SignalKind::interrupt())?;
        let mut terminate = self.listen_for(SignalKind::terminate())?;
        Ok(async move {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        })
    }

    fn listen_for(&self, kind: SignalKind) -> Result<Signal, Failure> {
        let _runtime = self.runtime.enter();
        let failed = |cause: io::Error| Failure::other(format!("cannot catch signals: {cause}"));
        signal(kind).map_err(failed)
    }

    /// Lets go of the runtime without waiting for work that may be stuck on a disk or in DNS.
    pub fn close(self) {
        self.runtime.shutdown_background();
    }
}
