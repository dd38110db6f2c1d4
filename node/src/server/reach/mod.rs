//! Keeping a node reachable: finding out whether others can dial it ([`dial_back`]), attaching it
//! to relays if not ([`relays`]), asking its router for a port ([`mapping`]), and saying all that
//! in its record ([`advertise`]). `docs/network.md` describes the whole.

pub(crate) mod advertise;
mod dial_back;
mod knock;
mod mapping;
mod relays;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Address, Member, NodeId};
use dhtfs_rpc::{Dialer, Profile, Reach, RelayPass, dialable, is_on_loopback};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::advertise::Advertisement;
use self::dial_back::Findings;
use self::mapping::Mapping;
use crate::membership::Membership;
use crate::peers::Peers;
use crate::safety::Safety;
use crate::{Node, Settings};

/// How long a ticket, or a new node's start, waits for the node to know how it can be reached.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(7);
const SETTLE_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct Reachability {
    peers: Arc<Peers>,
    membership: Arc<Membership>,
    safety: Arc<Safety>,
    dialer: Dialer,
    settings: Settings,
    pass: RelayPass,
    state: Mutex<State>,
    /// Has the machine's addresses looked at now.
    review: Notify,
    /// Changes when the machine is on another network, or has another address on the outside.
    moves: watch::Sender<()>,
    mapping: tokio::sync::Mutex<Option<Mapping>>,
    knocking: Mutex<JoinSet<()>>,
}

struct State {
    advertisement: Advertisement,
    findings: Findings,
    needs_relays: bool,
    /// Whether the relays in the advertisement answer.
    is_attached: bool,
    /// The address that the router says it forwards.
    mapped: Option<SocketAddr>,
    /// Whether something that a ticket depends on has yet to be tried.
    owes_dial_back: bool,
    owes_relays: bool,
    owes_mapping: bool,
}

impl Reachability {
    /// `advertisement` is what the record of `node` says.
    pub(crate) fn new(
        node: &Node,
        dialer: Dialer,
        advertisement: Advertisement,
        pass: RelayPass,
    ) -> Self {
        let needs_relays: bool =
            advertisement.profile.reach == Reach::Closed || !advertisement.relays.is_empty();
        Self {
            peers: Arc::clone(&node.peers),
            membership: Arc::clone(&node.membership),
            safety: Arc::clone(&node.safety),
            dialer,
            settings: node.settings.clone(),
            pass,
            state: Mutex::new(State {
                advertisement,
                findings: Findings::default(),
                needs_relays,
                is_attached: false,
                mapped: None,
                owes_dial_back: true,
                owes_relays: needs_relays,
                owes_mapping: node.settings.network.maps_port,
            }),
            review: Notify::new(),
            moves: watch::Sender::new(()),
            mapping: tokio::sync::Mutex::default(),
            knocking: Mutex::default(),
        }
    }

    /// Keeps the node reachable, for ever. `is_daemon` says that the node will run for long.
    pub(crate) async fn run(self: Arc<Self>, is_daemon: bool) {
        self.state.lock().owes_mapping &= is_daemon;
        tokio::select! {
            () = self.keep_checking() => {}
            () = self.keep_attached() => {}
            () = self.keep_mapping(), if is_daemon && self.settings.network.maps_port => {}
        }
    }

    /// Undoes what outlasts the process.
    pub(crate) async fn stop(&self) {
        self.knocking.lock().abort_all();
        self.remove_mapping().await;
    }

    /// The addresses for a ticket: those of the record, less the relays if none answers.
    pub(crate) async fn current_addresses(&self) -> Vec<Address> {
        if !self.bound().ip().is_loopback() {
            self.state.lock().owes_dial_back = true;
            self.review.notify_one();
            // One member that has got through is enough, whoever else is still being waited for.
            self.until(|state| {
                state.is_settled()
                    || (state.findings.is_reached_from_outside() && !state.needs_relays)
            })
            .await;
        }
        let state: &State = &self.state.lock();
        let mut advertisement: Advertisement = state.advertisement.clone();
        advertisement.relays.retain(|_| state.is_attached);
        advertisement.addresses()
    }

    /// Waits for the first dial-backs. It fails if they show that some member could never call this
    /// node.
    pub(crate) async fn check(&self) -> Result<(), Unreachable> {
        self.until(|state| state.is_settled() || state.advertisement.profile.reach == Reach::Open)
            .await;
        let state: &State = &self.state.lock();
        if state.advertisement.profile.reach != Reach::Closed {
            return Ok(());
        }
        let others: Vec<Arc<Member>> = self.others();
        let is_left_out =
            |it: &&Arc<Member>| Profile::of(it).is_none() && !state.findings.was_reached_by(it.id);
        let old_node: Option<NodeId> = others.iter().find(is_left_out).map(|member| member.id);
        let is_shut_in: bool =
            self.bound().ip().is_loopback() && !others.iter().all(|member| is_on_loopback(member));
        if old_node.is_none() && !is_shut_in {
            return Ok(());
        }
        let addresses = dialable(&state.advertisement.own).map(ToString::to_string);
        Err(Unreachable {
            addresses: Vec::from_iter(addresses).join(", "),
            port: self.bound().port(),
            old_node,
        })
    }

    async fn until(&self, is_ready: impl Fn(&State) -> bool) {
        let wait = async {
            while !is_ready(&self.state.lock()) {
                sleep(SETTLE_POLL_INTERVAL).await;
            }
        };
        let _ = timeout(SETTLE_TIMEOUT, wait).await;
    }

    /// Applies `change`, and brings the node's record up to date.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let state: &mut State = &mut self.state.lock();
        change(state);
        (self.membership).set_addresses(state.advertisement.addresses());
    }

    fn bound(&self) -> SocketAddr {
        self.dialer.address()
    }

    fn others(&self) -> Vec<Arc<Member>> {
        let mut members: Vec<Arc<Member>> = self.peers.chord().members();
        members.retain(|member| member.id != self.peers.id());
        members
    }
}

impl State {
    fn is_settled(&self) -> bool {
        !(self.owes_dial_back || self.owes_relays || self.owes_mapping)
    }
}

/// Part of the ring cannot make a connection to a node.
#[derive(Debug, thiserror::Error)]
#[error(
    "the ring cannot reach this node at {addresses}; {upgrade}open UDP port {port} in the firewall, and use --map-port or forward it on the router",
    upgrade = .old_node.map_or(String::new(), |node| format!(
        "node {node:.8} runs an older dhtfs, which cannot use relays, so upgrade that, or "
    ))
)]
pub struct Unreachable {
    addresses: String,
    port: u16,
    old_node: Option<NodeId>,
}
