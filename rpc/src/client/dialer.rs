//! The calling end: a pool of connections, which it keeps open through routers and moves to the
//! best path.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::{Credentials, PublicKey};
use dhtfs_chord::{Address, Member, NodeId};
use futures::FutureExt;
use futures::future::{BoxFuture, pending};
use quinn::Connection;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::connect::{connect, resolver};
use super::endpoints::Endpoints;
use super::exchange::{EncodedRequest, call, send_probe};
use super::pool::{Dial, Link, Pool};
use super::route::{FindOwnNode, Routes, Sighting, Target};
use crate::limits::KEEPALIVE;
use crate::transport::{self, Endpoint};
use crate::udp::limits::Limits;
use crate::udp::packet::{OpenerToken, direct_address};
use crate::udp::socket::Socket;
use crate::{
    CallError, EndpointError, Network, PathKind, PathRequest, PathResponse, Relay, RelayPass,
    Reply, Request, Revoked, member_id,
};

/// How long blocks wait for a direct path before they take a new relayed one.
const PUNCH_WAIT: Duration = Duration::from_millis(1500);
/// A hole in a router is kept open for this long after the last call through it.
const HOLE_LIFETIME: Duration = Duration::from_secs(10 * 60);
/// How many connections one call may wear out.
const MAX_ATTEMPTS: usize = 3;

/// Calls the nodes of one ring over QUIC. Clones share their connections.
#[derive(Clone)]
pub struct Dialer {
    ring: PublicKey,
    routes: Arc<Routes>,
    pool: Arc<Pool>,
    revoked: Revoked,
}

impl Dialer {
    /// A dialer that presents `credentials`. Must be called within a tokio runtime.
    pub fn new(credentials: &Credentials) -> Result<Self, EndpointError> {
        let endpoint: Endpoint = Endpoint::ephemeral(Arc::new(Limits::new()))?;
        Self::on(endpoint, credentials.ring(), Some(credentials))
    }

    /// A dialer with no certificate, which can only present a ticket to `ring`.
    pub fn anonymous(ring: PublicKey) -> Result<Self, EndpointError> {
        Self::on(Endpoint::ephemeral(Arc::new(Limits::new()))?, ring, None)
    }

    /// The same, from a port that others can be told of.
    pub fn anonymous_at(ring: PublicKey, address: SocketAddr) -> Result<Self, EndpointError> {
        let endpoint: Endpoint = Endpoint::dialling(address, Arc::new(Limits::new()))?;
        Self::on(endpoint, ring, None)
    }

    pub(crate) fn on(
        endpoint: Endpoint,
        ring: PublicKey,
        credentials: Option<&Credentials>,
    ) -> Result<Self, EndpointError> {
        let endpoints: Endpoints = Endpoints::new(transport::client(ring, credentials)?, endpoint);
        Ok(Self {
            ring,
            routes: Arc::new(Routes::new(endpoints)),
            pool: Arc::default(),
            revoked: Revoked::new(ring),
        })
    }

    /// Has it reach nodes behind routers along the paths of the home's node, while that runs.
    pub fn borrow_paths_of(&self, own_node: FindOwnNode) {
        self.routes.own_node.get_or_init(|| own_node);
    }

    /// The address that it sends from.
    pub fn address(&self) -> SocketAddr {
        self.socket().bound()
    }

    /// Sends one request to whichever node of the ring answers at one of `addresses`.
    pub async fn call_any(
        &self,
        addresses: Vec<Address>,
        request: Request,
    ) -> Result<Reply, CallError> {
        let target: Target = Target {
            addresses,
            ..Target::default()
        };
        self.call_once(&target, request).await
    }

    /// Sends one request on a connection of its own.
    pub async fn call_once(&self, target: &Target, request: Request) -> Result<Reply, CallError> {
        let ask: EncodedRequest = EncodedRequest::new(&request, Vec::new())?;
        let link: Link = self.routes.establish(target, None).await?;
        call(&link.connection, &ask).await
    }

    /// A new connection to `node` at `address`, outside the pool and with no protocol on it.
    pub async fn connect(
        &self,
        node: NodeId,
        address: SocketAddr,
    ) -> Result<Connection, CallError> {
        connect(
            &self.routes.endpoints,
            Some(node),
            vec![Address::Ip(address)],
        )
        .await
    }

