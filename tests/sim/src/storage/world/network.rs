//! Carrying calls between machines, with loss, delay and partitions.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem::discriminant;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Peer, PublicKey, Role};
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::codec::encode;
use dhtfs_rpc::limits::SILENCE;
use dhtfs_rpc::{
    CallError, Network, Offered, PathKind, Reply, Request, Response, Service, Verdict,
};
use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::machine::{Machine, machine_of};
use super::routers::{Routers, Way};
use super::{State, World, authority};
use crate::storage::coverage::Event;
use crate::storage::ms;

/// How the network behaves just now.
pub struct Conditions {
    /// The chance that a request is lost, and that a reply is.
    pub loss: f64,
    /// The longest time that a message takes.
    pub delay: Duration,
    /// Nothing gets from the first machine to the second, neither requests nor replies.
    pub cut: BTreeSet<(usize, usize)>,
    /// The first machine cannot call the second, but can answer it.
    pub shielded: BTreeSet<(usize, usize)>,
    /// The ring protocol's requests are lost, and no others.
    pub keeps_ring_news_back: bool,
    /// Offers are not delivered, and their senders are told that all is held.
    pub forges_confirmations: bool,
    /// So many more of the requests that tell of possible losses are lost.
    pub lost_loss_reports: usize,
    pub routers: Routers,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            loss: 0.0,
            delay: ms(5),
            cut: BTreeSet::new(),
            shielded: BTreeSet::new(),
            keeps_ring_news_back: false,
            forges_confirmations: false,
            lost_loss_reports: 0,
            routers: Routers::default(),
        }
    }
}

/// What has crossed the network.
#[derive(Default)]
pub struct Traffic {
    /// The bytes of all bodies, in requests and replies.
    pub body_bytes: u64,
    /// The encoded requests and replies, other than those of the ring protocol.
    pub header_bytes: u64,
    /// The rows offered with a view to dropping them.
    pub rows_in_handovers: u64,
    /// The time, ends and kind of every request.
    pub trace: DefaultHasher,
}

/// A machine's way out to the others.
#[derive(Clone)]
pub struct Link {
    world: World,
    from: usize,
    caller: Peer,
    authority: PublicKey,
}

impl Link {
    pub fn of_node(world: World, machine: &Machine) -> Self {
        Self {
            world,
            from: machine.index,
            caller: machine.peer(),
            authority: authority().key().public(),
        }
    }

    /// For a client on that machine's side of any partition.
    pub fn of_client(world: World, machine: &Machine, role: Role) -> Self {
        let mut link = Self::of_node(world, machine);
        link.caller.role = role;
        link
    }

    /// `None` if the caller hears nothing.
    async fn exchange(
        &self,
        to: &Member,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Option<Result<Reply, CallError>> {
        let from = self.from;
        let target = machine_of(to);
        let delay = self.world.lock().transit(from, target)?;
        sleep(delay).await;
        let is_ring = matches!(request, Request::Ring(_));
        let node = {
            let state = &mut *self.world.lock();
            let machine = &state.machines[target];
            if to.addresses != [machine.address()]
                || state.conditions.shielded.contains(&(from, target))
                || (is_ring && state.conditions.keeps_ring_news_back)
            {
                return None;
            }
            let node = machine.node.clone()?;
            if matches!(request, Request::Losses(_)) && state.conditions.lost_loss_reports > 0 {
                state.conditions.lost_loss_reports -= 1;
                return None;
            }
            state.count_request(from, target, &request, &bodies);
            if let Request::Offer { rows, .. } = &request
                && state.conditions.forges_confirmations
            {
                return Some(Ok(all_held(rows.len())));
            }
            node
        };
        let work = node.handle(Some(self.caller), request, bodies);
        let answer = if is_ring {
            // The ring protocol answers at once and leaves the store alone.
            work.await
        } else {
            let (sender, answer) = oneshot::channel();
            let work = async move { drop(sender.send(work.await)) };
            (self.world).spawn(&mut self.world.lock().machines[target], work);
            answer.await.ok()?
        };
        if let Some(reply) = answer.as_ref().ok().filter(|_| !is_ring) {
            (self.world.lock().traffic).count(&encode(&reply.response), &reply.bodies);
        }
        let delay = self.world.lock().transit(target, from)?;
        sleep(delay).await;
        Some(answer.map_err(CallError::Refused))
    }
}

impl Network for Link {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        assert!(request.is_within_limits());
        let link = self.clone();
        Box::pin(async move {
            let way = || link.world.lock().way(link.from, machine_of(&to));
            // Like the dialer, it repeats a call whose path has broken, though that may have arrived.
            for _ in 0..3 {
                let before = way();
                let answer = match before {
                    Some(_) => link.exchange(&to, request.clone(), bodies.clone()).await,
                    None => None,
                };
                let has_broken = before != way() && before.is_some_and(|it| it != Way::Straight);
                if let Some(answer) = answer.filter(|_| !has_broken) {
                    if matches!(before, Some(Way::Via(_))) {
                        link.world.lock().ledger.coverage.note(Event::CallRelayed);
                    }
                    return answer;
                }
                sleep(SILENCE).await;
                if !has_broken {
                    break;
                }
                link.world.lock().ledger.coverage.note(Event::CallRepeated);
            }
            Err(CallError::Silent)
        })
    }

    /// Nobody here forges a record, and checking signatures would take most of the time.
    fn verify(&self, _: &Member) -> bool {
        true
    }

    fn authority(&self) -> Option<PublicKey> {
        Some(self.authority)
    }

    fn path(&self, node: NodeId) -> Option<PathKind> {
        let state = self.world.lock();
        state.path(
            self.from,
            state.machines.iter().position(|it| it.id == node)?,
        )
    }
}

impl State {
    /// How long a message takes, unless it is lost.
    fn transit(&mut self, from: usize, to: usize) -> Option<Duration> {
        let conditions = &self.conditions;
        let is_lost = conditions.cut.contains(&(from, to)) || self.rng.f64() < conditions.loss;
        (!is_lost).then(|| ms(self.rng.u64(1..=conditions.delay.as_millis() as u64)))
    }

    fn count_request(&mut self, from: usize, to: usize, request: &Request, bodies: &[Bytes]) {
        let traffic = &mut self.traffic;
        (self.ledger.now(), from, to, discriminant(request)).hash(&mut traffic.trace);
        if let Request::Offer { rows, handover, .. } = request {
            traffic.rows_in_handovers += if *handover { rows.len() as u64 } else { 0 };
        }
        if !matches!(request, Request::Ring(_)) {
            traffic.count(&encode(request), bodies);
        }
    }
}

impl Traffic {
    fn count(&mut self, header: &[u8], bodies: &[Bytes]) {
        self.trace.write(header);
        self.header_bytes += header.len() as u64;
        self.body_bytes += bodies.iter().map(|body| body.len() as u64).sum::<u64>();
    }
}

fn all_held(rows: usize) -> Reply {
    let held = Offered {
        verdict: Verdict::Held,
        releases: Vec::new(),
    };
    Response::Offered(vec![held; rows]).into()
}
