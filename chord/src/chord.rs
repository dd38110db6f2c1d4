//! A node's part in the ring, as the rest of the node sees it.

use std::sync::Arc;
use std::time::Duration;

use futures::channel::oneshot;
use parking_lot::Mutex;

use crate::lookup::cache::Cache;
use crate::lookup::iterative::Lookup;
use crate::lookup::recursive::Forwards;
use crate::membership::contacts::{Contacts, Known};
use crate::membership::gossip::Gossip;
use crate::message::Step;
use crate::stabilize::exchange::Exchanges;
use crate::stabilize::merge::Merge;
use crate::stabilize::table::Table;
use crate::{
    Host, Id, LookupError, Member, NodeId, Request, Response, Route, Settings, Snapshot, digest,
};

/// One node of the ring. [`Chord::run`] must be running, and every ring request that reaches the
/// node must be given to [`Chord::handle`].
pub struct Chord {
    pub(crate) contacts: Contacts,
    pub(crate) cache: Cache,
    pub(crate) state: Mutex<State>,
}

/// The node's routing table and the protocol work that is due or under way.
pub(crate) struct State {
    pub table: Table,
    /// The settings by which the lists are cut. Unlike those of [`Contacts`], they follow a change of
    /// the ring's copies.
    pub settings: Settings,
    pub exchanges: Exchanges,
    pub forwards: Forwards,
    pub gossip: Gossip,
    pub merge: Merge,
    pub rng: fastrand::Rng,
    pub next_round: Duration,
    /// Stabilization rounds begun since this node's record last changed.
    pub rounds_with_record: u32,
    /// The last version of this node's record that the neighbours have been told.
    pub announced: Option<u64>,
    /// Dropped to wake those who wait for `announced` to be set.
    pub awaiting_announcement: Vec<oneshot::Sender<()>>,
    view_changes: u64,
    #[cfg(feature = "sabotage")]
    pub is_sabotaged: bool,
}

impl Chord {
    /// A node that joins or rejoins through `remembered`, or founds a ring if that is empty.
    /// To join through a node, its id and address are enough.
    pub fn new(
        host: Arc<dyn Host>,
        me: Member,
        remembered: Vec<Member>,
        settings: Settings,
    ) -> Arc<Chord> {
        let me = Arc::new(me);
        let seed = digest::fold(digest::of_run(&me), host.now().as_nanos() as u64);
        let remembered = remembered.into_iter().map(Arc::new).collect();
        let chord = Chord {
            contacts: Contacts::new(host, Some(me.clone()), remembered, settings.clone()),
            cache: Cache::default(),
            state: Mutex::new(State {
                table: Table::new(me),
                settings: settings.within_limits(),
                exchanges: Exchanges::default(),
                forwards: Forwards::default(),
                gossip: Gossip::default(),
                merge: Merge::default(),
                rng: fastrand::Rng::with_seed(seed),
                next_round: Duration::ZERO,
                rounds_with_record: 0,
                announced: None,
                awaiting_announcement: Vec::new(),
                view_changes: 0,
                #[cfg(feature = "sabotage")]
                is_sabotaged: false,
            }),
        };
        chord.edit(|_, _| ());
        Arc::new(chord)
    }

    /// Resolves when the first attempt to link into the ring is over, whether or not anyone
    /// answered.
    pub async fn joined(&self) {
        self.until_announced(0).await;
    }

    /// Resolves when the neighbours have been given this node's current record, or have failed to
    /// answer. A node that has announced [`crate::MemberState::Left`] may then stop.
    pub async fn announced(&self) {
        self.until_announced(self.me().version).await;
    }

    async fn until_announced(&self, version: u64) {
        loop {
            let (sender, dropped) = oneshot::channel();
            {
                let mut state = self.state.lock();
                if state.announced >= Some(version) {
                    return;
                }
                state.awaiting_announcement.push(sender);
            }
            let _ = dropped.await;
        }
    }

    /// Answers a request. `from` is the node that the transport has authenticated, or `None` for a
    /// client, which may only look.
    pub async fn handle(&self, from: Option<NodeId>, request: Request) -> Response {
        if !request.is_within_limits() {
            return Response::Refused;
        }
        let contacts = &self.contacts;
        let from = from.filter(|&node| Some(node) != contacts.own);
        // A call from a suspect is a sign of life, so its next probe is brought forward.
        if from.is_some_and(|node| {
            contacts
                .known()
                .health
                .note_sign_of_life(node, contacts.host.now())
        }) {
            contacts.wakeup.notify();
        }
        match (request, from) {
            (Request::Ping, _) => Response::Done,
            (Request::Find { key, knows }, _) => {
                let state = self.state.lock();
                Response::Step(self.step(&state, &contacts.known(), key, knows))
            }
            (Request::Members { have }, _) => {
                Response::Members(contacts.known().members.missing_from(have))
            }
            (Request::Forward(forward), Some(_)) => self.pass_on(forward),
            (Request::Deliver(delivery), Some(_)) => self.take_delivery(delivery),
            (Request::Stabilize(request), Some(from)) => self.answer_exchange(from, request),
            (_, None) => Response::Refused,
        }
    }