    /// Whether a connection straight to `member` succeeds. It comes from a new port, since a router
    /// would let in one that the member has sent to.
    pub async fn can_reach(&self, member: &Member) -> bool {
        let fresh: Result<Endpoints, EndpointError> = self.routes.endpoints.fresh();
        let endpoints: &Endpoints = fresh.as_ref().unwrap_or(&self.routes.endpoints);
        (connect(endpoints, Some(member.id), member.addresses.clone()).await).is_ok()
    }

    /// Asks `relay` to pass on to this node what members, and holders of `pass`, send it. That
    /// lasts while the call is repeated. Returns where the relay sees this node.
    pub async fn attach(&self, relay: &Relay, pass: RelayPass) -> Result<SocketAddr, CallError> {
        let routes: &Arc<Routes> = &self.routes;
        let (connection, response) = routes.ask_relay(relay, PathRequest::Attach(pass)).await?;
        let PathResponse::Seen(Some(seen_at)) = response else {
            return Err(CallError::Malformed);
        };
        if !routes.endpoints.is_main_for(connection.remote_address()) {
            let cause: &str = "the address that this node listens on does not lead there";
            return Err(CallError::Connection(cause.to_owned()));
        }
        routes.note_observation(&connection, Some(seen_at));
        Ok(seen_at)
    }

    /// Sends an opener to each of `addresses`, so that whoever expects `token` there can call.
    pub async fn knock(&self, addresses: &[Address], token: OpenerToken) {
        for address in addresses {
            match address {
                Address::Ip(address) => self.socket().send_opener(*address, token, None),
                Address::Name { host, port } => {
                    for found in resolver::resolve(host).await.unwrap_or_default() {
                        (self.socket()).send_opener((found.ip(), *port).into(), token, None);
                    }
                }
                Address::Unknown { .. } => {}
            }
        }
    }

    /// The addresses from which [`knock`](Self::knock)s with `token` arrive.
    pub fn knocks(&self, token: OpenerToken) -> mpsc::Receiver<SocketAddr> {
        self.socket().expect_openers(token)
    }

    /// Notes that `node` has just been heard from `address`, where it can therefore be called.
    pub fn note_sighting(&self, node: NodeId, address: SocketAddr) {
        let at: Option<Instant> = Some(Instant::now());
        self.routes.note_sighting(node, Sighting { address, at });
    }

    /// The members that this dialer will not call. It learns of its own revocation by itself.
    pub fn revoked(&self) -> &Revoked {
        &self.revoked
    }

    /// Closes every connection, so that the nodes can free what they hold for them.
    pub async fn close(&self) {
        self.routes.endpoints.close().await;
    }

    pub(crate) fn socket(&self) -> &Arc<Socket> {
        &self.routes.endpoints.main.socket
    }

    pub(crate) fn answer_punch(
        &self,
        token: OpenerToken,
        theirs: Vec<SocketAddr>,
    ) -> Vec<SocketAddr> {
        self.routes.answer_punch(token, theirs)
    }

    /// A connection on which `member` has just answered, for a command to send packets along.
    pub(crate) async fn working_path(
        &self,
        member: Arc<Member>,
    ) -> Result<(Connection, PathKind), CallError> {
        let ping: Request = Request::Ring(dhtfs_chord::Request::Ping);
        self.call(Arc::clone(&member), ping, Vec::new()).await?;
        let link: Link = self.link(&member, true).await?;
        let is_on_main: bool =
            (self.routes.endpoints).is_main_for(link.connection.remote_address());
        let path: PathKind = if is_on_main {
            link.path
        } else {
            PathKind::Relayed
        };
        Ok((link.connection, path))
    }

    /// The pooled link to `member`, or a new one. `is_for_blocks` gives a direct path a moment to
    /// replace a relayed one.
    async fn link(&self, member: &Arc<Member>, is_for_blocks: bool) -> Result<Link, CallError> {
        let link: Link = self.dial(member).await?;
        if !is_for_blocks || !*link.is_provisional.borrow() {
            return Ok(link);
        }
        let mut is_provisional = link.is_provisional.subscribe();
        let _ = timeout(PUNCH_WAIT, is_provisional.wait_for(|it| !it))
            .await
            .map(drop);
        link.is_provisional.send_replace(false);
        self.dial(member).await
    }

