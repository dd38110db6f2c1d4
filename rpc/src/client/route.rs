//! Making a first connection to a node: straight, along a path of the home's node, or through one
//! of its relays, whichever comes first.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dhtfs_chord::{Address, Member, NodeId};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use quinn::Connection;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::connect::{connect, first};
use super::endpoints::Endpoints;
use super::exchange::ask_path;
use super::pool::{Dial, Link, is_usable};
use crate::udp::interfaces::{is_private, path_to};
use crate::udp::packet::{direct_address, tunnel_address};
use crate::wire::profile::may_be_behind_router;
use crate::{CallError, PathKind, PathRequest, PathResponse, Refusal, Relay, RelayPass};

/// Long enough for a handshake on the local network to win.
const DIRECT_HEAD_START: Duration = Duration::from_millis(50);
/// The head start of a relay over the next in the list.
const RELAY_STAGGER: Duration = Duration::from_millis(250);
/// Routers forget a flow after 30 s. A packet that comes later may also take the port that a hole
/// would need, so an older sighting is the last resort.
const SIGHTING_LIFETIME: Duration = Duration::from_secs(20);
const MAX_SIGHTINGS: usize = dhtfs_chord::limits::MAX_MEMBERS;
/// How many peers' views of this port are kept, and for how long beside a newer one.
const MAX_OBSERVERS: usize = 4;
const OBSERVATION_LIFETIME: Duration = Duration::from_secs(30);

/// Gives the id of the home's node and its address on this machine, while it runs. It may block.
pub type FindOwnNode = Arc<dyn Fn() -> Option<(NodeId, SocketAddr)> + Send + Sync>;

/// A node to dial.
#[derive(Clone, Debug, Default)]
pub struct Target {
    /// Its id; with `None`, any node of the ring will do.
    pub node: Option<NodeId>,
    /// Its addresses, as in a record.
    pub addresses: Vec<Address>,
    /// What its relays ask of a peer with no certificate.
    pub pass: Option<RelayPass>,
}

/// What a dialer knows of the ways to nodes.
pub(super) struct Routes {
    pub(super) endpoints: Endpoints,
    pub(super) own_node: OnceLock<FindOwnNode>,
    /// The connections on which circuits are asked for and granted.
    relays: Mutex<HashMap<Relay, Dial>>,
    sightings: Mutex<HashMap<NodeId, Sighting>>,
    /// Where peers have seen the main port, oldest first.
    observations: Mutex<Vec<(SocketAddr, Instant)>>,
}

/// Where a node's port was last heard from.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) address: SocketAddr,
    /// `None` once the path has gone silent.
    pub(super) at: Option<Instant>,
}

/// Why an indirect way gave no connection.
enum Miss {
    /// The go-between answered, so it is the node that is down.
    NodeDown(CallError),
    /// The go-between failed.
    NoWay(CallError),
}

impl Link {
    pub(super) fn direct(connection: Connection, is_fragile: bool) -> Self {
        let path: PathKind =
            direct_address(&connection).map_or(PathKind::Relayed, |it| path_to(it.ip()));
        Self {
            connection,
            path,
            carrier: None,
            is_fragile: is_fragile && path >= PathKind::Direct,
            is_provisional: watch::Sender::new(false),
        }
    }
}

impl Routes {
    pub(super) fn new(endpoints: Endpoints) -> Self {
        Self {
            endpoints,
            own_node: OnceLock::new(),
            relays: Mutex::default(),
            sightings: Mutex::default(),
            observations: Mutex::default(),
        }
    }

