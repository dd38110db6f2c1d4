//! Finding out, after a start, when this node has all that the other members have for it.
//!
//! Repair brings the data. Until it has, this node's lacking a block is no evidence that a member
//! which is down lacks it too.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId, held_arcs};
use dhtfs_rpc::limits::SILENCE;
use dhtfs_rpc::{Backoff, FaultKind, Loss, LossCause, StoreHistory, is_relay_only};
use dhtfs_storage::{BlockId, Fingerprint, Keyspace, Span};
use futures::{StreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Safety;

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The backoff between comparisons for which nothing has changed.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));
const CONCURRENT_COMPARISONS: usize = 32;

impl Safety {
    /// The other members that this run has yet to catch up with.
    pub(crate) fn unsynced(&self) -> Vec<Arc<Member>> {
        let Some(synced) = self.synced.lock().clone() else {
            return Vec::new();
        };
        let mut members = self.chord.members();
        members.retain(|member| {
            member.id != self.id && !synced.contains(&member.id) && !is_relay_only(member)
        });
        members
    }

    pub(super) fn hasten_catching_up(&self) {
        self.is_sync_wanted.store(true, Ordering::Relaxed);
    }

    /// Notes that any member may have something that belongs on this node.
    pub(crate) fn restart_catching_up(&self) {
        *self.synced.lock() = Some(BTreeSet::new());
        self.restarted.notify_one();
    }

    /// Notes that this node had no room for a block, which the others may now have without it.
    pub(crate) fn note_refusal(&self) {
        self.refused.notify_one();
    }

    /// Catches up after the start, and again whenever this process has stood still, a member has
    /// gone and left it a share, or it has refused a block.
    pub(crate) async fn keep_catching_up(&self) {
        self.chord.joined().await;
        let mut delay: Duration = Duration::ZERO;
        loop {
            let synced: BTreeSet<NodeId> = tokio::select! {
                biased;
                () = self.restarted.notified() => BTreeSet::new(),
                () = until_suspended() => BTreeSet::new(),
                () = self.until_member_departs() => self.synced_and_down(),
                () = self.refused.notified() => self.synced_and_down(),
                () = self.catch_up(delay) => BTreeSet::new(),
            };
            *self.synced.lock() = Some(synced);
            // A block that was refused here may still be on its way to the other holders.
            delay = SILENCE / 3;
        }
    }

    async fn until_member_departs(&self) {
        let mut known: BTreeSet<NodeId> = BTreeSet::new();
        loop {
            let members = self.chord.members();
            let present: BTreeSet<NodeId> = members.iter().map(|member| member.id).collect();
            if !known.is_subset(&present) {
                return;
            }
            known = present;
            let changes: u64 = self.chord.changes();
            while self.chord.changes() == changes {
                sleep(SILENCE / 3).await;
            }
        }
    }

    /// The members that this node had caught up with before they went down. They have taken nothing
    /// since, and the guard on `retire` has judged what a departure means for them.
    fn synced_and_down(&self) -> BTreeSet<NodeId> {
        let unsynced: Vec<Arc<Member>> = self.unsynced();
        let ids = self.chord.members().into_iter().map(|member| member.id);
        ids.filter(|&id| self.chord.is_suspect(id) && unsynced.iter().all(|it| it.id != id))
            .collect()
    }

    /// After `delay`, compares with the other members until it has been level with each. It never
    /// returns.
    async fn catch_up(&self, delay: Duration) {
        sleep(delay).await;
        let mut histories = vec![self.history()];
        let mut backoff: Backoff = BACKOFF;
        loop {
            let circumstances = (self.chord.changes(), self.disk.holdings());
            let mut peers = self.unsynced();
            peers.retain(|peer| !self.chord.is_suspect(peer.id));
            for (peer, history) in self.level_peers(peers).await {
                histories.push(history);
                if let Some(synced) = &mut *self.synced.lock() {
                    synced.insert(peer);
                }
            }
            if self.unsynced().is_empty() {
                break;
            }
            self.until_worth_comparing(circumstances, backoff.next_delay())
                .await;
        }
        if self.history() == StoreHistory::Emptied && self.may_have_lost_all(&histories) {
            let loss = Loss::new(self.id, self.chord.me().version, LossCause::Emptied);
            self.merge_losses(vec![loss]);
        }
        *self.synced.lock() = None;
        self.state.lock().history = StoreHistory::Kept;
        std::future::pending().await
    }

