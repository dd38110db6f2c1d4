//! The arcs that lookups have found, so that a warm operation goes straight to its holder.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::Shared;
use parking_lot::Mutex;

use super::iterative::Found;
use crate::limits::MAX_CACHED_ARCS;
use crate::membership::contacts::Contacts;
use crate::membership::peer::route_among;
use crate::{Id, LookupError, Route};

#[derive(Default)]
pub(crate) struct Cache(Mutex<Arcs>);

#[derive(Default)]
struct Arcs {
    /// Disjoint arcs by their last point, each with the time it expires.
    routes: BTreeMap<Id, (Route, Duration)>,
    /// A cached route holds records, so all are dropped when any record is replaced.
    revisions: u64,
    /// Whether the last lookup returned the whole ring. The next probably will too, so one at a
    /// time is enough.
    is_small_ring: bool,
    under_way: Vec<(Id, Outcome)>,
}

/// Shared by the callers that wait for one lookup. It yields the error if no node answered, and is
/// cancelled when the lookup ends in any other way, upon which they check the cache again.
type Outcome = Shared<oneshot::Receiver<LookupError>>;

/// What a caller does about a key: use the cached route, wait for another caller's lookup, or look
/// the key up itself.
enum Turn {
    Hit(Route),
    Wait(Outcome),
    Look(oneshot::Sender<LookupError>),
}

impl Cache {
    /// The cached route of `key`, or else the result of `lookup`, which must store what it finds.
    ///
    /// Keys with no known boundary between them may share an arc, so only one is looked up at a
    /// time. Each answer adds boundaries, and with them room for more lookups side by side.
    pub async fn get_or<F>(
        &self,
        contacts: &Contacts,
        key: Id,
        lookup: impl FnOnce() -> F,
    ) -> Result<Route, LookupError>
    where
        F: Future<Output = Result<Route, LookupError>>,
    {
        if contacts.settings.cache_for.is_zero() {
            return lookup().await;
        }
        let waiters = loop {
            let revisions = contacts.known().members.revisions();
            let turn = self.0.lock().turn(key, revisions, contacts.host.now());
            match turn {
                Turn::Hit(route) => return Ok(route),
                Turn::Look(waiters) => break waiters,
                Turn::Wait(outcome) => {
                    if let Ok(error) = outcome.await {
                        return Err(error);
                    }
                }
            }
        };
        let result = lookup().await;
        if let Err(error @ LookupError::Unreachable { .. }) = &result {
            // It fails only if nobody is waiting.
            let _ = waiters.send(error.clone());
        }
        result
    }

    pub fn store(&self, contacts: &Contacts, found: &Found) {
        let lifetime = found.lifetime(contacts);
        if lifetime.is_zero() {
            return;
        }
        let expiry = contacts.host.now() + lifetime;
        let revisions = contacts.known().members.revisions();
        let mut arcs = self.0.lock();
        arcs.catch_up(revisions);
        arcs.is_small_ring = found.whole;
        if found.whole {
            arcs.routes.clear();
            for &position in found.nodes.iter().flat_map(|peer| peer.positions()) {
                let route = route_among(position, &found.predecessor, &found.nodes, 0);
                arcs.routes
                    .extend(route.map(|route| (position, (route, expiry))));
            }
        } else {
            arcs.insert(found.route.clone(), expiry);
        }
    }

    pub fn forget(&self, key: Id) {
        let mut arcs = self.0.lock();
        if let Some((route, _)) = arcs.next_from(key).filter(|(route, _)| route.contains(key)) {
            let through = route.through;
            arcs.routes.remove(&through);
        }
    }

    pub fn clear(&self) {
        self.0.lock().routes.clear();
    }
}

impl Arcs {
    fn turn(&mut self, key: Id, revisions: u64, now: Duration) -> Turn {
        self.catch_up(revisions);
        if let Some((route, expiry)) = self.next_from(key)
            && route.contains(key)
            && now < *expiry
        {
            let route = route.clone();
            return Turn::Hit(Route { hops: 0, ..route });
        }
        let is_running = |outcome: &Outcome| outcome.clone().now_or_never().is_none();
        self.under_way.retain(|(_, outcome)| is_running(outcome));
        let boundary = |key| self.next_from(key).map(|(route, _)| route.through);
        let may_answer = |other| self.is_small_ring || boundary(other) == boundary(key);
        if let Some((_, outcome)) = self.under_way.iter().find(|(other, _)| may_answer(*other)) {
            return Turn::Wait(outcome.clone());
        }
        let (waiters, outcome) = oneshot::channel();
        self.under_way.push((key, outcome.shared()));
        Turn::Look(waiters)
    }

    /// Empties the cache if a member's record has been replaced since the routes were stored.
    fn catch_up(&mut self, revisions: u64) {
        if self.revisions < revisions {
            self.revisions = revisions;
            self.routes.clear();
        }
    }

    /// The first arc that ends at or after `key`.
    fn next_from(&self, key: Id) -> Option<&(Route, Duration)> {
        let next = self.routes.range(key..).next();
        Some(next.or_else(|| self.routes.first_key_value())?.1)
    }

    /// Stores `route` in place of every cached arc that overlaps it.
    fn insert(&mut self, route: Route, expiry: Duration) {
        while let Some((old, _)) = self.next_from(route.after.next())
            && (route.contains(old.through) || old.contains(route.through))
        {
            let through = old.through;
            self.routes.remove(&through);
        }
        if self.routes.len() >= MAX_CACHED_ARCS {
            self.routes.clear();
        }
        self.routes.insert(route.through, (route, expiry));
    }
}
