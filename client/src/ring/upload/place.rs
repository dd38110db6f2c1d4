//! One request to place blocks: claim or send them, and judge what the node says became of each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use dhtfs_chord::{Member, NodeId};
use dhtfs_rpc::limits::record_copies;
use dhtfs_rpc::{CallError, Placed, Request, Response};
use dhtfs_storage::{BlockId, Claim, Keyspace};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::batch::Item;
use super::uplinks::Uplinks;
use crate::error::{RingError, Shortage};
use crate::ring::nodes::Nodes;

/// A request that took this long may have waited for a node to give up on its disk.
const SLOW_REQUEST: Duration = Duration::from_secs(8);

/// Called once for each finished block: with `true` when at least `min_copies` nodes have fsynced
/// it, with `false` if no node confirmed it and there is no body to send.
pub(crate) type Done<'a> = &'a (dyn Fn(BlockId, bool) + Sync);

/// Places the blocks of one upload, or records if it has no claim.
pub(crate) struct Placer {
    pub nodes: Arc<Nodes>,
    pub claim: Option<Claim>,
    pub(super) uplinks: Uplinks,
    min_copies: usize,
    tally: Mutex<Tally>,
    has_been_slow: AtomicBool,
}

/// What a [`Placer`] has done so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub sent_bytes: u64,
    /// The fewest copies that a block got.
    pub copies: Option<usize>,
    /// Why `copies` is below [`Placer::target`], if it is.
    pub shortage: Option<Shortage>,
}

/// The blocks of a request that are not placed yet.
#[derive(Default)]
pub(crate) struct Unplaced {
    /// To ask the same coordinator about again: it wants the body, or is still copying the block.
    pub again: Vec<Item>,
    /// To try with another coordinator, because of `error`.
    pub elsewhere: Vec<Item>,
    pub error: Option<RingError>,
    /// Whether any block got an answer other than `Placed::Later`, so that no backoff is needed.
    pub advanced: bool,
}

impl Placer {
    pub fn new(nodes: Arc<Nodes>, claim: Option<Claim>, min_copies: usize) -> Self {
        Self {
            nodes,
            claim,
            min_copies: min_copies.max(1),
            uplinks: Uplinks::default(),
            tally: Mutex::default(),
            has_been_slow: AtomicBool::new(false),
        }
    }

    pub fn min_copies(&self) -> usize {
        self.min_copies
    }

    pub fn tally(&self) -> Tally {
        *self.tally.lock()
    }

    /// Makes one request and sorts its blocks by what became of them. The holders in `served` have
    /// been sent the bodies already.
    pub async fn request(
        &self,
        node: &Arc<Member>,
        batch: Vec<Item>,
        served: &[NodeId],
        done: Done<'_>,
    ) -> Result<Unplaced, RingError> {
        let mut unplaced = Unplaced::default();
        let began = Instant::now();
        let (outcomes, full) = match self.exchange(node, &batch, served).await {
            Ok(answer) => answer,
            Err(cause) => {
                let node = node.id;
                (unplaced.elsewhere, unplaced.error) =
                    (batch, Some(RingError::NotPlaced { node, cause }));
                return Ok(unplaced);
            }
        };
        // A spare hides a holder's stalled disk, except for the delay. Ask the nodes about their
        // disks, once per upload, so that the user is warned of the cause.
        if let Some(item) = batch.first()
            && began.elapsed() >= SLOW_REQUEST
            && !self.has_been_slow.swap(true, Ordering::Relaxed)
        {
            self.nodes.disk_faults(item.id).await;
        }
        let mut short = None;
        for (mut item, outcome) in batch.into_iter().zip(outcomes) {
            let stored = match outcome {
                Placed::Copies(copies) => self.target().min(copies.into()),
                Placed::Missing => 0,
                Placed::Released => return Err(RingError::Released { id: item.id }),
                Placed::Later => {
                    unplaced.again.push(item);
                    continue;
                }
            };
            unplaced.advanced = true;
            // A block is done once enough nodes have fsynced it. After a claim that found too few,
            // its body is sent.
            if stored >= self.min_copies {
                self.count(item.id, stored, full).await;
                done(item.id, true);
            } else if item.body.is_some() && !item.sends_body {
                item.sends_body = true;
                unplaced.again.push(item);
            } else if item.body.is_none() && stored == 0 {
                done(item.id, false);
            } else {
                short = Some((item.id, stored));
                unplaced.elsewhere.push(item);
            }
        }
        if let Some((id, stored)) = short {
            unplaced.error = Some(RingError::TooFewCopies {
                stored,
                needed: self.min_copies,
                shortage: self.shortage(id, stored, full).await,
            });
        }
        Ok(unplaced)
    }