    /// Connects to `target`, of which `record` is the record if the caller has it.
    pub(super) async fn establish(
        self: &Arc<Self>,
        target: &Target,
        record: Option<&Member>,
    ) -> Result<Link, CallError> {
        // A node that only its own house has dialled so far believes that anyone can.
        let has_called_from_elsewhere = |node: NodeId| {
            self.sighting(node).is_some_and(|it| {
                !is_private(it.address.ip()) && !target.addresses.contains(&Address::Ip(it.address))
            })
        };
        let Some(node) = (target.node).filter(|node| {
            may_be_behind_router(&target.addresses) || has_called_from_elsewhere(*node)
        }) else {
            let addresses: Vec<Address> = target.addresses.clone();
            let connection: Connection = connect(&self.endpoints, target.node, addresses).await?;
            return Ok(Link::direct(connection, false));
        };
        let sighting: Option<Sighting> = self.sighting(node);
        let is_fresh: bool =
            (sighting.and_then(|it| it.at)).is_some_and(|at| at.elapsed() < SIGHTING_LIFETIME);
        let sighted: Option<Address> = (sighting.map(|it| Address::Ip(it.address)))
            .filter(|address| !target.addresses.contains(address));
        let mut addresses: Vec<Address> = Vec::from_iter(sighted.clone().filter(|_| is_fresh));
        addresses.extend_from_slice(&target.addresses);
        let straight = async |addresses: Vec<Address>| {
            let connection: Connection = connect(&self.endpoints, Some(node), addresses).await?;
            Ok(Link::direct(connection, true))
        };
        let indirect = async {
            sleep(DIRECT_HEAD_START).await;
            match self.indirectly(node, target, record).await {
                Ok(link) => Ok(link),
                Err(Miss::NoWay(_)) if !is_fresh && sighted.is_some() => {
                    straight(Vec::from_iter(sighted)).await
                }
                Err(Miss::NoWay(cause) | Miss::NodeDown(cause)) => Err(cause),
            }
        };
        let mut refusal: Option<CallError> = None;
        let attempts: [BoxFuture<Result<Link, CallError>>; 2] =
            [straight(addresses).boxed(), indirect.boxed()];
        let mut attempts: FuturesUnordered<_> = attempts.into_iter().collect();
        while let Some(attempt) = attempts.next().await {
            match attempt {
                Ok(link) => return Ok(link),
                Err(cause @ (CallError::Refused(_) | CallError::Version)) => refusal = Some(cause),
                // Houses share their inside addresses, so what answers at one says nothing.
                Err(cause) => tracing::debug!(%node, %cause, "a way to a node failed"),
            }
        }
        Err(refusal.unwrap_or(CallError::Silent))
    }

    async fn indirectly(
        self: &Arc<Self>,
        node: NodeId,
        target: &Target,
        record: Option<&Member>,
    ) -> Result<Link, Miss> {
        let mut may_punch: bool = true;
        if let Some(record) = record
            && let Some(own) = self.find_own_node().await
        {
            if own.id == node {
                return self.link_to(&own).await.map_err(Miss::NodeDown);
            }
            let request: PathRequest = PathRequest::Lend(Box::new(record.clone()));
            match self.through(&own, node, request).await {
                Ok(Some(link)) => return Ok(link),
                Ok(None) => may_punch = false,
                Err(miss @ Miss::NodeDown(_)) => return Err(miss),
                Err(Miss::NoWay(_)) => {}
            }
        }
        let miss: Mutex<Miss> = Mutex::new(Miss::NoWay(CallError::Silent));
        let attempt = async |(rank, relay): (u32, Relay)| {
            sleep(RELAY_STAGGER * rank).await;
            let request: PathRequest = PathRequest::Circuit {
                to: node,
                pass: target.pass,
            };
            match self.through(&relay, node, request).await {
                Ok(Some(link)) => return Ok(link),
                Err(down @ Miss::NodeDown(_)) => *miss.lock() = down,
                Err(Miss::NoWay(cause @ CallError::Refused(Refusal::NotAllowed))) => {
                    *miss.lock() = Miss::NodeDown(cause);
                }
                Ok(None) | Err(Miss::NoWay(_)) => {}
            }
            Err(CallError::Silent)
        };
        let attempts: Vec<_> = ((0..).zip(Relay::among(&target.addresses)))
            .map(attempt)
            .collect();
        let link: Result<Link, CallError> = first(attempts).await;
        let link: Link = link.map_err(|_| miss.into_inner())?;
        link.is_provisional.send_replace(may_punch);
        Ok(link)
    }

