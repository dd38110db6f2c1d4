//! Redeeming a founder's tickets, and closing them when they expire or the founder is restored.
//!
//! Nothing on a disk shows that the whole disk was rolled back, so the ring is made a witness. At
//! each admission the founder raises its record's version to the next multiple of
//! [`VERSIONS_PER_ADMISSION`], and notes the multiple beside its tickets. A record of its own with
//! a higher multiple proves an admission that those files know nothing of.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use dhtfs_certs::{Invitations, KeyringError, PublicKey, Rejection, Role, TicketSecret};
use dhtfs_chord::{Chord, NodeId};
use dhtfs_rpc::{Request, Response, verify_member};
use dhtfs_storage::DirectoryWatch;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::membership::Membership;
use crate::peers::Peers;

/// Far more than restarts and changes of standing add between two admissions.
const VERSIONS_PER_ADMISSION: u64 = 1 << 20;
/// How many nodes are asked for this node's record before the first admission of a run.
const WITNESSES: usize = 8;
const WITNESS_TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Tickets {
    peers: Arc<Peers>,
    membership: Arc<Membership>,
    invitations: Invitations,
    /// The tickets that were open when the node started. Only those can come from a snapshot.
    inherited: HashSet<PathBuf>,
    /// The highest version of this node's record that the witnesses knew.
    witnessed: OnceCell<u64>,
    /// When each open ticket ends, by a clock that cannot be set. The lock also orders admissions.
    deadlines: Mutex<HashMap<PathBuf, Instant>>,
}

/// Decides when the tickets' files are read again, so that an idle disk may sleep.
struct SweepSchedule {
    watch: DirectoryWatch,
    /// What the last sweep went by, if it worked: the witnessed admissions, and the first time of
    /// the system's clock at which a ticket ends.
    last: Option<(u64, Option<SystemTime>)>,
}

impl Tickets {
    /// Call it before the node serves, since `dhtfs invite` waits for that.
    pub(crate) fn new(
        peers: Arc<Peers>,
        membership: Arc<Membership>,
        invitations: Invitations,
    ) -> Self {
        let mut inherited = HashSet::new();
        // A directory that cannot be listed gives no ticket either.
        let _ = invitations.close_where(SystemTime::now(), |path, left| {
            inherited.insert(path.to_owned());
            left.is_zero()
        });
        Self {
            peers,
            membership,
            invitations,
            inherited,
            witnessed: OnceCell::new(),
            deadlines: Mutex::default(),
        }
    }

    /// Asks the ring about this node, once in a run. Gossip tells the same, but a ticket may be
    /// presented before it does.
    pub(crate) async fn consult_ring(&self) {
        let own: NodeId = self.peers.id();
        let chord: &Chord = self.peers.chord();
        let ask = async |peer| {
            let call = self
                .peers
                .network()
                .call(peer, Request::Members, Vec::new());
            let reply = timeout(WITNESS_TIMEOUT, call).await.ok()?.ok()?;
            let Response::Members(members) = reply.response else {
                return None;
            };
            let me = members.into_iter().find(|member| member.id == own)?;
            verify_member(&me).then_some(me.version)
        };
        let ask_all = async || {
            let mut peers = chord.members();
            peers.retain(|peer| peer.id != own && !chord.is_suspect(peer.id));
            peers.truncate(WITNESSES);
            let versions = join_all(peers.into_iter().map(ask)).await;
            versions.into_iter().flatten().max().unwrap_or(0)
        };
        if !self.inherited.is_empty() {
            self.witnessed.get_or_init(ask_all).await;
        }
    }

    /// Whether `secret` is that of an open ticket for a node.
    pub(crate) fn is_for_node(&self, secret: &TicketSecret) -> bool {
        let found = self.invitations.inspect(&secret.hash(), SystemTime::now());
        matches!(found, Ok(Ok((role, _))) if role.is_node())
    }

