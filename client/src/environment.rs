//! What the client takes from the machine besides its files and the network: the wall clock,
//! randomness, and a way to wait. The feature `simulation` lets a simulator supply all three.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use dhtfs_certs::CryptoError;
use jiff::Timestamp;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

/// The wall clock.
pub(crate) fn now() -> Timestamp {
    #[cfg(feature = "simulation")]
    if let Some(simulator) = crate::simulation::current() {
        return simulator.now();
    }
    Timestamp::now()
}

/// Whether a simulator has this client act as those of format 1 do, which know nothing of pins.
pub(crate) fn is_first_release() -> bool {
    #[cfg(feature = "simulation")]
    if let Some(simulator) = crate::simulation::current() {
        return simulator.is_first_release();
    }
    false
}

/// Bytes from the system's secure random source.
pub(crate) fn random<const N: usize>() -> Result<[u8; N], CryptoError> {
    #[cfg(feature = "simulation")]
    if let Some(simulator) = crate::simulation::current() {
        return Ok(std::array::from_fn(|_| simulator.random_byte()));
    }
    dhtfs_certs::random()
}

/// Blocks this thread on a future that needs no runtime, such as the end of a channel.
pub(crate) fn wait<F: Future>(future: F) -> F::Output {
    #[cfg(feature = "simulation")]
    if let Some(simulator) = crate::simulation::current() {
        return simulator.block_on(future);
    }
    thread_local! {
        static WAKER: Waker = Arc::new(Unparker(thread::current())).into();
    }
    let mut future = pin!(future);
    loop {
        match WAKER.with(|waker| future.as_mut().poll(&mut Context::from_waker(waker))) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// The tokio runtime on which a client's calls to the ring run.
#[derive(Clone)]
pub(crate) struct Runtime(Handle);

impl Runtime {
    pub fn new(handle: Handle) -> Self {
        Self(handle)
    }

    /// Blocks this thread, which must not be one of the runtime's workers.
    pub fn block_on<F: Future>(&self, future: F) -> F::Output {
        #[cfg(feature = "simulation")]
        if let Some(simulator) = crate::simulation::current() {
            return simulator.block_on(future);
        }
        self.0.block_on(future)
    }

    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        self.0.spawn(future)
    }
}
