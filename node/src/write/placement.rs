//! The coordinator's part in a write: getting each block and its claim onto `copies` nodes.
//!
//! The client sends a block once, normally to its successor. That node works out the block's
//! preference list, sends `Hold` to the first `copies` nodes on it at once (normally itself among
//! them), and goes further down the list for each that is down, full or leaving. It answers with
//! the number of nodes that have fsynced the block, and the client decides whether that is enough.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use dhtfs_certs::MemberId;
use dhtfs_chord::{Member, NodeId, Route};
use dhtfs_rpc::{Placed, Refusal, Request, Response, Verdict};
use dhtfs_storage::{BlockId, Claim, Keyspace, Write};
use futures::future::join_all;
use tokio::sync::Semaphore;

use super::Writer;
use crate::node::point;
use crate::peers::Peers;
use crate::peers::fetch::FetchResult;

/// How many `Claim` requests may be copying bodies at once, a batch each.
const CONCURRENT_FILLS: usize = 2;

/// Coordinates the writes that clients send to this node.
pub(crate) struct Coordinator {
    peers: Arc<Peers>,
    writer: Arc<Writer>,
    /// Bounds the memory for bodies that a claim has to copy.
    fills: Semaphore,
}

/// The blocks of one request on their way to their holders.
struct Placement {
    requester: MemberId,
    keyspace: Keyspace,
    claim: Option<Claim>,
    entries: Vec<Entry>,
    /// The holders to which the client has sent the bodies itself.
    served: Vec<NodeId>,
    full: bool,
    over_quota: bool,
    misrouted: bool,
}

/// One block of a request.
struct Entry {
    write: Write,
    /// The rest of its preference list.
    untried: VecDeque<Arc<Member>>,
    /// The nodes that have fsynced its body and claim.
    holding: Vec<Arc<Member>>,
    /// The nodes that have room for it but no body, in answer to a claim.
    lacking: Vec<Arc<Member>>,
    /// Set once the outcome is something other than a count of copies.
    outcome: Option<Placed>,
}

impl Coordinator {
    pub(crate) fn new(peers: Arc<Peers>, writer: Arc<Writer>) -> Self {
        Self {
            peers,
            writer,
            fills: Semaphore::new(CONCURRENT_FILLS),
        }
    }

    /// Answers [`Request::Put`] and [`Request::PutRest`]: verifies the bodies and stores each on its
    /// holders.
    pub(crate) async fn put(
        &self,
        requester: MemberId,
        keyspace: Keyspace,
        claim: Option<Claim>,
        ids: Vec<BlockId>,
        bodies: Vec<Bytes>,
        served: Vec<NodeId>,
    ) -> Result<Response, Refusal> {
        if bodies.len() != ids.len() {
            return Err(Refusal::Malformed);
        }
        let writes = self
            .writer
            .verify_writes(keyspace, claim, ids, bodies)
            .await?;
        let mut placement = self.plan(requester, keyspace, claim, writes).await?;
        placement.served = served;
        self.replicate(&mut placement).await;
        Ok(placement.into_response())
    }

    /// Answers [`Request::Claim`]: claims the blocks on the holders that have them, and tells the
    /// client which it has to send.
    pub(crate) async fn claim(
        &self,
        requester: MemberId,
        claim: Claim,
        ids: Vec<BlockId>,
    ) -> Result<Response, Refusal> {
        let keyspace = Keyspace::Blocks;
        let claim = Some(claim);
        let writes = self
            .writer
            .verify_writes(keyspace, claim, ids, Vec::new())
            .await?;
        let mut placement = self.plan(requester, keyspace, claim, writes).await?;
        self.replicate(&mut placement).await;
        // If no holder has a block, the client must send it. If only some have it, `copy_to_lacking` copies it
        // to the others, and the client asks again for what `copy_to_lacking` does not get to.
        for entry in &mut placement.entries {
            if entry.holding.is_empty() {
                entry.outcome.get_or_insert(Placed::Missing);
            } else if !entry.lacking.is_empty() {
                entry.outcome.get_or_insert(Placed::Later);
            }
        }
        self.copy_to_lacking(&mut placement).await;
        Ok(placement.into_response())
    }