    /// What `node` says became of each block, and why nodes had no room, if some had none.
    async fn exchange(
        &self,
        node: &Arc<Member>,
        batch: &[Item],
        served: &[NodeId],
    ) -> Result<(Vec<Placed>, Option<Shortage>), CallError> {
        let ids = || batch.iter().map(|item| item.id).collect();
        let sent = batch.iter().filter(|item| item.sends_body);
        let bodies: Vec<_> = sent.filter_map(|item| item.body.clone()).collect();
        let request = match self.claim {
            Some(claim) if bodies.is_empty() => Request::Claim { claim, ids: ids() },
            claim => {
                let bytes = bodies.iter().map(Bytes::len).sum();
                self.nodes.upload.pay(bytes).await;
                self.tally.lock().sent_bytes += bytes as u64;
                let keyspace = claim.map_or(Keyspace::Records, |_| Keyspace::Blocks);
                Request::Put {
                    shelf: keyspace,
                    claim,
                    ids: ids(),
                }
            }
        };
        let call = |request: Request| {
            self.nodes.call(node, request, bodies.clone(), |reply| {
                match reply.response {
                    Response::Placed {
                        blocks,
                        full,
                        over_quota,
                        misrouted,
                    } if blocks.len() == batch.len() => {
                        let quota = over_quota.then_some(Shortage::Quota);
                        Some((blocks, quota.or(full.then_some(Shortage::Full)), misrouted))
                    }
                    _ => None,
                }
            })
        };
        let answer = match self.claim.filter(|_| !served.is_empty()) {
            Some(claim) => match call(Request::PutRest {
                claim,
                ids: ids(),
                served: served.to_vec(),
            })
            .await
            {
                Err(CallError::OldNode) => call(request).await,
                answer => answer,
            },
            None => call(request).await,
        };
        let (outcomes, full, misrouted) = answer?;
        if misrouted {
            self.forget_routes(batch);
        }
        let passes = |members: usize| {
            (outcomes.iter()).any(|&o| matches!(o, Placed::Copies(n) if usize::from(n) > members))
        };
        // More copies than nodes is a lie, unless nodes have joined since they were listed.
        if passes(self.nodes.view().len()) && passes(self.nodes.learn_from(node).await?) {
            return Err(self.nodes.malformed(node));
        }
        Ok((outcomes, full))
    }

    pub fn forget_routes(&self, items: &[Item]) {
        for item in items.iter().filter(|item| item.is_to_successor) {
            self.nodes.forget(item.id);
        }
    }

    /// Keeps the lowest number of copies that any block got, with the reason for the shortfall.
    pub async fn count(&self, id: BlockId, stored: usize, full: Option<Shortage>) {
        let is_fewest = |tally: &Tally| tally.copies.is_none_or(|fewest| stored < fewest);
        if !is_fewest(&self.tally()) {
            return;
        }
        let mut shortage = None;
        if stored < self.target() {
            shortage = Some(self.shortage(id, stored, full).await);
        }
        let mut tally = self.tally.lock();
        if is_fewest(&tally) {
            (tally.copies, tally.shortage) = (Some(stored), shortage);
        }
    }

    async fn shortage(&self, id: BlockId, stored: usize, full: Option<Shortage>) -> Shortage {
        let members = self.nodes.view().active();
        let reported = if stored >= self.target() {
            Shortage::Setting(self.target())
        } else if stored >= members {
            Shortage::FewNodes(members)
        } else {
            full.unwrap_or(Shortage::Down)
        };
        self.nodes.diagnose(reported, id, self.claim).await
    }

    /// How many copies each block should get.
    pub fn target(&self) -> usize {
        let copies = self.nodes.copies();
        self.claim.map_or(record_copies(copies), |_| copies)
    }
}
