//! Finding routes from outside the ring, as a client does.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::cache::Cache;
use super::iterative::Lookup;
use crate::membership::contacts::{Contacts, Known};
use crate::{Host, Id, LookupError, Member, Route, Settings};

/// Looks keys up through the nodes it knows, and remembers the answers. It needs no task of its
/// own.
pub struct Router {
    pub(crate) contacts: Contacts,
    cache: Cache,
}

impl Router {
    /// One seed that answers is enough. A seed need have no more than an id and an address.
    pub fn new(host: Arc<dyn Host>, seeds: Vec<Arc<Member>>, settings: Settings) -> Router {
        Router {
            contacts: Contacts::new(host, None, seeds, settings),
            cache: Cache::default(),
        }
    }

    /// The route of `key`, from the cache if it is there. It may name nodes that have just died.
    pub async fn route(&self, key: Id) -> Result<Route, LookupError> {
        let lookup = || self.lookup(key);
        self.cache.get_or(&self.contacts, key, lookup).await
    }

    /// Asks the ring for the route of `key`, and caches it.
    pub async fn lookup(&self, key: Id) -> Result<Route, LookupError> {
        self.tidy();
        let found = Lookup::new(&self.contacts, key).run().await?;
        self.cache.store(&self.contacts, &found);
        Ok(found.route)
    }

    /// Drops the cached route of `key`, after a node has shown it to be wrong.
    pub fn forget(&self, key: Id) {
        self.cache.forget(key);
    }

    /// The members heard of so far, without those that have departed: seeds for another day.
    pub fn members(&self) -> Vec<Arc<Member>> {
        let known = self.contacts.known();
        let peers = known.members.peers();
        peers.map(|peer| peer.member().clone()).collect()
    }

    /// Asks a node for all the members it knows, down ones too, and returns [`Router::members`].
    pub async fn survey(&self) -> Result<Vec<Arc<Member>>, LookupError> {
        let key = Id::from_bytes([0; 32]);
        let mut lookup = Lookup::new(&self.contacts, key);
        let found = lookup.run().await;
        let Some(source) = &lookup.informant else {
            return found.map(|_| self.members());
        };
        match self.contacts.pull_members(source).await {
            Ok(_) => Ok(self.members()),
            Err(_) => Err(LookupError::Unreachable { key, asked: 1 }),
        }
    }

    /// Does the housekeeping that a node's upkeep task would, since a client has no such task.
    fn tidy(&self) {
        let Known { members, health } = &mut *self.contacts.known();
        members.trim(BTreeSet::new);
        health.reconcile(members);
        health.forgive(self.contacts.host.now());
    }
}