    /// Whether enough of the stores were emptied together to have held every copy of a block.
    /// The first of those nodes to catch up has seen all the others still `Emptied`.
    fn may_have_lost_all(&self, histories: &[StoreHistory]) -> bool {
        let count = |wanted| histories.iter().filter(|&&it| it == wanted).count();
        let emptied = count(StoreHistory::Emptied);
        emptied >= self.peers.copies().min(emptied + count(StoreHistory::Kept))
    }

    /// Waits for `backoff`, a change in the ring, a question, or a pause in the arrival of blocks.
    async fn until_worth_comparing(&self, (changes, held): (u64, u64), backoff: Duration) {
        let due = Instant::now() + backoff;
        loop {
            let held_before = self.disk.holdings();
            sleep(POLL_INTERVAL).await;
            if Instant::now() >= due
                || self.chord.changes() != changes
                || self.is_sync_wanted.swap(false, Ordering::Relaxed)
                || (held_before != held && self.disk.holdings() == held_before)
            {
                return;
            }
        }
    }

    /// Those of `peers` that have nothing more for this node, with the histories of their stores.
    async fn level_peers(&self, peers: Vec<Arc<Member>>) -> Vec<(NodeId, StoreHistory)> {
        if peers.is_empty() {
            return Vec::new();
        }
        let spans = self.held_spans();
        let mut mine = Vec::new();
        for keyspace in Keyspace::ALL {
            let Ok(prints) = self.disk.fingerprints(keyspace, spans.clone()).await else {
                return Vec::new();
            };
            mine.push((keyspace, prints));
        }
        let comparisons: Vec<_> = (peers.iter())
            .map(|peer| self.compare_with(peer, &spans, &mine))
            .collect();
        let results = stream::iter(comparisons).buffered(CONCURRENT_COMPARISONS);
        let results: Vec<_> = results.collect().await;
        results.into_iter().flatten().collect()
    }

    async fn compare_with(
        &self,
        peer: &Arc<Member>,
        spans: &[Span],
        mine: &[(Keyspace, Vec<Fingerprint>)],
    ) -> Option<(NodeId, StoreHistory)> {
        let mut is_full = false;
        for (keyspace, mine) in mine {
            let (theirs, full) = self.peers.fingerprints_of(peer, *keyspace, spans).await?;
            // A full node cannot take what it lacks, so its fingerprints stay different.
            let has_no_more = |(mine, theirs): (&Fingerprint, &Fingerprint)| {
                theirs.count == 0 || theirs == mine || (full && theirs.count < mine.count)
            };
            if !mine.iter().zip(&theirs).all(has_no_more) {
                return None;
            }
            is_full |= full;
        }
        // Asking for a node's health costs it a disk probe, and matters in two cases: a node
        // whose disk has failed poses as full and empty, and emptied stores have to be counted.
        if !is_full && self.history() != StoreHistory::Emptied {
            return Some((peer.id, StoreHistory::Kept));
        }
        let health = self.peers.health_of(peer).await?;
        let is_readable = (health.fault).is_none_or(|fault| fault.kind == FaultKind::ReadOnly);
        is_readable.then_some((peer.id, health.history))
    }

    /// The ids of which this node is a holder when every member is up.
    fn held_spans(&self) -> Vec<Span> {
        let mut spans = BTreeSet::new();
        for (after, through) in held_arcs(&self.chord.members(), self.id, self.peers.copies()) {
            let [after, last] = [after, through].map(|at| BlockId::from_bytes(*at.as_bytes()));
            let up_to_last = Span { last, ..Span::ALL };
            if after < last {
                spans.extend(up_to_last.after(after));
            } else {
                spans.insert(up_to_last);
                spans.extend(Span::ALL.after(after));
            }
        }
        spans.into_iter().collect()
    }
}

/// Resolves after this process has stood still for so long that uploads went round it.
async fn until_suspended() {
    loop {
        let before = Instant::now();
        sleep(SILENCE / 3).await;
        if before.elapsed() > SILENCE {
            return;
        }
    }
}
