//! The one task of a node: decides what is due, and keeps all of it going side by side.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::{self, BoxFuture};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::Request;
use crate::chord::{Chord, State};
use crate::membership::contacts::{Contacts, Known};
use crate::stabilize::position::Position;

/// A ring that never falls quiet holds up `joined` and `announced` for no more rounds than this.
const MAX_ROUNDS_TO_ANNOUNCE: u32 = 5;

type Job<'a> = BoxFuture<'a, ()>;

impl Chord {
    /// Links this node into the ring and keeps it there. Run it once; it ends only by being
    /// dropped.
    pub async fn run(self: Arc<Self>) {
        self.find_places().await;
        let Contacts { host, wakeup, .. } = &self.contacts;
        self.state.lock().merge.next_at = host.now() + *self.contacts.settings.round.end();
        let mut jobs = FuturesUnordered::from_iter([self.fix_fingers().boxed()]);
        let mut timer: Job = future::pending().boxed();
        // When `timer` fires, unless it has fired.
        let mut timer_at: Option<Duration> = None;
        loop {
            let (due, next_at) = self.plan();
            jobs.extend(due);
            if timer_at != Some(next_at) {
                timer = host.sleep(next_at.saturating_sub(host.now()));
                timer_at = Some(next_at);
            }
            // Plan again when a job ends, the timer fires or another task signals a change.
            let anything = poll_fn(|context| {
                let mut has_ended = false;
                while let Poll::Ready(Some(())) = jobs.poll_next_unpin(context) {
                    has_ended = true;
                }
                if timer.poll_unpin(context).is_ready() {
                    timer_at = None;
                }
                if wakeup.poll(context).is_ready() || has_ended || timer_at.is_none() {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            });
            anything.await;
        }
    }

    /// The jobs to start now, and the time to look again if nothing happens.
    fn plan(&self) -> (Vec<Job<'_>>, Duration) {
        let contacts = &self.contacts;
        let now = contacts.host.now();
        let state = &mut *self.state.lock();
        let known = &mut *contacts.known();
        self.tidy(state, known);
        if now >= state.next_round {
            state.begin_round(contacts, now);
        }
        // A suspect that answers again may have spent the time in another part of a split ring.
        for node in known.health.take_revived() {
            state.start_over_with(node);
            state.exchanges.to_greet.insert(node);
            state.merge.revived = known.members.peer(node).map(|peer| peer.member().clone());
        }

        let mut jobs: Vec<Job> = Vec::new();
        for (peer, request) in state.plan_exchanges(known, &contacts.settings) {
            jobs.push(self.exchange(peer, request).boxed());
        }
        for (to, request) in state.forwards.outbox.drain(..) {
            jobs.push(self.send_on(to, request).boxed());
        }
        for node in known.health.take_due(now) {
            if let Some(peer) = known.members.peer(node).cloned() {
                let probe = async move { contacts.call(peer.member(), Request::Ping).await };
                jobs.push(probe.map(drop).boxed());
            }
        }
        if contacts.settings.gossip
            && let Some(source) = state.gossip.plan(known, now)
        {
            jobs.push(self.gossip_with(source).boxed());
        }
        if let Some((member, positions)) = state.plan_merge(contacts, known, now) {
            jobs.push(self.merge_through(member, positions).boxed());
        }
        if state.has_told_neighbours(known) {
            state.announced = Some(state.table.me.version);
            state.awaiting_announcement.clear();
        }
        let next_probe = known.health.next_probe().unwrap_or(Duration::MAX);
        (jobs, state.next_round.min(next_probe))
    }
}

impl State {
    fn begin_round(&mut self, contacts: &Contacts, now: Duration) {
        let round = &contacts.settings.round;
        let spread = round.end().saturating_sub(*round.start());
        self.next_round = now + *round.start() + spread.mul_f64(self.rng.f64());
        self.rounds_with_record = self.rounds_with_record.saturating_add(1);
        for position in &mut self.table.positions {
            position.asked.clear();
            position.told.clear();
        }
    }

    /// Whether every exchange has ended, or only silent nodes are left and every position has
    /// been answered by one beyond them.
    fn has_told_neighbours(&self, known: &Known) -> bool {
        let positions = &self.table.positions;
        let is_placed = |at: &Position| {
            at.is_confirmed || at.successor().is_none_or(|it| it.id() == self.table.me.id)
        };
        let is_linked =
            positions.iter().any(|at| at.is_confirmed) && positions.iter().all(is_placed);
        let mut under_way = self.exchanges.under_way.keys();
        let is_quiet = under_way.all(|&node| is_linked && known.health.is_doubtful(node));
        (is_quiet && !self.gossip.is_pulling) || self.rounds_with_record > MAX_ROUNDS_TO_ANNOUNCE
    }
}