    /// Finds the preference list of each write. Suspect nodes go to its end.
    async fn plan(
        &self,
        requester: MemberId,
        keyspace: Keyspace,
        claim: Option<Claim>,
        writes: Vec<Write>,
    ) -> Result<Placement, Refusal> {
        let mut routes: Vec<(Route, VecDeque<Arc<Member>>)> = Vec::new();
        let mut entries = Vec::with_capacity(writes.len());
        for write in writes {
            let key = point(write.id);
            let untried = match routes.iter().find(|(route, _)| route.contains(key)) {
                Some((_, preference_list)) => preference_list.clone(),
                None => {
                    let route = self
                        .peers
                        .chord()
                        .route(key)
                        .await
                        .map_err(|_| Refusal::Lost)?;
                    let mut preference_list = self.peers.preference_list(keyspace, &route.nodes);
                    preference_list
                        .sort_by_cached_key(|member| self.peers.chord().is_suspect(member.id));
                    routes.push((route, preference_list.clone().into()));
                    preference_list.into()
                }
            };
            entries.push(Entry {
                write,
                untried,
                holding: Vec::new(),
                lacking: Vec::new(),
                outcome: None,
            });
        }
        let is_mine = |route: &Route| {
            route
                .nodes
                .first()
                .is_some_and(|(_, m)| m.id == self.peers.id())
        };
        Ok(Placement {
            requester,
            keyspace,
            claim,
            entries,
            served: Vec::new(),
            full: false,
            over_quota: false,
            misrouted: !routes.iter().all(|(route, _)| is_mine(route)),
        })
    }

    /// Sends `Hold` to the holders all at once, and then to the next node of the preference list
    /// for each that is down or full, until every block has its copies or its list is used up.
    async fn replicate(&self, placement: &mut Placement) {
        let requester = placement.requester;
        let keyspace = placement.keyspace;
        let claim = placement.claim;
        let mut failed: Vec<NodeId> = Vec::new();
        loop {
            let round = placement.next_round(self.peers.copies_of(keyspace), &failed);
            if round.is_empty() {
                return;
            }
            let calls = round.values().map(|(member, indexes)| {
                let writes = indexes.iter().map(|&i| placement.entries[i].write.clone());
                let writes: Vec<Write> = writes.collect();
                let is_served: bool = placement.served.contains(&member.id);
                async move {
                    let hold = |writes| self.hold_on(member, requester, keyspace, claim, writes);
                    // The client's word makes no copy: the holder itself confirms each.
                    if is_served {
                        let without_body = |write: &Write| Write {
                            body: None,
                            ..write.clone()
                        };
                        let verdicts: Vec<Verdict> =
                            hold(writes.iter().map(without_body).collect()).await?;
                        if !verdicts.contains(&Verdict::Missing) {
                            return Some(verdicts);
                        }
                    }
                    hold(writes).await
                }
            });
            let answers = join_all(calls).await;
            for ((member, indexes), answer) in round.into_values().zip(answers) {
                match answer.filter(|verdicts| verdicts.len() == indexes.len()) {
                    Some(verdicts) => placement.record(&member, &indexes, &verdicts),
                    None => failed.push(member.id),
                }
            }
        }
    }