    /// Asks `relay` for a circuit, and connects to `node` through it. `None` if it says to use
    /// others.
    async fn through(
        self: &Arc<Self>,
        relay: &Relay,
        node: NodeId,
        request: PathRequest,
    ) -> Result<Option<Link>, Miss> {
        let (carrier, response) = self.ask_relay(relay, request).await.map_err(Miss::NoWay)?;
        let (id, path) = match response {
            PathResponse::Circuit { id, path, seen_at } => {
                if path == PathKind::Relayed {
                    self.note_observation(&carrier, seen_at);
                }
                (id, path)
            }
            PathResponse::OnlyRelayed => return Ok(None),
            PathResponse::Unreachable => return Err(Miss::NodeDown(CallError::Silent)),
            _ => return Err(Miss::NoWay(CallError::Malformed)),
        };
        let address: Address = Address::Ip(tunnel_address(carrier.remote_address(), id));
        let connected = connect(&self.endpoints, Some(node), vec![address]).await;
        Ok(Some(Link {
            connection: connected.map_err(Miss::NodeDown)?,
            path,
            carrier: Some(carrier),
            is_fragile: true,
            is_provisional: watch::Sender::new(false),
        }))
    }

    /// Sends `request` to `relay` on a direct connection, and returns that with the answer.
    pub(super) async fn ask_relay(
        self: &Arc<Self>,
        relay: &Relay,
        request: PathRequest,
    ) -> Result<(Connection, PathResponse), CallError> {
        let ask = async |request: PathRequest| {
            let connection: Connection = self.link_to(relay).await?.connection;
            let response: PathResponse = ask_path(&connection, request).await?;
            Ok((connection, response))
        };
        match ask(request.clone()).await {
            // The relay may have restarted since the connection was last used.
            Err(CallError::Connection(_)) => ask(request).await,
            answer => answer,
        }
    }

    fn link_to(self: &Arc<Self>, relay: &Relay) -> Dial {
        let mut relays = self.relays.lock();
        relays.retain(|_, dial| is_usable(dial));
        let start = || {
            let routes: Arc<Self> = Arc::clone(self);
            let Relay { id, addresses } = relay.clone();
            let link = async move {
                let connection: Connection =
                    connect(&routes.endpoints, Some(id), addresses).await?;
                Ok(Link::direct(connection, false))
            };
            let dial: Dial = link.boxed().shared();
            tokio::spawn(dial.clone());
            dial
        };
        relays.entry(relay.clone()).or_insert_with(start).clone()
    }

    async fn find_own_node(&self) -> Option<Relay> {
        let find: FindOwnNode = Arc::clone(self.own_node.get()?);
        let (id, address) = spawn_blocking(move || find()).await.ok()??;
        Some(Relay {
            id,
            addresses: vec![Address::Ip(address)],
        })
    }

    pub(super) fn sighting(&self, node: NodeId) -> Option<Sighting> {
        self.sightings.lock().get(&node).copied()
    }

    pub(super) fn note_sighting(&self, node: NodeId, sighting: Sighting) {
        let mut sightings = self.sightings.lock();
        if sightings.len() >= MAX_SIGHTINGS {
            sightings.clear();
        }
        sightings.insert(node, sighting);
    }

    /// Notes where the peer of `connection` has seen this end of it.
    pub(super) fn note_observation(&self, connection: &Connection, seen_at: Option<SocketAddr>) {
        let is_of_main_port: bool = self.endpoints.is_main_for(connection.remote_address());
        if let Some(address) = seen_at.filter(|_| is_of_main_port) {
            let mut observations = self.observations.lock();
            observations.retain(|(old, at)| *old != address && at.elapsed() < OBSERVATION_LIFETIME);
            if observations.len() == MAX_OBSERVERS {
                observations.remove(0);
            }
            observations.push((address, Instant::now()));
        }
    }

    /// Where peers have lately seen the main port, newest first.
    pub(super) fn observations(&self) -> Vec<SocketAddr> {
        let observations = self.observations.lock();
        observations
            .iter()
            .rev()
            .map(|(address, _)| *address)
            .collect()
    }
}
