//! Tests against a scripted peer. Whole rings are tested in the simulator, `tests/sim`.

mod records;
mod untrusted;

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::*;

const TICK: Duration = Duration::from_millis(50);

type Script = Box<dyn FnMut(&Member, Request) -> Option<Response> + Send>;

/// Answers every call from a script, one tick later.
struct Scripted {
    clock: Arc<Mutex<Duration>>,
    script: Mutex<Script>,
}

impl Scripted {
    fn new(script: impl FnMut(&Member, Request) -> Option<Response> + Send + 'static) -> Arc<Self> {
        Arc::new(Scripted {
            clock: Arc::default(),
            script: Mutex::new(Box::new(script)),
        })
    }

    /// Polls `task` once a tick, until it ends or `ticks` have passed.
    fn drive<T>(&self, ticks: usize, task: impl Future<Output = T>) -> Option<T> {
        let mut task = pin!(task);
        (0..ticks).find_map(|_| {
            *self.clock.lock() += TICK;
            match task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(output) => Some(output),
                Poll::Pending => None,
            }
        })
    }
}

impl Host for Scripted {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
    ) -> BoxFuture<'static, Result<Response, Unreachable>> {
        let outcome = (self.script.lock())(&to, request).ok_or(Unreachable);
        self.sleep(TICK).map(|()| outcome).boxed()
    }

    fn now(&self) -> Duration {
        *self.clock.lock()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let clock = self.clock.clone();
        let end = self.now() + duration;
        Box::pin(poll_fn(move |context| {
            if *clock.lock() >= end {
                return Poll::Ready(());
            }
            context.waker().wake_by_ref();
            Poll::Pending
        }))
    }

    fn verify(&self, member: &Member) -> bool {
        member.proof == Sha256::digest(member.signed_bytes())[..]
    }
}

fn signed(mut member: Member) -> Member {
    member.proof = Sha256::digest(member.signed_bytes()).to_vec();
    member
}

fn member(number: u32) -> Member {
    signed(Member {
        id: NodeId::from_bytes(Sha256::digest(number.to_le_bytes()).into()),
        version: 1,
        addresses: Vec::new(),
        zone: None,
        capacity: None,
        unit: None,
        slots: vec![0, 1, 2],
        standing: MemberState::Active,
        proof: Vec::new(),
    })
}
