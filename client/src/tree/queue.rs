//! A queue between two threads, bounded in bytes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::{Error, Result};

const ALLOCATION_BYTES: usize = 128;

/// Makes a queue. Dropping either end closes it.
pub(super) fn queue<T>(limit: usize) -> (Producer<T>, Consumer<T>) {
    let state = State {
        items: VecDeque::new(),
        bytes: 0,
        closed: false,
    };
    let filled = Condvar::new();
    let drained = Condvar::new();
    let stalled = Condvar::new();
    let shared = Arc::new(Shared {
        state: Mutex::new(state),
        limit,
        filled,
        drained,
        stalled,
    });
    (Producer(End(shared.clone())), Consumer(End(shared)))
}

pub(super) struct Producer<T>(End<T>);
pub(super) struct Consumer<T>(End<T>);

struct End<T>(Arc<Shared<T>>);

struct Shared<T> {
    state: Mutex<State<T>>,
    limit: usize,
    filled: Condvar,
    drained: Condvar,
    /// Signalled when the queue is full, so that waiting for more is pointless.
    stalled: Condvar,
}

struct State<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    closed: bool,
}

impl<T> Producer<T> {
    /// Queues an item that holds `bytes` outside itself, then waits while the queue is overfull.
    /// Fails with [`Error::Interrupted`] once the consumer is gone; its own error is the cause.
    pub fn push(&self, item: T, bytes: usize) -> Result<()> {
        self.push_all([(item, bytes)])
    }

    /// [`push`](Self::push) for several items, which wakes the consumer once.
    pub fn push_all(&self, items: impl IntoIterator<Item = (T, usize)>) -> Result<()> {
        let shared = &self.0.0;
        let mut state = shared.state.lock();
        for (item, bytes) in items {
            // The item's slot, the spare slot that a growing queue keeps, and the allocator's share.
            let bytes: usize = bytes + 2 * size_of::<T>() + ALLOCATION_BYTES;
            state.bytes += bytes;
            state.items.push_back((item, bytes));
        }
        shared.filled.notify_one();
        while state.bytes > shared.limit && !state.closed {
            shared.stalled.notify_one();
            shared.drained.wait(&mut state);
        }
        if state.closed {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}

impl<T> Consumer<T> {
    /// The oldest item; `None` once the producer is gone and all is taken.
    pub fn pop(&self) -> Option<T> {
        let shared = &self.0.0;
        let mut state = shared.state.lock();
        shared
            .filled
            .wait_while(&mut state, |state| state.items.is_empty() && !state.closed);
        let (item, bytes) = state.items.pop_front()?;
        state.bytes -= bytes;
        // Waking the producer for every item would cost more than most items do.
        if state.bytes <= shared.limit - shared.limit / 8 {
            shared.drained.notify_one();
        }
        Some(item)
    }

    /// All items, after letting them gather for `linger` or until the queue is full.
    pub fn pop_all(&self, linger: Duration) -> Option<Vec<T>> {
        let shared = &self.0.0;
        let mut state = shared.state.lock();
        shared
            .filled
            .wait_while(&mut state, |state| state.items.is_empty() && !state.closed);
        let has_room = |state: &mut State<T>| state.bytes <= shared.limit && !state.closed;
        shared
            .stalled
            .wait_while_until(&mut state, has_room, Instant::now() + linger);
        state.bytes = 0;
        shared.drained.notify_one();
        let items: Vec<T> = state.items.drain(..).map(|(item, _)| item).collect();
        (!items.is_empty()).then_some(items)
    }
}

impl<T> Drop for End<T> {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        for signal in [&self.0.filled, &self.0.drained, &self.0.stalled] {
            signal.notify_one();
        }
    }
}

/// Runs `stage` on its own thread.
pub(super) fn spawn<'scope, T: Send + 'scope>(
    scope: &'scope std::thread::Scope<'scope, '_>,
    name: &str,
    stage: impl FnOnce() -> Result<T> + Send + 'scope,
) -> Result<impl FnOnce() -> Result<T>> {
    let builder = std::thread::Builder::new().name(name.into());
    let handle = builder.spawn_scoped(scope, stage).map_err(Error::Thread)?;
    Ok(|| {
        handle
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
