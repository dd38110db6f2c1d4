//! What this client has seen of each node, so that a dead one is waited for only once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_certs::PublicKey;
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::SILENCE;
use dhtfs_rpc::{
    CallError, DiskFault, FaultKind, Network, PathKind, Refusal, Reply, Request, Response,
    is_on_loopback,
};
use dhtfs_storage::Keyspace;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// For this long after a node was found down, calls to it fail at once. Probes renew the finding.
const DOWN_FOR: Duration = Duration::from_secs(10);
/// The pause between probes of a node that is down.
const PROBE_AFTER: Duration = Duration::from_millis(500);
/// A node that misbehaved is the last choice for this long.
const FAULTY_FOR: Duration = Duration::from_secs(30);
/// Bounds on the silence after which other nodes are asked as well.
const MIN_HEDGE_TIMEOUT: Duration = Duration::from_millis(100);
pub(super) const MAX_HEDGE_TIMEOUT: Duration = Duration::from_millis(1500);
/// How long a transfer outlasts a network on which no node answers.
const OUTAGE: Duration = Duration::from_secs(5);
/// After an outage, the time that the other nodes get to follow the first that answers.
const RECOVERY: Duration = Duration::from_secs(2);
/// How long a stalled disk is waited for, after its node has given up, if no other node can stand
/// in.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const STALL_RETRY_PAUSE: Duration = Duration::from_secs(3);
/// For this long, what a node has said of its disk is not asked again.
const DISK_ANSWER_LIFETIME: Duration = Duration::from_secs(2);

/// So much from a node is more than acknowledgements of probes.
pub(super) const ARRIVING_BYTES: u64 = 2 << 10;
const PATH_POLL_INTERVAL: Duration = Duration::from_millis(5);

/// A [`Network`] that keeps statistics on each node, and fails fast on those that are down. Clones
/// share them.
#[derive(Clone)]
pub(super) struct Health {
    network: Arc<dyn Network>,
    seen: Arc<Mutex<Seen>>,
}

/// How promising it is to call a node, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Condition {
    Answering,
    Unheard,
    /// It answers, but lately with wrong bytes or refusals.
    Faulty,
    /// A probe is overdue.
    Stalled,
    Down,
}

#[derive(Default)]
struct Seen {
    nodes: BTreeMap<NodeId, PeerStats>,
    /// What trivial requests take lately, on any node. It follows the load on the network.
    latency: Duration,
    /// When a node was found down with none heard since.
    outage: Option<Instant>,
}

#[derive(Default)]
struct PeerStats {
    /// The version of the record that `down` is about: a newer one may have a new address.
    version: u64,
    down: Option<(Instant, CallError)>,
    heard: Option<Instant>,
    probing: Option<Instant>,
    /// What had come from it when `heard` was last brought forward for that, or the probe began.
    received: u64,
    faulted: Option<Instant>,
    round_trip: Option<Duration>,
    disk: Option<(Instant, Option<DiskFault>)>,
    is_disk_warned_of: bool,
}

impl Health {
    pub fn new(network: Arc<dyn Network>) -> Self {
        Self {
            network,
            seen: Arc::default(),
        }
    }

    /// The node's condition. One that is unheard or down is probed in the background.
    pub fn condition(&self, node: &Arc<Member>) -> Condition {
        let mut seen = self.seen.lock();
        let hedge_timeout = seen.hedge_timeout();
        let stats = seen.of(node);
        if stats.down.is_some() || stats.heard.is_none() {
            self.probe(node, stats);
        }
        let is_overdue = |since: Instant| since.elapsed() > hedge_timeout;
        if stats.probing.is_some_and(is_overdue) {
            // On a slow line a probe queues behind blocks, which show just as well that the node is up.
            let received: u64 = self.network.received(node.id);
            if received.saturating_sub(stats.received) >= ARRIVING_BYTES && stats.heard.is_some() {
                stats.received = received;
                stats.heard = Some(Instant::now());
            }
        }
        let is_overdue =
            |since: Instant| since.max(stats.heard.unwrap_or(since)).elapsed() > hedge_timeout;
        if stats.down.is_some() {
            Condition::Down
        } else if stats.probing.is_some_and(is_overdue) {
            Condition::Stalled
        } else if stats.faulted.is_some_and(|at| at.elapsed() < FAULTY_FOR) {
            Condition::Faulty
        } else if stats.heard.is_none() {
            Condition::Unheard
        } else {
            Condition::Answering
        }
    }

