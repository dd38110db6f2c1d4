//! The iterative lookup: ask ever closer nodes, and never wait on a silent one alone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{self, BoxFuture, Either};
use futures::stream::FuturesUnordered;

use crate::limits::{MAX_HEDGES, MAX_HOPS};
use crate::membership::contacts::{Contacts, Known};
use crate::membership::peer::{Peer, route_among};
use crate::message::{NodeRef, RouteHint, Step};
use crate::{Id, Member, NodeId, Request, Response, Route};

/// Known members that a lookup turns to when it has been referred to nobody who answers.
const FALLBACK_MEMBERS: usize = 48;
/// A lookup asks no new node after this multiple of [`crate::Settings::patience`].
const DEADLINE_IN_HEDGE_TIMEOUTS: u32 = 30;

/// A lookup found no route.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LookupError {
    /// Nobody to ask is known, or nobody answered.
    #[error("none of the {asked} known nodes answered")]
    Unreachable {
        /// The key.
        key: Id,
        /// How many nodes were tried.
        asked: usize,
    },
    /// Nodes answered, but none that knows the key's arc.
    #[error("no node near {key} answered ({asked} asked)")]
    DeadEnd {
        /// The key.
        key: Id,
        /// How many nodes were tried.
        asked: usize,
    },
}

/// A route, with what else its lookup showed.
pub(crate) struct Found {
    pub route: Route,
    pub predecessor: Peer,
    pub nodes: Vec<Peer>,
    /// `nodes` is the whole ring.
    pub whole: bool,
    /// It comes from further back, because the key's predecessor was silent.
    pub is_guess: bool,
}

/// One lookup in progress.
pub(crate) struct Lookup<'a> {
    contacts: &'a Contacts,
    key: Id,
    /// Nodes to ask, the most promising last.
    referrals: Vec<NodeRef>,
    /// Nodes that have been silent before, asked only when nothing else is left.
    doubtful: Vec<Arc<Member>>,
    may_fall_back: bool,
    asked: BTreeSet<NodeId>,
    /// A route from a node further back, for use if every node closer to the key is silent.
    guess: Option<RouteHint>,
    hops: u32,
    /// The node that answered last.
    pub informant: Option<Arc<Member>>,
}

impl<'a> Lookup<'a> {
    /// Unless given a step to start from, it starts with the known members closest to the key.
    pub fn new(contacts: &'a Contacts, key: Id) -> Self {
        Lookup {
            contacts,
            key,
            referrals: Vec::new(),
            doubtful: Vec::new(),
            may_fall_back: true,
            asked: BTreeSet::new(),
            guess: None,
            hops: 0,
            informant: None,
        }
    }

    /// A lookup that sees the ring only as `member` and those it refers to see it.
    pub fn through(contacts: &'a Contacts, key: Id, member: Arc<Member>) -> Self {
        Lookup {
            doubtful: vec![member],
            may_fall_back: false,
            ..Lookup::new(contacts, key)
        }
    }

    /// Takes in the answer of a node that is `hops` further along. Returns the route if the answer
    /// is final, and otherwise queues its referrals.
    pub fn advance(&mut self, step: Step, hops: u32) -> Option<Found> {
        self.hops += hops.min(MAX_HOPS);
        if step.closer.is_empty() {
            return self.resolve(&step.route?, false);
        }
        if step.route.is_some() {
            // That node's list reaches the key, so only those it names can know better.
            self.guess = step.route;
            self.referrals.clear();
        }
        self.referrals.extend(step.closer.into_iter().rev());
        None
    }

    /// Asks nodes until one gives a final route. Requests are hedged: each time the newest calls
    /// outlast their timeout, twice as many further nodes are asked, and the first answer counts.
    pub async fn run(&mut self) -> Result<Found, LookupError> {
        let Contacts { host, settings, .. } = self.contacts;
        let deadline = host.now() + settings.patience * DEADLINE_IN_HEDGE_TIMEOUTS;
        let mut calls = FuturesUnordered::new();
        // The newest calls. Older ones stay in `calls` after their timeout, and may still answer.
        let mut awaited: Vec<Arc<Member>> = Vec::new();
        let mut hedge_timeout: BoxFuture<'static, ()> = Box::pin(future::pending());
        let mut width = 1;
        loop {
            if awaited.is_empty() {
                // Start the next wave. With nobody left to ask, use the guess or wait for late
                // answers.
                if host.now() < deadline {
                    awaited.extend(std::iter::from_fn(|| self.next_to_ask()).take(width));
                }
                let contacts = self.contacts;
                let key = self.key;
                calls.extend(awaited.iter().map(|to| ask(contacts, to.clone(), key)));
                let waits = awaited.iter().map(|to| contacts.hedge_timeout(to.id));
                if let Some(longest) = waits.max() {
                    hedge_timeout = host.sleep(longest);
                } else if let Some(guess) = self.guess.take() {
                    match self.resolve(&guess, true) {
                        Some(found) => return Ok(found),
                        None => continue,
                    }
                } else {
                    hedge_timeout = Box::pin(future::pending());
                }
            }
            match future::select(calls.next(), &mut hedge_timeout).await {
                Either::Left((None, _)) => return Err(self.failure()),
                Either::Left((Some((node, None)), _)) => awaited.retain(|to| to.id != node.id),
                Either::Left((Some((node, Some(step))), _)) => {
                    let is_late = awaited.iter().all(|to| to.id != node.id);
                    self.informant = Some(node);
                    // A late referral would lead back to nodes that the lookup has passed.
                    if is_late && self.guess.is_some() && !step.closer.is_empty() {
                        continue;
                    }
                    if let Some(found) = self.advance(step, 1) {
                        return Ok(found);
                    }
                    awaited.clear();
                    width = 1;
                }
                Either::Right(_) => {
                    awaited.drain(..).for_each(|to| self.contacts.overdue(&to));
                    width = MAX_HEDGES.min(width * 2);
                }
            }
        }
    }

