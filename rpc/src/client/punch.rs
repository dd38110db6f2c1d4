//! Hole punching: finding a direct path between two members that have a relayed one.
//!
//! A router lets in packets from an address once a machine behind it has sent to that address. A
//! packet that comes too early may make the router pick another port for the flow, which spoils
//! the attempt for 30 s. So each side first sends an opener that gets past its own router and dies
//! on the way, and only then does anything go the whole distance.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_certs::random;
use dhtfs_chord::{Address, Member, NodeId};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use quinn::Connection;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::connect::connect;
use super::exchange::ask_path;
use super::route::Routes;
use crate::limits::{MAX_CANDIDATES, SILENCE};
use crate::udp::interfaces::addresses_of;
use crate::udp::packet::OpenerToken;
use crate::udp::socket::Socket;
use crate::{Backoff, PathRequest, PathResponse, dialable};

/// The hops of an opener that is to pass one router, and of one that is to pass two. The dialler
/// sends only the first, which cannot reach the other side.
const PAST_ONE_ROUTER: u32 = 2;
const PAST_TWO_ROUTERS: u32 = 3;
/// The other side's full openers follow at these intervals. They open deeper layers of routers,
/// and show the dialler the port that a symmetric NAT has picked.
const OPENER_INTERVAL: Duration = Duration::from_millis(200);
const OPENERS: usize = 4;
/// The pauses between attempts. The first outlasts a router's memory of a spoilt one.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(40), Duration::from_secs(10 * 60));
const SIGHTING_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Bounds the punches that this process is sending full openers for.
static ANSWERING: Semaphore = Semaphore::const_new(64);

impl Routes {
    /// Tries for a direct connection to `member` until there is one. `has_tried` is called after
    /// each failure.
    pub(super) async fn find_direct(
        &self,
        member: &Member,
        relayed: &Connection,
        has_tried: impl Fn(),
    ) -> Connection {
        let mut backoff: Backoff = BACKOFF;
        loop {
            let began: Instant = Instant::now();
            if let Some(connection) = self.punch(member, relayed).await {
                return connection;
            }
            tracing::debug!(node = %member.id, "found no direct path");
            has_tried();
            tokio::select! {
                () = sleep(backoff.next_delay()) => {}
                connection = self.call_back(member.id, began) => return connection,
            }
        }
    }

    /// Waits until `node` has got through to this port, and then connects the other way.
    async fn call_back(&self, node: NodeId, mut since: Instant) -> Connection {
        loop {
            sleep(SIGHTING_POLL_INTERVAL).await;
            if let Some(sighting) = self.sighting(node).filter(|it| it.at > Some(since)) {
                let address: Address = Address::Ip(sighting.address);
                if let Ok(connection) = connect(&self.endpoints, Some(node), vec![address]).await {
                    return connection;
                }
                sleep(SILENCE * 10).await;
                since = Instant::now();
            }
        }
    }

    async fn punch(&self, member: &Member, relayed: &Connection) -> Option<Connection> {
        let socket: &Socket = &self.endpoints.main.socket;
        let token: OpenerToken = random().ok()?;
        let exchange = async |candidates: Vec<SocketAddr>| match ask_path(
            relayed,
            PathRequest::Punch { token, candidates },
        )
        .await
        {
            Ok(PathResponse::Candidates(theirs)) if theirs.len() <= MAX_CANDIDATES => Some(theirs),
            _ => None,
        };
        let theirs: Vec<SocketAddr> = exchange(Vec::new()).await?;
        for &address in &theirs {
            socket.send_opener(address, token, Some(PAST_ONE_ROUTER));
        }
        let mut openers = socket.expect_openers(token);
        exchange(self.candidates()).await?;

        let mut tried: Vec<Address> = theirs.into_iter().map(Address::Ip).collect();
        for address in dialable(&member.addresses) {
            if !tried.contains(address) {
                tried.push(address.clone());
            }
        }
        let dial = |address: Address| connect(&self.endpoints, Some(member.id), vec![address]);
        let mut attempts: FuturesUnordered<_> = tried.iter().cloned().map(dial).collect();
        let last_opener = sleep(SILENCE);
        tokio::pin!(last_opener);
        loop {
            tokio::select! {
                Some(attempt) = attempts.next() => if attempt.is_ok() {
                    return attempt.ok();
                },
                Some(address) = openers.recv() => {
                    let address: Address = Address::Ip(address);
                    if !tried.contains(&address) && tried.len() < 3 * MAX_CANDIDATES {
                        tried.push(address.clone());
                        attempts.push(dial(address));
                    }
                }
                () = &mut last_opener, if attempts.is_empty() => return None,
            }
        }
    }

    /// The other side's part: sends openers to `theirs`, and returns this side's candidates.
    pub(super) fn answer_punch(
        &self,
        token: OpenerToken,
        theirs: Vec<SocketAddr>,
    ) -> Vec<SocketAddr> {
        if !theirs.is_empty()
            && let Ok(turn) = ANSWERING.try_acquire()
        {
            let socket: Arc<Socket> = Arc::clone(&self.endpoints.main.socket);
            let send = move |hops: Option<u32>| {
                (theirs.iter()).for_each(|&address| socket.send_opener(address, token, hops));
            };
            send(Some(PAST_ONE_ROUTER));
            send(Some(PAST_TWO_ROUTERS));
            tokio::spawn(async move {
                for _ in 0..OPENERS {
                    sleep(OPENER_INTERVAL).await;
                    send(None);
                }
                drop(turn);
            });
        }
        self.candidates()
    }

    /// The addresses at which the main port may be reachable: as peers see it, and as it is here.
    fn candidates(&self) -> Vec<SocketAddr> {
        let mut candidates: Vec<SocketAddr> = self.observations();
        let is_ring_on_loopback: bool =
            !candidates.is_empty() && candidates.iter().all(|it| it.ip().is_loopback());
        if !is_ring_on_loopback {
            for address in addresses_of(self.endpoints.main.socket.bound()) {
                if !candidates.contains(&address) {
                    candidates.push(address);
                }
            }
        }
        candidates.truncate(MAX_CANDIDATES);
        candidates
    }
}