    /// Spends a use of a ticket on `key`. It blocks on the disk.
    pub(crate) fn redeem(
        &self,
        secret: &TicketSecret,
        key: PublicKey,
    ) -> Result<Result<Role, Rejection>, KeyringError> {
        let _order = self.deadlines.lock();
        let admissions = self.void_if_restored()?;
        let redeemed = self.invitations.redeem(secret, key, SystemTime::now())?;
        if redeemed.is_ok() {
            // The disk goes first, or a crash would look like a restore.
            let count = admissions.saturating_add(1);
            self.invitations.set_admissions(count)?;
            self.membership
                .raise_version(count.saturating_mul(VERSIONS_PER_ADMISSION));
        }
        Ok(redeemed)
    }

    /// Closes tickets as they expire, so that a clock that goes back later revives none.
    pub(crate) async fn keep_closing(self: Arc<Self>) {
        let directory: &Path = self.invitations.directory();
        let watched = directory.parent().into_iter().chain([directory]);
        let schedule: Arc<Mutex<SweepSchedule>> = Arc::new(Mutex::new(SweepSchedule {
            watch: DirectoryWatch::new(watched.map(Path::to_owned).collect()),
            last: None,
        }));
        let mut last_look: Option<(Instant, u64)> = None;
        loop {
            let witnessed = self.witnessed_admissions();
            if last_look.is_none_or(|(at, was)| at.elapsed() > SWEEP_INTERVAL || was != witnessed) {
                let tickets = Arc::clone(&self);
                let schedule: Arc<Mutex<SweepSchedule>> = Arc::clone(&schedule);
                let sweep = move || tickets.sweep_if_due(&mut schedule.lock(), witnessed);
                if let Ok(Err(cause)) = spawn_blocking(sweep).await {
                    tracing::debug!(%cause, "cannot close the tickets that are over");
                }
                last_look = Some((Instant::now(), witnessed));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    fn sweep_if_due(
        &self,
        schedule: &mut SweepSchedule,
        witnessed: u64,
    ) -> Result<(), KeyringError> {
        let is_outdated = |(was, end): (u64, Option<SystemTime>)| {
            was != witnessed || end.is_some_and(|end| end <= SystemTime::now())
        };
        if schedule.watch.take_change()
            || schedule.last.is_none_or(is_outdated)
            || (self.deadlines.lock().values()).any(|deadline| *deadline <= Instant::now())
        {
            schedule.last = None;
            schedule.last = Some((witnessed, self.sweep()?));
        }
        Ok(())
    }

    /// Returns when the first ticket that it has seen ends, by the system's clock.
    fn sweep(&self) -> Result<Option<SystemTime>, KeyringError> {
        let mut deadlines = self.deadlines.lock();
        self.void_if_restored()?;
        let earlier = std::mem::take(&mut *deadlines);
        let now = Instant::now();
        let wall: SystemTime = SystemTime::now();
        let mut ends: Vec<SystemTime> = Vec::new();
        self.invitations.close_where(wall, |path, left| {
            let deadline = earlier.get(path).copied().or(now.checked_add(left));
            deadlines.extend(deadline.map(|deadline| (path.to_owned(), deadline)));
            ends.extend(wall.checked_add(left));
            left.is_zero() || deadline.is_some_and(|deadline| deadline <= now)
        })?;
        self.invitations.recall_spent_loans(SystemTime::now())?;
        Ok(ends.into_iter().min())
    }

    /// Voids the inherited tickets if the ring knows of more admissions than the home does.
    /// Returns the number of admissions.
    fn void_if_restored(&self) -> Result<u64, KeyringError> {
        let witnessed = self.witnessed_admissions();
        let known = self.invitations.admissions()?;
        if witnessed <= known {
            return Ok(known);
        }
        let tickets = (self.invitations)
            .close_where(SystemTime::now(), |path, _| self.inherited.contains(path))?;
        self.invitations.set_admissions(witnessed)?;
        if tickets > 0 {
            tracing::warn!(
                tickets,
                "this home was restored from an earlier state, so its open tickets are void"
            );
        }
        Ok(witnessed)
    }

    fn witnessed_admissions(&self) -> u64 {
        let chord = self.peers.chord();
        let elsewhere = chord.outdated().max(self.witnessed.get().copied());
        chord.me().version.max(elsewhere.unwrap_or(0)) / VERSIONS_PER_ADMISSION
    }
}
