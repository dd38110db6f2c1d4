//! Keeping a node that cannot be dialled attached to members that can.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::SILENCE;
use dhtfs_rpc::{Backoff, CallError, Network, PathKind, Profile, Reach, Relay, dialable};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::Reachability;

/// How many relays a node attaches to. The second takes over as soon as the first falls silent.
const RELAYS: usize = 2;
/// How often a relay is asked again. That also keeps the router's hole open, and moves the
/// connection to a new outside address within the time that a caller waits.
const RENEWAL: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The pauses before a member that failed as a relay is tried again.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(60));

/// A member that has failed as a relay.
struct Failure {
    version: u64,
    backoff: Backoff,
    until: Instant,
}

impl Reachability {
    /// Renews the attachments while the node needs relays, and keeps its record naming those that
    /// answer, for ever.
    pub(super) async fn keep_attached(&self) {
        let mut failures: BTreeMap<NodeId, Failure> = BTreeMap::new();
        let mut seen: BTreeMap<NodeId, IpAddr> = BTreeMap::new();
        let mut turn: usize = 0;
        loop {
            let changes: u64 = self.peers.chord().changes();
            let needs_relays: bool = self.state.lock().needs_relays;
            let mut candidates: Vec<Arc<Member>> = self.candidates();
            candidates.retain(|_| needs_relays);
            // A member that was down gets a fresh start when it is back.
            failures.retain(|node, failure| {
                let is_same = |it: &Arc<Member>| it.id == *node && it.version == failure.version;
                candidates.iter().any(is_same) && !self.peers.chord().is_suspect(*node)
            });
            let chosen: Vec<&Arc<Member>> = self.choose_relays(&candidates, &failures, &mut turn);
            let answers = join_all(chosen.iter().map(|member| self.attach(member))).await;

            let mut attached: Vec<Relay> = Vec::new();
            let mut has_moved: bool = false;
            for (member, answer) in chosen.into_iter().zip(answers) {
                match answer {
                    Ok(at) => {
                        failures.remove(&member.id);
                        if self.peers.chord().is_suspect(member.id) {
                            self.peers.chord().probe_suspects();
                        }
                        has_moved |= seen
                            .insert(member.id, at.ip())
                            .is_some_and(|ip| ip != at.ip());
                        attached.push(relay_of(member));
                    }
                    Err(cause) => {
                        tracing::debug!(node = %member.id, %cause, "cannot attach to a relay");
                        let failure: &mut Failure = failures.entry(member.id).or_insert(Failure {
                            version: member.version,
                            backoff: BACKOFF,
                            until: Instant::now(),
                        });
                        failure.until = Instant::now() + failure.backoff.next_delay();
                    }
                }
            }
            seen.retain(|node, _| candidates.iter().any(|it| it.id == *node));
            self.update(|state| {
                state.owes_relays &= state.needs_relays != needs_relays;
                state.is_attached = !attached.is_empty();
                if state.is_attached {
                    state.advertisement.relays = attached;
                } else {
                    // The fault may be this machine's network, so the record stays as it is.
                    let is_candidate =
                        |it: &Relay| candidates.iter().any(|other| other.id == it.id);
                    state.advertisement.relays.retain(is_candidate);
                }
            });
            if has_moved {
                self.note_move(false);
            }
            self.until_renewal(needs_relays, changes).await;
        }
    }

    /// The first [`RELAYS`] of `candidates` that are neither suspect nor backing off. If there is
    /// none, it is one of those that can be dialled, a different one on each `turn`: a relay that
    /// comes back cannot call this node, and may run for one short command only.
    fn choose_relays<'a>(
        &self,
        candidates: &'a [Arc<Member>],
        failures: &BTreeMap<NodeId, Failure>,
        turn: &mut usize,
    ) -> Vec<&'a Arc<Member>> {
        let is_worth_trying = |it: &&Arc<Member>| {
            !self.peers.chord().is_suspect(it.id)
                && failures
                    .get(&it.id)
                    .is_none_or(|it| it.until <= Instant::now())
        };
        let mut chosen: Vec<&Arc<Member>> = candidates
            .iter()
            .filter(is_worth_trying)
            .take(RELAYS)
            .collect();
        if chosen.is_empty() {
            let is_open =
                |it: &&Arc<Member>| Profile::of(it).is_some_and(|it| it.reach == Reach::Open);
            let open: Vec<&Arc<Member>> = candidates.iter().filter(is_open).collect();
            *turn += 1;
            chosen.extend(open.get(*turn % open.len().max(1)));
        }
        chosen
    }

    /// Waits a little for the nodes that can be reached only once they have attached to this one.
    pub(crate) async fn await_dependants(&self) {
        let is_awaited = |member: &Arc<Member>| {
            self.peers.chord().is_suspect(member.id)
                && (Relay::among(&member.addresses).iter()).any(|it| it.id == self.peers.id())
        };
        let began: Instant = Instant::now();
        while began.elapsed() < RENEWAL + SILENCE && self.others().iter().any(is_awaited) {
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn until_renewal(&self, needed_relays: bool, changes: u64) {
        let began: Instant = Instant::now();
        while began.elapsed() < RENEWAL {
            sleep(POLL_INTERVAL).await;
            let state = self.state.lock();
            let is_lacking: bool = state.needs_relays && !state.is_attached;
            if state.needs_relays != needed_relays
                || (is_lacking && self.peers.chord().changes() != changes)
            {
                return;
            }
        }
    }

    /// The members that may be able to relay, the best first. One that is in use keeps its place
    /// against an equal, so that the record seldom changes.
    fn candidates(&self) -> Vec<Arc<Member>> {
        let in_use: Vec<Relay> = self.state.lock().advertisement.relays.clone();
        let own: u8 = self.peers.id().as_bytes()[0];
        let rank = |member: Arc<Member>| {
            let profile: Profile = Profile::of(&member).filter(|it| it.reach != Reach::Closed)?;
            let is_near: bool = self
                .dialer
                .path(member.id)
                .is_some_and(|it| it < PathKind::Direct);
            let rank = (
                profile.reach != Reach::Open,
                !profile.is_relay_only,
                !Relay::among(&member.addresses).is_empty(),
                is_near,
                in_use
                    .iter()
                    .position(|it| it.id == member.id)
                    .unwrap_or(RELAYS),
                // Nodes spread over the relays.
                member.id.as_bytes()[0] ^ own,
            );
            Some((rank, member))
        };
        let mut ranked: Vec<_> = self.others().into_iter().filter_map(rank).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, member)| member).collect()
    }

    async fn attach(&self, member: &Member) -> Result<SocketAddr, CallError> {
        self.dialer.attach(&relay_of(member), self.pass).await
    }
}

fn relay_of(member: &Member) -> Relay {
    Relay {
        id: member.id,
        addresses: dialable(&member.addresses).cloned().collect(),
    }
}
