//! Getting blocks onto their holders: claim, send what is missing, and try another node on failure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::{Member, NodeId, preference};
use dhtfs_rpc::limits::{MAX_BATCH_ITEMS, RECORD_COPIES};
use dhtfs_rpc::{CallError, Placed, Request, Response};
use dhtfs_storage::{Block, BlockId, Claim, Shelf};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all, try_join_all};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::error::{RingError, Shortage};
use super::health::Condition;
use super::nodes::Nodes;

/// The bodies in one request, unless one alone is longer. A node takes several such at once.
const PUT_BYTES: usize = 4 << 20;
/// How often other nodes are tried after too few copies: the first may be cut off or out of date.
const MAX_SHORTFALLS: usize = 2;
const SHORTFALL_PAUSE: Duration = Duration::from_millis(400);
/// How often a batch starts over after no node answered. A network may pass probes but no blocks.
const MAX_OUTAGES: usize = 3;
/// The nodes that are tried for one batch.
const MAX_COORDINATORS: usize = 16;
/// A node that puts off a whole request is asked again after growing pauses, half a minute in all.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSES: u32 = 36;

/// Told of each block that is dealt with: `true` once it is durable, `false` if it is gone and
/// there was no body to send.
pub(super) type Done<'a> = &'a (dyn Fn(BlockId, bool) + Sync);

/// Places the blocks of one upload, or records if it has no claim.
pub(super) struct Placer {
    nodes: Arc<Nodes>,
    claim: Option<Claim>,
    min_copies: usize,
    tally: Mutex<Tally>,
}

/// What a [`Placer`] has done so far.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub sent_bytes: u64,
    /// The fewest copies that a block got.
    pub copies: Option<usize>,
    /// Why that is not all of them.
    pub shortage: Option<Shortage>,
}

/// A block to place.
pub(super) struct Item {
    pub id: BlockId,
    body: Option<Bytes>,
    /// Whether the next request carries the body.
    send: bool,
    /// Whether it is going to the node that its route names as the successor.
    direct: bool,
}

impl Item {
    pub fn claim(id: BlockId) -> Self {
        Self {
            id,
            body: None,
            send: false,
            direct: false,
        }
    }

    pub fn put(block: Block) -> Self {
        Self {
            body: Some(block.bytes().clone()),
            ..Self::claim(block.id())
        }
    }

    pub fn bytes(&self) -> usize {
        self.body.as_ref().map_or(0, Bytes::len)
    }
}

/// What has gone wrong for some blocks so far.
#[derive(Clone, Default)]
struct History {
    tried: Vec<NodeId>,
    shortfalls: usize,
    outages: usize,
    error: Option<RingError>,
}

/// The blocks of a request that are not placed yet.
#[derive(Default)]
struct Rest {
    /// For the same node.
    again: Vec<Item>,
    /// For another node, because of `error`.
    elsewhere: Vec<Item>,
    error: Option<RingError>,
    advanced: bool,
}

impl Placer {
    pub fn new(nodes: Arc<Nodes>, claim: Option<Claim>, min_copies: usize) -> Self {
        Self {
            nodes,
            claim,
            min_copies: min_copies.max(1),
            tally: Mutex::default(),
        }
    }

    pub fn tally(&self) -> Tally {
        *self.tally.lock()
    }

    /// Places `items`, each through its successor or else another node of its route.
    pub async fn place(&self, items: Vec<Item>, done: Done<'_>) -> Result<(), RingError> {
        self.spread(items, History::default(), done).await
    }

