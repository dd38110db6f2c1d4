//! Polls tasks on one thread, in the order they were woken.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Wake, Waker};

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;

pub(super) type TaskId = usize;

#[derive(Default)]
pub(super) struct Executor {
    tasks: Vec<Option<Task>>,
    woken: Arc<Mutex<VecDeque<TaskId>>>,
}

struct Task {
    future: LocalBoxFuture<'static, ()>,
    signal: Arc<Signal>,
}

struct Signal {
    task: TaskId,
    is_queued: AtomicBool,
    woken: Arc<Mutex<VecDeque<TaskId>>>,
}

impl Executor {
    pub fn spawn(&mut self, future: impl Future<Output = ()> + 'static) -> TaskId {
        let task = self.tasks.len();
        let signal = Arc::new(Signal {
            task,
            is_queued: AtomicBool::new(false),
            woken: self.woken.clone(),
        });
        signal.wake_by_ref();
        let future = future.boxed_local();
        self.tasks.push(Some(Task { future, signal }));
        task
    }

    pub fn cancel(&mut self, task: TaskId) {
        self.tasks[task] = None;
    }

    pub fn run_until_idle(&mut self) {
        loop {
            let Some(id) = self.woken.lock().pop_front() else {
                return;
            };
            if let Some(Task { future, signal }) = &mut self.tasks[id] {
                signal.is_queued.store(false, Relaxed);
                let waker = Waker::from(signal.clone());
                let mut context = Context::from_waker(&waker);
                if future.poll_unpin(&mut context).is_ready() {
                    self.tasks[id] = None;
                }
            }
        }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.swap(true, Relaxed) {
            self.woken.lock().push_back(self.task);
        }
    }
}