    /// Has `member`, which may be this node, store `writes`. `None` if it gives no proper answer.
    async fn hold_on(
        &self,
        member: &Arc<Member>,
        requester: MemberId,
        keyspace: Keyspace,
        claim: Option<Claim>,
        writes: Vec<Write>,
    ) -> Option<Vec<Verdict>> {
        if member.id == self.peers.id() {
            return self.writer.hold(requester, keyspace, writes).await.ok();
        }
        let ids = writes.iter().map(|write| write.id).collect();
        let bodies = writes.into_iter().filter_map(|write| write.body);
        let bodies = bodies.map(|block| block.into_bytes()).collect();
        let request = Request::Hold {
            member: requester,
            shelf: keyspace,
            claim,
            ids,
        };
        let reply = self.peers.call(member, request, bodies);
        match reply.await.ok()?.response {
            Response::Verdicts(verdicts) => Some(verdicts),
            _ => None,
        }
    }

    /// Copies one batch of the blocks that some holders have and others lack, which spares the
    /// client sending them. The rest stay [`Placed::Later`].
    async fn copy_to_lacking(&self, placement: &mut Placement) {
        let is_waiting = |entry: &Entry| entry.outcome == Some(Placed::Later);
        let first = placement.entries.iter().find(|entry| is_waiting(entry));
        let sources = first.iter().flat_map(|entry| &entry.holding);
        let Some(source) = sources.min_by_key(|it| it.id != self.peers.id()).cloned() else {
            return;
        };
        let _turn = self.fills.acquire().await;
        let mut batch: Vec<&mut Entry> = (placement.entries.iter_mut())
            .filter(|entry| is_waiting(entry) && entry.holding.iter().any(|m| m.id == source.id))
            .collect();
        let ids = batch.iter().map(|entry| entry.write.id).collect();
        let bodies = self.peers.fetch(&source, placement.keyspace, ids).await;
        for (entry, got) in batch.iter_mut().zip(bodies) {
            match got {
                FetchResult::Body(block) => {
                    entry.write.body = Some(block);
                    entry.outcome = None;
                    for member in entry.lacking.drain(..).rev() {
                        entry.untried.push_front(member);
                    }
                }
                FetchResult::Later => {}
                FetchResult::Nothing => entry.outcome = Some(Placed::Missing),
            }
        }
        self.replicate(placement).await;
    }
}

impl Placement {
    /// The nodes to ask next, each with the indexes of its entries: for each block, as many nodes
    /// as it still lacks copies.
    fn next_round(
        &mut self,
        copies: usize,
        failed: &[NodeId],
    ) -> BTreeMap<NodeId, (Arc<Member>, Vec<usize>)> {
        let mut round = BTreeMap::new();
        for (index, entry) in self.entries.iter_mut().enumerate() {
            if entry.outcome.is_some() {
                continue;
            }
            entry.untried.retain(|member| !failed.contains(&member.id));
            let open = copies.saturating_sub(entry.holding.len() + entry.lacking.len());
            for member in entry.untried.drain(..open.min(entry.untried.len())) {
                let (_, indexes) = round.entry(member.id).or_insert((member, Vec::new()));
                indexes.push(index);
            }
        }
        round
    }

    fn record(&mut self, member: &Arc<Member>, indexes: &[usize], verdicts: &[Verdict]) {
        for (&index, verdict) in indexes.iter().zip(verdicts) {
            let entry = &mut self.entries[index];
            match verdict {
                Verdict::Held => entry.holding.push(Arc::clone(member)),
                Verdict::Missing if entry.write.body.is_none() => {
                    entry.lacking.push(Arc::clone(member));
                }
                Verdict::Released => entry.outcome = Some(Placed::Released),
                Verdict::Full => self.full = true,
                Verdict::OverQuota => self.over_quota = true,
                Verdict::Missing | Verdict::Leaving => {}
            }
        }
    }

    fn into_response(self) -> Response {
        let placed = |entry: &Entry| {
            let copies = Placed::Copies(entry.holding.len() as u8);
            entry.outcome.unwrap_or(copies)
        };
        Response::Placed {
            blocks: self.entries.iter().map(placed).collect(),
            full: self.full,
            over_quota: self.over_quota,
            misrouted: self.misrouted,
        }
    }
}