    fn spread<'a>(
        &'a self,
        items: Vec<Item>,
        history: History,
        done: Done<'a>,
    ) -> BoxFuture<'a, Result<(), RingError>> {
        async move {
            let chosen = items.iter().map(|item| self.coordinator(item.id, &history));
            let chosen = join_all(chosen).await;
            let Some(chosen) = chosen.into_iter().collect::<Option<Vec<_>>>() else {
                let members = self.nodes.atlas().members();
                let outages = history.outages + 1;
                if outages <= MAX_OUTAGES && self.nodes.health.outlast_outage(&members).await {
                    let afresh = History {
                        outages,
                        ..History::default()
                    };
                    return self.spread(items, afresh, done).await;
                }
                return Err(history.error.unwrap_or(RingError::NoSeeds));
            };
            let mut groups = BTreeMap::new();
            for (mut item, (node, direct)) in items.into_iter().zip(chosen) {
                // After a failure too the question comes first: the body may have arrived.
                (item.send, item.direct) = (self.claim.is_none(), direct);
                let (_, group) = groups.entry(node.id).or_insert((node, Vec::new()));
                group.push(item);
            }
            let groups = groups.into_values();
            try_join_all(groups.map(|(node, items)| self.through(node, items, &history, done)))
                .await
                .map(drop)
        }
        .boxed()
    }

    /// The node to ask next for `id`, and whether it is the successor.
    async fn coordinator(&self, id: BlockId, history: &History) -> Option<(Arc<Member>, bool)> {
        let (route, health) = (self.nodes.route(id).await, &self.nodes.health);
        let mut choices = preference(&route, self.target());
        if !history.tried.is_empty() || choices.is_empty() {
            let others = self.nodes.atlas().order(id).into_iter();
            choices.extend(others.map(|(_, node)| node).take(MAX_COORDINATORS));
            choices.retain(|node| !history.tried.contains(&node.id));
            // Probed together, several dead nodes cost one wait.
            for node in &choices {
                health.has_stalled(node);
            }
        }
        let is_sound = |node: &&Arc<Member>| health.condition(node) <= Condition::Unheard;
        let node = (choices.iter().find(is_sound))
            .or_else(|| choices.iter().min_by_key(|node| health.condition(node)))
            .filter(|_| history.tried.len() < MAX_COORDINATORS)?;
        let direct = route.first().is_some_and(|(_, first)| first.id == node.id);
        Some((Arc::clone(node), direct))
    }

    /// Places `items` through `node`, and passes on what it fails to place.
    async fn through(
        &self,
        node: Arc<Member>,
        mut items: Vec<Item>,
        history: &History,
        done: Done<'_>,
    ) -> Result<(), RingError> {
        let (mut elsewhere, mut error, mut pauses) = (Vec::new(), None, 0);
        while !items.is_empty() {
            let batches = batches(items, self.nodes.upload.batch_bytes(PUT_BYTES));
            let requests = batches.into_iter().map(|b| self.request(&node, b, done));
            let mut advanced = false;
            items = Vec::new();
            for rest in try_join_all(requests).await? {
                items.extend(rest.again);
                elsewhere.extend(rest.elsewhere);
                error = rest.error.or(error);
                advanced |= rest.advanced;
            }
            if advanced || items.is_empty() {
                pauses = 0;
            } else if pauses < MAX_PAUSES {
                sleep(LONGEST_PAUSE.min(FIRST_PAUSE * (1 << pauses.min(8)))).await;
                pauses += 1;
            } else {
                self.nodes.health.fault(&node);
                let (node, cause) = (node.id, CallError::Deadline);
                error = Some(RingError::NotPlaced { node, cause });
                elsewhere.append(&mut items);
            }
        }
        let Some(error) = error else {
            return Ok(());
        };

        let mut history = history.clone();
        history.tried.push(node.id);
        if let RingError::TooFewCopies { shortage, .. } = error {
            if shortage != Shortage::Down || history.shortfalls == MAX_SHORTFALLS {
                return Err(error);
            }
            history.shortfalls += 1;
            history.error = Some(error);
            sleep(SHORTFALL_PAUSE).await;
        } else if history.shortfalls == 0 {
            history.error = Some(error);
        }
        self.forget_routes(&elsewhere);
        self.spread(elsewhere, history, done).await
    }

    /// Makes one request and sorts its blocks by what became of them.
    async fn request(
        &self,
        node: &Arc<Member>,
        batch: Vec<Item>,
        done: Done<'_>,
    ) -> Result<Rest, RingError> {
        let mut rest = Rest::default();
        let (outcomes, full) = match self.exchange(node, &batch).await {
            Ok(answer) => answer,
            Err(cause) => {
                let node = node.id;
                (rest.elsewhere, rest.error) = (batch, Some(RingError::NotPlaced { node, cause }));
                return Ok(rest);
            }
        };
        for (mut item, outcome) in batch.into_iter().zip(outcomes) {
            let stored = match outcome {
                Placed::Copies(copies) => self.target().min(copies.into()),
                Placed::Missing => 0,
                Placed::Released => return Err(RingError::Released { id: item.id }),
                Placed::Later => {
                    rest.again.push(item);
                    continue;
                }
            };
            rest.advanced = true;
            if stored >= self.min_copies {
                self.count(stored, full);
                done(item.id, true);
            } else if item.body.is_some() && !item.send {
                item.send = true;
                rest.again.push(item);
            } else if item.body.is_none() && stored == 0 {
                done(item.id, false);
            } else {
                rest.elsewhere.push(item);
                rest.error = Some(RingError::TooFewCopies {
                    stored,
                    needed: self.min_copies,
                    shortage: self.shortage(stored, full),
                });
            }
        }
        Ok(rest)
    }

    /// What `node` says became of each block, and whether it met a full node.
    async fn exchange(
        &self,
        node: &Arc<Member>,
        batch: &[Item],
    ) -> Result<(Vec<Placed>, bool), CallError> {
        let ids = batch.iter().map(|item| item.id).collect();
        let sent = batch.iter().filter(|item| item.send);
        let bodies: Vec<_> = sent.filter_map(|item| item.body.clone()).collect();
        let request = match self.claim {
            Some(claim) if bodies.is_empty() => Request::Claim { claim, ids },
            claim => {
                let bytes = bodies.iter().map(Bytes::len).sum();
                self.nodes.upload.pay(bytes).await;
                self.tally.lock().sent_bytes += bytes as u64;
                let shelf = claim.map_or(Shelf::Records, |_| Shelf::Blocks);
                Request::Put { shelf, claim, ids }
            }
        };
        let call = self
            .nodes
            .call(node, request, bodies, |reply| match reply.response {
                Response::Placed {
                    blocks,
                    full,
                    misrouted,
                } if blocks.len() == batch.len() => Some((blocks, full, misrouted)),
                _ => None,
            });
        let (outcomes, full, misrouted) = call.await?;
        if misrouted {
            self.forget_routes(batch);
        }
        let passes = |members: usize| {
            (outcomes.iter()).any(|&o| matches!(o, Placed::Copies(n) if usize::from(n) > members))
        };
        // More copies than nodes is a lie, unless nodes have joined since they were listed.
        if passes(self.nodes.atlas().len()) && passes(self.nodes.learn_from(node).await?) {
            return Err(self.nodes.malformed(node));
        }
        Ok((outcomes, full))
    }

    fn forget_routes(&self, items: &[Item]) {
        for item in items.iter().filter(|item| item.direct) {
            self.nodes.forget(item.id);
        }
    }

    fn count(&self, stored: usize, full: bool) {
        let mut tally = self.tally.lock();
        if tally.copies.is_none_or(|fewest| stored < fewest) {
            tally.copies = Some(stored);
            tally.shortage = (stored < self.target()).then(|| self.shortage(stored, full));
        }
    }

    fn shortage(&self, stored: usize, full: bool) -> Shortage {
        let members = self.nodes.atlas().active();
        if stored >= self.target() {
            Shortage::Setting(self.target())
        } else if full {
            Shortage::Full
        } else if stored >= members {
            Shortage::FewNodes(members)
        } else {
            Shortage::Down
        }
    }

    fn target(&self) -> usize {
        self.claim.map_or(RECORD_COPIES, |_| self.nodes.copies)
    }
}

/// Cuts `items` into requests, each with all of its bodies or none.
fn batches(mut items: Vec<Item>, most_bytes: usize) -> Vec<Vec<Item>> {
    items.sort_by_key(|item| item.send);
    let mut batches: Vec<Vec<Item>> = Vec::new();
    let mut bytes = 0;
    for item in items {
        let length = if item.send { item.bytes() } else { 0 };
        bytes += length;
        match batches.last_mut() {
            Some(batch)
                if batch.len() < MAX_BATCH_ITEMS
                    && bytes <= most_bytes
                    && batch[0].send == item.send =>
            {
                batch.push(item);
            }
            _ => {
                bytes = length;
                batches.push(vec![item]);
            }
        }
    }
    batches
}
