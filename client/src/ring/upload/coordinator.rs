//! Choosing the node that places a block: its successor, or another when that fails.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dhtfs_chord::{Member, NodeId, preference};
use dhtfs_rpc::{Backoff, CallError, FaultKind};
use dhtfs_storage::BlockId;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all, try_join, try_join_all};
use tokio::time::{Instant, sleep};

use super::batch::{Item, batches};
use super::one_trip::Trip;
use super::place::{Done, Placer};
use crate::error::{RingError, Shortage};
use crate::ring::peer_stats::{Condition, STALL_RETRY_PAUSE, STALL_TIMEOUT};

/// The bodies in one request, unless one alone is longer. A node takes several such at once.
const PUT_BYTES: usize = 4 << 20;
/// How many more coordinators are tried after one reports too few copies: it may be cut off from
/// the holders, or have a stale view of the ring.
const MAX_SHORTFALLS: usize = 2;
const SHORTFALL_PAUSE: Duration = Duration::from_millis(400);
/// How many times a batch starts over after every coordinator failed. It is bounded because a
/// network may pass probes and yet drop blocks.
const MAX_OUTAGES: usize = 3;
/// The most coordinators that are tried for one batch.
const MAX_COORDINATORS: usize = 16;
/// A node that puts off a whole request is asked again after growing pauses, half a minute in all.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(10), Duration::from_secs(1));
const MAX_PAUSES: u32 = 36;

/// What has gone wrong for some blocks so far.
#[derive(Clone, Default)]
struct RetryState {
    tried: Vec<NodeId>,
    shortfalls: usize,
    outages: usize,
    /// When a stalled disk first left too few copies.
    stalled_since: Option<Instant>,
    error: Option<RingError>,
}

impl Placer {
    /// Places `items`, each through its successor or else another node of its route.
    pub async fn place(&self, items: Vec<Item>, done: Done<'_>) -> Result<(), RingError> {
        self.place_by_coordinator(items, RetryState::default(), done)
            .await
    }