    /// The route of `key`: from this node's own lists, else from the cache, else looked up.
    pub async fn route(&self, key: Id) -> Result<Route, LookupError> {
        if let Some(found) = Lookup::new(&self.contacts, key).advance(self.own_step(key), 0) {
            return Ok(found.route);
        }
        let lookup = || self.lookup(key);
        self.cache.get_or(&self.contacts, key, lookup).await
    }

    /// The route of `key` without regard to the cache, which it refreshes.
    pub async fn lookup(&self, key: Id) -> Result<Route, LookupError> {
        let found = self.find(key).await?;
        if found.route.hops > 0 || found.is_guess {
            self.cache.store(&self.contacts, &found);
        }
        Ok(found.route)
    }

    /// This node's own record.
    pub fn me(&self) -> Arc<Member> {
        self.state.lock().table.me.clone()
    }

    /// Replaces this node's record and tells the ring. `me` is ignored unless its version is
    /// higher.
    pub fn announce(&self, me: Member) {
        self.edit(|state, known| {
            if me.id == state.table.me.id && me.version > state.table.me.version {
                let me = Arc::new(me);
                state.exchanges.to_greet.extend(state.table.neighbours());
                state.rounds_with_record = 0;
                state.table.set_own(me.clone());
                known.members.set_own(me);
            }
        });
    }

    /// Follows a change of the ring's copies, for which the successor lists may have to reach further.
    pub fn set_copies(&self, copies: usize) {
        self.edit(|state, _| {
            let successors: usize = Settings::for_copies(copies).within_limits().successors;
            (state.settings.copies, state.settings.successors) = (copies, successors);
            for position in &mut state.table.positions {
                position.start_from(Vec::from_iter(position.listed().cloned()), &state.settings);
            }
            state.view_changes += 1;
        });
        self.cache.clear();
    }

    /// A version of this node's record that the ring has retired, or holds in place of the current
    /// one. The node is shut out until it announces a higher one.
    pub fn outdated(&self) -> Option<u64> {
        self.contacts.known().members.outdated()
    }

    /// Takes the last record seen that has this node's id but other addresses. Such a record is
    /// either left from an earlier run or written by a copy of the home.
    pub fn take_rival(&self) -> Option<Arc<Member>> {
        self.contacts.known().members.rival.take()
    }

    /// Rises whenever a neighbour, a member or a suspicion changes.
    pub fn changes(&self) -> u64 {
        let view_changes = self.state.lock().view_changes;
        let known = self.contacts.known();
        view_changes + known.members.changes() + known.health.changes()
    }

    /// The predecessor and the successor list of each position.
    pub fn snapshot(&self) -> Snapshot {
        let state = self.state.lock();
        Snapshot::of(&state.table, &state.settings)
    }

    /// Applies `change`, updates the routing table to match, and wakes the upkeep task.
    pub(crate) fn edit<T>(&self, change: impl FnOnce(&mut State, &mut Known) -> T) -> T {
        let state = &mut *self.state.lock();
        let known = &mut *self.contacts.known();
        let result = change(state, known);
        self.tidy(state, known);
        self.contacts.wakeup.notify();
        result
    }

    /// Updates the routing table from `known`. A changed neighbour makes every cached route stale.
    pub(crate) fn tidy(&self, state: &mut State, known: &mut Known) {
        if state.table.tidy(known, &state.settings) {
            state.view_changes += 1;
            self.cache.clear();
        }
    }

    /// This node's answer to a lookup of `key`: the route, or nodes that are closer to the key.
    pub(crate) fn step(&self, state: &State, known: &Known, key: Id, knows: u64) -> Step {
        let mut step = state.table.step(key, knows, known, &state.settings);
        if let Some(route) = &mut step.route {
            // Until it has joined, a node knows only the ring that it remembers.
            route.whole &= state.announced.is_some();
        }
        step
    }

    pub(crate) fn own_step(&self, key: Id) -> Step {
        let state = self.state.lock();
        let known = self.contacts.known();
        self.step(&state, &known, key, known.members.digest())
    }
}
