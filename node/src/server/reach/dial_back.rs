//! Finding out where other members can dial this node, and again whenever the machine moves.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::interfaces::{addresses_of, is_private};
use dhtfs_rpc::{
    Backoff, CallError, Network, PathKind, PathRequest, PathResponse, Profile, Reach, Request,
    Response,
};
use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep};

use super::advertise::{is_public, own_addresses};
use super::{Reachability, State};

const ROUND: Duration = Duration::from_millis(500);
/// How many members are asked, and how many of them should be in other houses if any is.
const WITNESSES: usize = 4;
const OUTSIDE_WITNESSES: usize = 2;
/// The intervals at which a node asks again, in case a port has been opened or closed.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(2 * 60), Duration::from_secs(30 * 60));
/// A witness that gave no answer is left alone for this long.
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// If [`time_asleep`] grows by more than this in one round, the machine was suspended.
const MIN_SLEEP: Duration = Duration::from_secs(3);

/// What the members that have dialled this node found.
#[derive(Default)]
pub(super) struct Findings(BTreeMap<NodeId, Finding>);

#[derive(Clone, Copy)]
struct Finding {
    /// Whether the witness got through at an address of the node's own, or at one that was given.
    is_reached_directly: bool,
    /// The address on the router's outside at which it got through.
    forwarded: Option<SocketAddr>,
    /// Whether a NAT lies between the two.
    is_translated: bool,
    /// Whether the witness is beyond the local network.
    is_outsider: bool,
    /// Whether the witness is to be asked again.
    is_stale: bool,
}

impl Finding {
    fn is_reached(&self) -> bool {
        self.is_reached_directly || self.forwarded.is_some()
    }
}

impl Findings {
    pub(super) fn was_reached_by(&self, node: NodeId) -> bool {
        self.0.get(&node).is_some_and(Finding::is_reached)
    }

    pub(super) fn is_reached_from_outside(&self) -> bool {
        self.0.values().any(|it| it.is_outsider && it.is_reached())
    }

    pub(super) fn has_outsider(&self) -> bool {
        self.0.values().any(|it| it.is_outsider)
    }

    /// Has every witness asked again. What they last found counts until then.
    pub(super) fn expire(&mut self) {
        self.0.values_mut().for_each(|it| it.is_stale = true);
    }

    fn fresh(&self) -> impl Iterator<Item = &Finding> {
        self.0.values().filter(|it| !it.is_stale)
    }
}

impl State {
    /// Draws the conclusions from the findings, if there are any.
    pub(super) fn judge(&mut self) {
        let all = || self.findings.0.values();
        if !self.findings.has_outsider() && self.mapped.is_some() {
            // Nobody can test the mapping yet, and the first ticket has to carry it.
            self.advertisement.outside = self.mapped.filter(|it| !is_private(it.ip()));
        } else if self.findings.has_outsider() {
            let newest_first = self.findings.fresh().chain(all());
            self.advertisement.outside = newest_first.filter_map(|it| it.forwarded).next();
        }
        if all().next().is_none() {
            return;
        }
        let is_reached_by_all: bool = all().all(Finding::is_reached);
        let is_open: bool = is_reached_by_all || self.findings.is_reached_from_outside();
        self.advertisement.profile.reach = if is_open { Reach::Open } else { Reach::Closed };
        // Some NATs let in any port of a host that was sent to, so a dial-back through one proves
        // less than it seems to.
        let needs_relays: bool =
            !is_reached_by_all || all().any(|it| it.is_outsider && it.is_translated);
        self.owes_relays |= needs_relays && !self.needs_relays;
        self.needs_relays = needs_relays;
    }
}

impl Reachability {
    pub(super) async fn keep_checking(&self) {
        let mut machine: Vec<SocketAddr> = addresses_of(self.bound());
        let mut slept: Duration = time_asleep();
        let mut backoff: Backoff = BACKOFF;
        let mut due: Instant = Instant::now() + backoff.next_delay();
        let mut failed: BTreeMap<NodeId, Instant> = BTreeMap::new();
        let mut asking: FuturesUnordered<_> = FuturesUnordered::new();
        let mut asked: Vec<NodeId> = Vec::new();
        loop {
            let was_asleep: bool = time_asleep().saturating_sub(slept) > MIN_SLEEP;
            slept = time_asleep();
            if was_asleep {
                // Uploads have gone round this node meanwhile.
                self.safety.restart_catching_up();
            }
            let now: Vec<SocketAddr> = addresses_of(self.bound());
            if now != machine || was_asleep {
                self.note_move(now != machine);
                machine = now;
                asking.clear();
                asked.clear();
                backoff.reset();
            } else if Instant::now() > due {
                self.state.lock().findings.expire();
                due = Instant::now() + backoff.next_delay();
            }
            failed.retain(|_, at| at.elapsed() < RETRY_DELAY);
            for witness in self.witnesses(&asked, &failed) {
                asked.push(witness.id);
                asking.push(async move { (witness.id, self.ask(&witness).await) });
            }
            self.state.lock().owes_dial_back = !asked.is_empty();
            tokio::select! {
                Some((witness, finding)) = asking.next() => {
                    asked.retain(|node| *node != witness);
                    match finding {
                        Some(finding) => self.update(|state| {
                            state.findings.0.insert(witness, finding);
                            state.judge();
                        }),
                        None => _ = failed.insert(witness, Instant::now()),
                    }
                }
                () = self.review.notified() => {}
                () = sleep(ROUND) => {}
            }
        }
    }

