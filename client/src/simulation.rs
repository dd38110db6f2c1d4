//! Lets a simulator stand in for the machine under a client, one thread at a time. Only tests
//! turn on the feature `simulation`, so none of this is in the command.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use jiff::Timestamp;

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Simulator>>> = const { RefCell::new(None) };
}

/// The machine, as the client on one thread sees it.
pub trait Simulator {
    /// The wall clock.
    fn now(&self) -> Timestamp;

    /// The next byte of a key.
    fn random_byte(&self) -> u8;

    /// What ends a [`park`](Self::park).
    fn waker(&self) -> Waker;

    /// Lets the rest of the simulation run until this thread is woken.
    fn park(&self);

    /// Whether the client is to make this mistake.
    fn makes(&self, mistake: Mistake) -> bool;
}

/// A known mistake that a simulator can put back, to show that it would catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mistake {
    /// The verdict counts the copies on live nodes, and overlooks what lies on dead ones alone.
    OverlookDeadHolders,
    /// An upload takes its counter from the records in sight alone, and counters alone give the
    /// order.
    ReuseCounters,
}

/// Has `simulator` stand in for the machine during the rest of this thread's life.
pub fn install(simulator: Rc<dyn Simulator>) {
    CURRENT.set(Some(simulator));
}

pub(crate) fn current() -> Option<Rc<dyn Simulator>> {
    CURRENT.with_borrow(Clone::clone)
}

impl Mistake {
    /// Whether the simulator of this thread has put it back.
    pub(crate) fn is_made(self) -> bool {
        current().is_some_and(|simulator| simulator.makes(self))
    }
}

impl dyn Simulator {
    pub(crate) fn block_on<F: Future>(&self, future: F) -> F::Output {
        let mut future = pin!(future);
        loop {
            let waker = self.waker();
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => return output,
                Poll::Pending => self.park(),
            }
        }
    }
}