    fn dial(&self, member: &Arc<Member>) -> Dial {
        self.pool.get_or(Arc::clone(member), |member: Arc<Member>| {
            let node: NodeId = member.id;
            let routes: Arc<Routes> = Arc::clone(&self.routes);
            let establish = async move {
                let target: Target = Target {
                    node: Some(node),
                    addresses: member.addresses.clone(),
                    pass: None,
                };
                routes.establish(&target, Some(&member)).await
            };
            let dial: Dial = establish.boxed().shared();
            // The handshake ends, one way or the other, even if every caller loses interest.
            tokio::spawn(self.clone().tend(node, dial.clone()));
            dial
        })
    }

    /// Looks after a fragile link for as long as it is in the pool.
    async fn tend(self, node: NodeId, dial: Dial) {
        let mut next: Option<Link> = dial.await.ok();
        while let Some(link) = next.take().filter(|link| link.is_fragile) {
            let Some((member, _)) = self.pool.use_of(node, &link) else {
                return;
            };
            let carrier_closed = async {
                match &link.carrier {
                    Some(carrier) => carrier.closed().await,
                    None => pending().await,
                }
            };
            let has_tried = || _ = link.is_provisional.send_replace(false);
            tokio::select! {
                _ = link.connection.closed() => {}
                _ = carrier_closed => link.connection.close(0u32.into(), b""),
                () = self.keep_open(node, &link) => {}
                direct = self.routes.find_direct(&member, &link.connection, has_tried),
                    if link.path == PathKind::Relayed =>
                {
                    tracing::debug!(%node, "found a direct path");
                    next = Some(Link::direct(direct, true));
                }
            }
            if next.is_some() {
                self.pool.replace(node, &link, next.clone());
            }
            has_tried();
        }
    }

    /// Keeps the routers on the way of `link` from forgetting it, until it is no longer used.
    async fn keep_open(&self, node: NodeId, link: &Link) {
        while (self.pool.use_of(node, link)).is_some_and(|(_, used)| used.elapsed() < HOLE_LIFETIME)
        {
            sleep(KEEPALIVE).await;
            send_probe(&link.connection);
        }
        self.pool.replace(node, link, None);
    }

    async fn call_member(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, CallError> {
        if self.revoked.contains(member_id(to.id)) {
            return Err(CallError::Impostor);
        }
        let is_for_blocks: bool = request.moves_blocks();
        let ask: EncodedRequest = EncodedRequest::new(&request, bodies)?;
        let mut attempts: usize = 0;
        loop {
            attempts += 1;
            let was_open: bool = self.dial(&to).peek().is_some();
            let link: Link = self.link(&to, is_for_blocks).await?;
            let result: Result<Reply, CallError> = call(&link.connection, &ask).await;
            if result.is_err() {
                self.revoked.learn_from(&link.connection);
            }
            if link.is_fragile
                && let Some(address) = direct_address(&link.connection)
            {
                let is_silent: bool = matches!(result, Err(CallError::Silent));
                let at: Option<Instant> = (!is_silent).then(Instant::now);
                self.routes.note_sighting(to.id, Sighting { address, at });
            }
            let is_worth_repeating: bool = match result {
                // The node may have restarted since the connection was last used.
                Err(CallError::Connection(_)) => was_open && attempts == 1,
                Err(CallError::Silent) => link.is_fragile && attempts < MAX_ATTEMPTS,
                _ => false,
            };
            if !is_worth_repeating {
                return result;
            }
        }
    }
}

impl Network for Dialer {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let dialer: Self = self.clone();
        Box::pin(async move { dialer.call_member(to, request, bodies).await })
    }

    fn authority(&self) -> Option<PublicKey> {
        Some(self.ring)
    }

    fn path(&self, node: NodeId) -> Option<PathKind> {
        self.pool.link(node).map(|link| link.path)
    }

    fn received(&self, node: NodeId) -> u64 {
        (self.pool.link(node)).map_or(0, |link| link.connection.stats().udp_rx.bytes)
    }
}