    /// Whether a node that owes a reply seems dead, not just slow. A quiet one is probed.
    pub fn has_stalled(&self, node: &Arc<Member>) -> bool {
        let mut seen = self.seen.lock();
        let hedge_timeout = seen.hedge_timeout();
        let stats = seen.of(node);
        if stats.heard.is_none_or(|at| at.elapsed() > hedge_timeout) {
            self.probe(node, stats);
        }
        drop(seen);
        self.condition(node) >= Condition::Stalled
    }

    /// The way to `node`, if it is known.
    pub fn path(&self, node: &Member) -> Option<PathKind> {
        (self.network.path(node.id)).or_else(|| is_on_loopback(node).then_some(PathKind::Local))
    }

    /// The way to `node`, once it has answered or has had the time to.
    pub async fn path_to(&self, node: &Arc<Member>) -> Option<PathKind> {
        while self.path(node) != Some(PathKind::Local) && self.is_being_dialled(node, SILENCE) {
            sleep(PATH_POLL_INTERVAL).await;
        }
        self.path(node)
    }

    /// Whether the first call to `node` began less than `limit` ago, and is still open. Through
    /// routers it takes several round trips.
    pub fn is_being_dialled(&self, node: &Arc<Member>, limit: Duration) -> bool {
        let mut seen = self.seen.lock();
        let stats: &mut PeerStats = seen.of(node);
        if stats.heard.is_some() || stats.down.is_some() {
            return false;
        }
        self.probe(node, stats);
        stats.probing.is_some_and(|since| since.elapsed() < limit)
    }

    /// Notes that a node answered, but not as it should.
    pub fn fault(&self, node: &Member) {
        self.seen.lock().of(node).faulted = Some(Instant::now());
    }

    /// What is wrong with the node's disk, if it answers and is new enough to tell.
    pub async fn disk_fault(&self, node: &Arc<Member>) -> Option<DiskFault> {
        let known = self.seen.lock().of(node).disk.clone();
        if let Some((_, fault)) = known.filter(|(at, _)| at.elapsed() < DISK_ANSWER_LIFETIME) {
            return fault;
        }
        let reply = self.watch(node, Request::Health, Vec::new()).await;
        let fault = match reply.ok()?.response {
            Response::Health(health) => health.fault,
            _ => None,
        };
        self.seen.lock().of(node).disk = Some((Instant::now(), fault.clone()));
        fault
    }

    /// Whether the user has yet to be warned of this node's disk. It is true once.
    pub fn is_first_warning(&self, node: NodeId) -> bool {
        let mut seen = self.seen.lock();
        let stats = seen.nodes.entry(node).or_default();
        !std::mem::replace(&mut stats.is_disk_warned_of, true)
    }

    /// How long a live node may be expected to stay silent.
    pub fn hedge_timeout(&self) -> Duration {
        self.seen.lock().hedge_timeout()
    }

    /// The node's quickest reply so far.
    pub fn round_trip(&self, node: &Member) -> Duration {
        self.seen.lock().of(node).round_trip.unwrap_or_default()
    }

    /// If all of `nodes` are down, the fault may be this machine's network. Waits a little for
    /// that to pass, and says whether it did.
    pub async fn outlast_outage(&self, nodes: &[Arc<Member>]) -> bool {
        let down = || {
            let is_down = |node: &&Arc<Member>| self.condition(node) == Condition::Down;
            nodes.iter().filter(is_down).count()
        };
        let mut waited = false;
        while down() == nodes.len() {
            let outage = self.seen.lock().outage;
            if outage.is_none_or(|since| since.elapsed() > OUTAGE) {
                return false;
            }
            sleep(MIN_HEDGE_TIMEOUT).await;
            waited = true;
        }
        let back = Instant::now();
        while waited && down() > 0 && back.elapsed() < RECOVERY {
            sleep(MIN_HEDGE_TIMEOUT).await;
        }
        waited
    }

