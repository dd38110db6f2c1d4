//! Blocking code as a task of the simulation.
//!
//! The code has a thread of its own, which runs only while the task is being polled, and the
//! simulation's thread waits meanwhile. So one thread runs at a time, in an order that the seed
//! decides.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::{Context, Poll, Waker};
use std::thread::{self, JoinHandle};

use dhtfs_client::simulation::{self, Mistake, Simulator};
use fastrand::Rng;
use jiff::Timestamp;
use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::storage::ms;

/// What a process starts with.
pub struct Environment {
    /// The wall clock at the start. It goes on in whole milliseconds.
    pub time: Timestamp,
    pub rng: Rng,
    pub mistake: Option<Mistake>,
    pub is_first_release: bool,
}

/// Gives what its code returns. Dropping it kills the code wherever that is waiting.
pub struct Process<T> {
    resume: Option<Sender<Waker>>,
    steps: Receiver<Poll<thread::Result<T>>>,
    thread: Option<JoinHandle<()>>,
}

/// The simulation, as the thread of a process sees it.
struct Guest<T> {
    environment: RefCell<Environment>,
    began: Instant,
    waker: RefCell<Waker>,
    resumed: Receiver<Waker>,
    steps: Sender<Poll<thread::Result<T>>>,
}

impl<T: Send + 'static> Process<T> {
    pub fn new(environment: Environment, code: impl FnOnce() -> T + Send + 'static) -> Self {
        let (resume, resumed) = channel();
        let (step, steps) = channel();
        let runtime = Handle::current();
        let thread = thread::spawn(move || {
            let Ok(waker) = resumed.recv() else { return };
            let _context = runtime.enter();
            simulation::install(Rc::new(Guest {
                environment: RefCell::new(environment),
                began: Instant::now(),
                waker: RefCell::new(waker),
                resumed,
                steps: step.clone(),
            }));
            step.send(Poll::Ready(catch_unwind(AssertUnwindSafe(code))))
                .unwrap();
        });
        Self {
            resume: Some(resume),
            steps,
            thread: Some(thread),
        }
    }
}

impl<T> Future for Process<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, context: &mut Context) -> Poll<T> {
        let resume = self.resume.as_ref().unwrap();
        resume.send(context.waker().clone()).unwrap();
        let step = self.steps.recv().unwrap();
        step.map(|outcome| outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

impl<T> Drop for Process<T> {
    fn drop(&mut self) {
        self.resume = None;
        self.thread.take().unwrap().join().unwrap();
    }
}

impl<T> Simulator for Guest<T> {
    fn now(&self) -> Timestamp {
        self.environment.borrow().time + ms(self.began.elapsed().as_millis() as u64)
    }

    fn random_byte(&self) -> u8 {
        self.environment.borrow_mut().rng.u8(..)
    }

    fn waker(&self) -> Waker {
        self.waker.borrow().clone()
    }

    fn park(&self) {
        self.steps.send(Poll::Pending).unwrap();
        // Unwinding closes a killed process's files, and so frees its locks as the kernel would.
        let waker = self.resumed.recv();
        *self.waker.borrow_mut() = waker.unwrap_or_else(|killed| resume_unwind(Box::new(killed)));
    }

    fn is_first_release(&self) -> bool {
        self.environment.borrow().is_first_release
    }

    fn makes(&self, mistake: Mistake) -> bool {
        self.environment.borrow().mistake == Some(mistake)
    }
}