    /// Groups `items` by their coordinators, leaving out the nodes in `retries`, and places each
    /// group.
    fn place_by_coordinator<'a>(
        &'a self,
        items: Vec<Item>,
        retries: RetryState,
        done: Done<'a>,
    ) -> BoxFuture<'a, Result<(), RingError>> {
        async move {
            let chosen = items.iter().map(|item| self.coordinator(item.id, &retries));
            let chosen = join_all(chosen).await;
            let Some(chosen) = chosen.into_iter().collect::<Option<Vec<_>>>() else {
                let members = self.nodes.view().members();
                let outages = retries.outages + 1;
                if outages <= MAX_OUTAGES && self.nodes.health.outlast_outage(&members).await {
                    let afresh = RetryState {
                        outages,
                        ..RetryState::default()
                    };
                    return self.place_by_coordinator(items, afresh, done).await;
                }
                return Err(retries.error.unwrap_or(RingError::NoSeeds));
            };
            let mut groups = BTreeMap::new();
            for (mut item, (node, is_to_successor)) in items.into_iter().zip(chosen) {
                // Always start with a claim, even on a retry: the body may have arrived the last
                // time.
                (item.sends_body, item.is_to_successor) = (self.claim.is_none(), is_to_successor);
                let (_, group) = groups.entry(node.id).or_insert((node, Vec::new()));
                group.push(item);
            }
            let groups = groups.into_values();
            try_join_all(groups.map(|(node, items)| self.place_via(node, items, &retries, done)))
                .await
                .map(drop)
        }
        .boxed()
    }

    /// The node to ask next for `id`, and whether it is the successor.
    async fn coordinator(&self, id: BlockId, retries: &RetryState) -> Option<(Arc<Member>, bool)> {
        let route = self.nodes.route(id).await;
        let health = &self.nodes.health;
        let mut preference_list = preference(&route, self.target());
        if !retries.tried.is_empty() || preference_list.is_empty() {
            let others = self.nodes.view().order(id).into_iter();
            preference_list.extend(others.map(|(_, node)| node).take(MAX_COORDINATORS));
            preference_list.retain(|node| !retries.tried.contains(&node.id));
            // Probe them all now, so that several dead nodes cost one wait.
            for node in &preference_list {
                health.has_stalled(node);
            }
        }
        let is_sound = |node: &&Arc<Member>| health.condition(node) <= Condition::Unheard;
        let node = (preference_list.iter().find(is_sound))
            .or_else(|| {
                preference_list
                    .iter()
                    .min_by_key(|node| health.condition(node))
            })
            .filter(|_| retries.tried.len() < MAX_COORDINATORS)?;
        let is_to_successor = route.first().is_some_and(|(_, first)| first.id == node.id);
        Some((Arc::clone(node), is_to_successor))
    }

    /// Places `items` through `node`, and passes on what it fails to place.
    async fn place_via(
        &self,
        node: Arc<Member>,
        mut items: Vec<Item>,
        retries: &RetryState,
        done: Done<'_>,
    ) -> Result<(), RingError> {
        let mut elsewhere = Vec::new();
        let mut error = None;
        let mut pauses = 0;
        // Repeat with this node for as long as it makes progress: it answers a claim with the
        // bodies that it needs.
        let mut backoff: Backoff = BACKOFF;
        while !items.is_empty() {
            // After a shortfall it is this node's view of the holders that is to be tried.
            let mut trips: Vec<Trip> = Vec::new();
            if retries.shortfalls == 0 {
                trips = self.plan_trips(&mut items, &retries.tried).await;
            }
            let trips = try_join_all(trips.into_iter().map(|trip| self.make_trip(trip, done)));
            let batches = batches(items, self.nodes.upload.batch_bytes(PUT_BYTES));
            let requests = batches
                .into_iter()
                .map(|b| self.request(&node, b, &[], done));
            let (travelled, requested) = try_join(trips, try_join_all(requests)).await?;
            let mut advanced = false;
            items = Vec::new();
            for unplaced in travelled.into_iter().chain(requested) {
                items.extend(unplaced.again);
                elsewhere.extend(unplaced.elsewhere);
                error = unplaced.error.or(error);
                advanced |= unplaced.advanced;
            }
            if advanced || items.is_empty() {
                pauses = 0;
                backoff.reset();
            } else if pauses < MAX_PAUSES {
                sleep(backoff.next_delay()).await;
                pauses += 1;
            } else {
                self.nodes.health.fault(&node);
                let node = node.id;
                let cause = CallError::Deadline;
                error = Some(RingError::NotPlaced { node, cause });
                elsewhere.append(&mut items);
            }
        }
        let Some(error) = error else {
            return Ok(());
        };

        // Some blocks failed here. Try another coordinator, unless the cause is one that it would
        // meet too.
        let mut retries = retries.clone();
        retries.tried.push(match error {
            // A body may have gone to another coordinator than its claim.
            RingError::NotPlaced { node, .. } => node,
            _ => node.id,
        });
        if let RingError::TooFewCopies { shortage, .. } = error {
            if let Shortage::Disk {
                fault: FaultKind::Stalled,
                ..
            } = shortage
            {
                // There is no spare, and the disk may only be slow to wake.
                let since = *retries.stalled_since.get_or_insert_with(Instant::now);
                if since.elapsed() >= STALL_TIMEOUT {
                    return Err(error);
                }
                retries.tried.clear();
                retries.error = Some(error);
                sleep(STALL_RETRY_PAUSE).await;
                return self.place_by_coordinator(elsewhere, retries, done).await;
            }
            let may_pass = matches!(shortage, Shortage::Down | Shortage::Disk { .. });
            if !may_pass || retries.shortfalls == MAX_SHORTFALLS {
                return Err(error);
            }
            retries.shortfalls += 1;
            retries.error = Some(error);
            sleep(SHORTFALL_PAUSE).await;
        } else if retries.shortfalls == 0 {
            retries.error = Some(error);
        }
        self.forget_routes(&elsewhere);
        self.place_by_coordinator(elsewhere, retries, done).await
    }
}