    /// The machine has woken, or its router has another address, or with `is_elsewhere` it has
    /// other addresses itself.
    pub(super) fn note_move(&self, is_elsewhere: bool) {
        tracing::info!("the network has changed");
        self.update(|state| {
            state.findings.expire();
            if is_elsewhere {
                state.findings = Findings::default();
                state.advertisement.outside = None;
                state.advertisement.own = own_addresses(&self.settings.advertise, self.bound());
            }
        });
        self.moves.send_replace(());
        self.peers.chord().probe_suspects();
    }

    /// The members to ask now, beside those that are being `asked`.
    fn witnesses(&self, asked: &[NodeId], failed: &BTreeMap<NodeId, Instant>) -> Vec<Arc<Member>> {
        let mut members: Vec<Arc<Member>> = self.others();
        let findings: &mut Findings = &mut self.state.lock().findings;
        (findings.0).retain(|node, _| members.binary_search_by_key(node, |it| it.id).is_ok());
        members.retain(|member| {
            findings.0.get(&member.id).is_none_or(|it| it.is_stale)
                && !asked.contains(&member.id)
                && !failed.contains_key(&member.id)
                && !self.peers.chord().is_suspect(member.id)
        });
        let seems_outside = |member: &Arc<Member>| match self.dialer.path(member.id) {
            Some(path) => path >= PathKind::Direct,
            None => member.addresses.iter().any(is_public),
        };
        members.sort_by_cached_key(|it| (!findings.0.contains_key(&it.id), !seems_outside(it)));
        let mut count: usize = findings.fresh().count() + asked.len();
        let mut outsiders: usize =
            findings.fresh().filter(|it| it.is_outsider).count() + asked.len();
        members.retain(|member| {
            let is_outside: bool = seems_outside(member);
            let is_wanted: bool = count < WITNESSES
                || findings.0.contains_key(&member.id)
                || (is_outside && outsiders < OUTSIDE_WITNESSES);
            count += usize::from(is_wanted);
            outsiders += usize::from(is_wanted && is_outside);
            is_wanted
        });
        members
    }

    async fn ask(&self, witness: &Arc<Member>) -> Option<Finding> {
        let call = |request: Request| self.dialer.call(Arc::clone(witness), request, Vec::new());
        let seen: Option<IpAddr> = match call(Request::Path(PathRequest::Observe)).await {
            Ok(reply) => match reply.response {
                Response::Path(PathResponse::Seen(at)) => at.map(|address| address.ip()),
                _ => return None,
            },
            Err(CallError::OldNode) => None,
            Err(_) => return None,
        };
        let is_own = |ip: &IpAddr| {
            ip.is_loopback() || addresses_of(self.bound()).iter().any(|it| it.ip() == *ip)
        };
        let translated: Option<IpAddr> = seen.filter(|ip| !is_own(ip));
        let (own, mapped, known) = {
            let state: &State = &self.state.lock();
            (
                state.advertisement.own.clone(),
                state.mapped,
                state.advertisement.outside,
            )
        };
        // Someone may have forwarded the port by hand.
        let port: u16 = mapped.map_or(self.bound().port(), |address| address.port());
        let outside: Option<SocketAddr> = (translated.map(|ip| SocketAddr::new(ip, port)))
            .or(mapped.or(known))
            .filter(|it| {
                !is_private(it.ip()) && (mapped.is_some() || self.settings.advertise.is_empty())
            });
        let dial_back = async |addresses: Vec<Address>| {
            if addresses.is_empty() {
                return Some(false);
            }
            let me: Member = Member {
                addresses,
                ..Arc::unwrap_or_clone(self.peers.chord().me())
            };
            match call(Request::DialBack(Box::new(me))).await.ok()?.response {
                Response::Reached(is_reached) => Some(is_reached),
                _ => None,
            }
        };
        let answers: Vec<Option<bool>> =
            join_all([own, Vec::from_iter(outside.map(Address::Ip))].map(dial_back)).await;
        let is_old: bool = Profile::of(witness).is_none();
        let is_outsider: bool =
            (self.dialer.path(witness.id)).is_some_and(|it| it >= PathKind::Direct);
        Some(Finding {
            is_reached_directly: answers[0]?,
            forwarded: outside.filter(|_| answers[1] == Some(true)),
            is_translated: translated.is_some() && !is_old,
            is_outsider,
            is_stale: false,
        })
    }
}

/// How long the machine has been suspended in all, give or take a constant. The process's clock
/// stands still meanwhile, and the uptime does not.
fn time_asleep() -> Duration {
    static START: std::sync::OnceLock<Instant> = std::sync::OnceLock::new();
    let uptime: u64 = u64::try_from(rustix::system::sysinfo().uptime).unwrap_or(0);
    Duration::from_secs(uptime).saturating_sub(START.get_or_init(Instant::now).elapsed())
}
