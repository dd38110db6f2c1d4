//! Recursive lookups: passed from node to node, and answered straight to the node that asked.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use futures::channel::oneshot;
use futures::future::{self, Either};

use super::iterative::{Found, Lookup};
use crate::chord::Chord;
use crate::limits::{MAX_FORWARDS, MAX_HOPS};
use crate::membership::contacts::Known;
use crate::message::{Delivery, Forward, Step};
use crate::{Id, LookupError, Member, Request, Response};

#[derive(Default)]
pub(crate) struct Forwards {
    /// This node's own lookups, by ticket.
    awaited: BTreeMap<u64, oneshot::Sender<Delivery>>,
    /// Other nodes' lookups, for upkeep to send on.
    pub outbox: Vec<(Arc<Member>, Request)>,
    /// How many of those are queued or being sent.
    pub open: usize,
}

impl Chord {
    /// Looks `key` up past the cache: in the table, then recursively, then iteratively.
    pub(crate) async fn find(&self, key: Id) -> Result<Found, LookupError> {
        let mut lookup = Lookup::new(&self.contacts, key);
        let step = self.own_step(key);
        let first_hop = next_hop(&step, &self.contacts.known());
        if let Some(found) = lookup.advance(step, 0) {
            return Ok(found);
        }
        if let Some(to) = first_hop.filter(|_| self.contacts.settings.recursive)
            && let Some((step, hops)) = self.lookup_recursively(key, to).await
            && let Some(found) = lookup.advance(step, hops)
        {
            return Ok(found);
        }
        lookup.run().await
    }

    /// Starts a recursive lookup at `to`. Returns the last node's answer and the number of hops, or
    /// `None` if no answer comes in time.
    async fn lookup_recursively(&self, key: Id, to: Arc<Member>) -> Option<(Step, u32)> {
        let contacts = &self.contacts;
        let (sender, delivery) = oneshot::channel();
        let forward = {
            let state = &mut *self.state.lock();
            let ticket = state.rng.u64(..);
            let awaited = &mut state.forwards.awaited;
            awaited.retain(|_, sender| !sender.is_canceled());
            awaited.insert(ticket, sender);
            Forward {
                origin: state.table.me.clone(),
                ticket,
                key,
                knows: contacts.known().members.digest(),
                hops: 1,
            }
        };
        let hedge_timeout = contacts.hedge_timeout(to.id);
        let call = pin!(contacts.call(&to, Request::Forward(forward)));
        match future::select(call, contacts.host.sleep(hedge_timeout)).await {
            Either::Left((Ok(Response::Step(step)), _)) => Some((step, 1)),
            Either::Left((Ok(Response::Done), _)) => {
                match future::select(delivery, contacts.host.sleep(hedge_timeout * 2)).await {
                    Either::Left((Ok(Delivery { step, hops, .. }), _)) => Some((step, hops)),
                    _ => None,
                }
            }
            Either::Left(_) => None,
            Either::Right(_) => {
                contacts.overdue(&to);
                None
            }
        }
    }

    /// Handles another node's recursive lookup: forwards it to a closer node, or else sends the
    /// answer to its origin.
    pub(crate) fn pass_on(&self, forward: Forward) -> Response {
        let state = &mut *self.state.lock();
        let known = &mut *self.contacts.known();
        let step = self.step(state, known, forward.key, forward.knows);
        let next = next_hop(&step, known).filter(|_| forward.hops < MAX_HOPS);
        // The caller is the origin, so the answer can go in the reply.
        if next.is_none() && forward.hops <= 1 {
            return Response::Step(step);
        }
        if state.forwards.open >= MAX_FORWARDS {
            return Response::Refused;
        }
        let message = if let Some(next) = next {
            let hops = forward.hops + 1;
            (next, Request::Forward(Forward { hops, ..forward }))
        } else {
            // Only an address that the origin has signed is ever dialled.
            known.members.learn(&forward.origin, false);
            let Some(origin) = known.members.get(forward.origin.id) else {
                return Response::Refused;
            };
            let Forward { ticket, hops, .. } = forward;
            let delivery = Request::Deliver(Delivery { ticket, hops, step });
            (origin.listing.member.clone(), delivery)
        };
        state.forwards.outbox.push(message);
        state.forwards.open += 1;
        self.contacts.wakeup.notify();
        Response::Done
    }

    pub(crate) fn take_delivery(&self, delivery: Delivery) -> Response {
        let awaited = self.state.lock().forwards.awaited.remove(&delivery.ticket);
        if let Some(lookup) = awaited {
            // It fails only if the lookup has gone on without it.
            let _ = lookup.send(delivery);
        }
        Response::Done
    }

    pub(crate) async fn send_on(&self, to: Arc<Member>, request: Request) {
        // The origin notices a loss by itself, and carries on iteratively.
        let _ = self.contacts.call(&to, request).await;
        self.state.lock().forwards.open -= 1;
    }
}

/// The closest node that `step` refers to, unless that node has been silent.
fn next_hop(step: &Step, known: &Known) -> Option<Arc<Member>> {
    let best = known.members.peer(step.closer.first()?.id())?;
    (!known.health.is_doubtful(best.id())).then(|| best.member().clone())
}
