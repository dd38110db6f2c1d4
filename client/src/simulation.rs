//! Lets a simulator stand in for the machine under a client, one thread at a time. Only tests
//! turn on the feature `simulation`, so none of this is in the command.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use jiff::Timestamp;

pub use crate::client::thief::{Junk, Thief};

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

    /// Whether the client is to read and write the catalog as those of format 1 do.
    fn is_first_release(&self) -> bool;
}

/// A known mistake that a simulator can put back, to show that it would catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mistake {
    /// The verdict counts the copies on live nodes, and overlooks what lies on dead ones alone.
    OverlookDeadHolders,
    /// An upload takes its counter from the records in sight alone, and counters alone give the
    /// order.
    ReuseCounters,
    /// Prune marks only what versions reach.
    IgnorePins,
    /// An upload inherits what the cache lists, though that pin no longer stands.
    TrustCache,
    /// A block counts as present whoever has claimed it.
    CountAnyBody,
    /// A pin's own record unpins the last, though a later upload may have chosen that.
    UnpinEarly,
    /// A device's claims are kept only for its own versions and pins.
    MarkPerDevice,
    /// A closed device's void numbers count as finished while others are out of view.
    CountVoidNumbersEarly,
    /// A device's pins lapse when it is retired.
    LapseOnRetirement,
    /// An unreadable manifest holds back only the first device whose pins reach it.
    HoldBackOneDevice,
    /// Prune goes by a locked device's cancels and unpins, accepted or not.
    TrustProposals,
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