    fn probe(&self, node: &Arc<Member>, stats: &mut PeerStats) {
        let rested = (stats.down.as_ref()).is_none_or(|(at, _)| at.elapsed() > PROBE_AFTER);
        if stats.probing.is_some() || !rested {
            return;
        }
        stats.probing = Some(Instant::now());
        stats.received = self.network.received(node.id);
        let health = self.clone();
        let node = Arc::clone(node);
        tokio::spawn(async move {
            let request = Request::Have {
                shelf: Keyspace::Blocks,
                ids: Vec::new(),
                verify: false,
            };
            let _ = health.watch(&node, request, Vec::new()).await;
            health.seen.lock().of(&node).probing = None;
        });
    }

    /// [`watch`](Self::watch), but if the last node that could answer has a stalled disk, that gets
    /// more time. A whole ring's disks may be waking from standby.
    async fn outlast_stall(
        &self,
        node: &Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, CallError> {
        if !matches!(request, Request::Rows { .. } | Request::Get { .. }) {
            return self.watch(node, request, bodies).await;
        }
        let mut first_refusal = None;
        loop {
            let result = self.watch(node, request.clone(), Vec::new()).await;
            let is_stalled = |fault: DiskFault| fault.kind == FaultKind::Stalled;
            let is_worth_waiting = matches!(result, Err(CallError::Refused(Refusal::Disk(_))))
                && first_refusal.get_or_insert_with(Instant::now).elapsed() < STALL_TIMEOUT
                && self.have_all_failed()
                && self.disk_fault(node).await.is_some_and(is_stalled);
            if !is_worth_waiting {
                return result;
            }
            sleep(STALL_RETRY_PAUSE).await;
        }
    }

    fn have_all_failed(&self) -> bool {
        let has_failed = |stats: &PeerStats| {
            stats.down.is_some() || stats.faulted.is_some_and(|at| at.elapsed() < FAULTY_FOR)
        };
        self.seen.lock().nodes.values().all(has_failed)
    }

    /// Makes the call, and updates the node's statistics from its outcome.
    async fn watch(
        &self,
        node: &Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> Result<Reply, CallError> {
        let is_trivial = match &request {
            Request::Have { ids, .. } => ids.is_empty(),
            other => matches!(other, Request::Members),
        };
        let start = Instant::now();
        let result = self.network.call(Arc::clone(node), request, bodies).await;
        let now = Instant::now();
        let took = start.elapsed();

        let mut seen = self.seen.lock();
        let stats = seen.of(node);
        match &result {
            Ok(_) => {
                (stats.down, stats.heard) = (None, Some(now));
                stats.round_trip = Some(stats.round_trip.map_or(took, |best| best.min(took)));
                seen.outage = None;
                if is_trivial {
                    seen.latency = (seen.latency * 3 + took) / 4;
                    seen.latency = seen.latency.max(took / 2);
                }
            }
            Err(CallError::OldNode) => (stats.down, stats.heard) = (None, Some(now)),
            Err(CallError::Refused(_) | CallError::Malformed | CallError::Deadline) => {
                (stats.down, stats.heard, stats.faulted) = (None, Some(now), Some(now));
            }
            Err(cause) if stats.version == node.version => {
                stats.down = Some((now, cause.clone()));
                seen.outage.get_or_insert(now);
            }
            Err(_) => {}
        }
        result
    }
}

impl Network for Health {
    fn call(
        &self,
        to: Arc<Member>,
        request: Request,
        bodies: Vec<Bytes>,
    ) -> BoxFuture<'static, Result<Reply, CallError>> {
        let health = self.clone();
        Box::pin(async move {
            {
                let mut seen = health.seen.lock();
                let stats = seen.of(&to);
                if let Some((at, cause)) = stats.down.clone()
                    && at.elapsed() < DOWN_FOR
                {
                    health.probe(&to, stats);
                    return Err(cause);
                }
            }
            health.outlast_stall(&to, request, bodies).await
        })
    }

    fn verify(&self, member: &Member) -> bool {
        self.network.verify(member)
    }

    fn authority(&self) -> Option<PublicKey> {
        self.network.authority()
    }

    fn received(&self, node: NodeId) -> u64 {
        self.network.received(node)
    }
}

impl Seen {
    fn of(&mut self, node: &Member) -> &mut PeerStats {
        let stats = self.nodes.entry(node.id).or_default();
        if stats.version < node.version {
            (stats.version, stats.down) = (node.version, None);
        }
        stats
    }

    fn hedge_timeout(&self) -> Duration {
        MAX_HEDGE_TIMEOUT.min(MIN_HEDGE_TIMEOUT + 4 * self.latency)
    }
}