    /// The next node to ask: referrals first, then known members that precede the key, then nodes
    /// that have been silent.
    fn next_to_ask(&mut self) -> Option<Arc<Member>> {
        let contacts = self.contacts;
        let known = &mut *contacts.known();
        while self.asked.len() < MAX_HOPS as usize {
            let member = if let Some(node_ref) = self.referrals.pop() {
                let Some(peer) = known.members.resolve(&node_ref) else {
                    continue;
                };
                if known.members.needs_trimming() {
                    contacts.wakeup.notify();
                }
                if known.health.is_doubtful(peer.id()) {
                    self.doubtful.insert(0, peer.member().clone());
                    continue;
                }
                peer.member().clone()
            } else if self.guess.is_some() {
                return None;
            } else if std::mem::take(&mut self.may_fall_back) {
                self.fall_back(known);
                continue;
            } else {
                self.doubtful.pop()?
            };
            if Some(member.id) != contacts.own && self.asked.insert(member.id) {
                return Some(member);
            }
        }
        None
    }

    fn fall_back(&mut self, known: &Known) {
        let nearest = known.preceding(self.key, self.contacts.own, FALLBACK_MEMBERS);
        self.referrals = nearest
            .iter()
            .rev()
            .map(|peer| peer.node_ref(true))
            .collect();
        let introducers = self.contacts.introducers.iter().rev();
        let unknown = introducers.filter(|member| known.members.get(member.id).is_none());
        self.doubtful.extend(unknown.cloned());
    }

    /// Works a route out from the nodes in `hint`, leaving out any that are unknown or have
    /// departed.
    fn resolve(&self, hint: &RouteHint, is_guess: bool) -> Option<Found> {
        let members = &mut self.contacts.known().members;
        let digest = members.digest();
        let nodes = hint
            .nodes
            .iter()
            .filter_map(|node| members.resolve_in_route(node));
        let nodes: Vec<Peer> = nodes.collect();
        let predecessor = members.resolve_in_route(&hint.predecessor);
        if members.digest() != digest {
            self.contacts.wakeup.notify();
        }
        let is_complete = predecessor.is_some() && nodes.len() == hint.nodes.len();
        let predecessor = predecessor.or_else(|| nodes.first().cloned())?;
        let mut route = route_among(self.key, &predecessor, &nodes, self.hops)?;
        if predecessor.id() != hint.predecessor.id() && !hint.whole {
            // Where the arc starts is not known, so claim no more of it than is certain.
            route.after = self.key.previous();
        }
        Some(Found {
            route,
            predecessor,
            nodes,
            whole: hint.whole && !is_guess,
            is_guess: is_guess || !is_complete,
        })
    }

    fn failure(&self) -> LookupError {
        let key = self.key;
        let asked = self.asked.len();
        if self.hops == 0 {
            LookupError::Unreachable { key, asked }
        } else {
            LookupError::DeadEnd { key, asked }
        }
    }
}

impl Found {
    /// How long the route may be cached.
    pub fn lifetime(&self, contacts: &Contacts) -> Duration {
        let settings = &contacts.settings;
        if self.is_guess {
            settings.cache_for.min(*settings.round.end())
        } else {
            settings.cache_for
        }
    }
}

async fn ask(contacts: &Contacts, to: Arc<Member>, key: Id) -> (Arc<Member>, Option<Step>) {
    let knows = contacts.known().members.digest();
    match contacts.call(&to, Request::Find { key, knows }).await {
        Ok(Response::Step(step)) => (to, Some(step)),
        _ => (to, None),
    }
}
