//! Spreading member records and retirements to every node, for reports and not for lookups.

use std::sync::Arc;
use std::time::Duration;

use super::contacts::{Contacts, Known};
use crate::chord::Chord;
use crate::limits::{MAX_LISTINGS, MAX_MEMBERS};
use crate::message::Listing;
use crate::{Member, NodeId, Request, Response, Unreachable};

/// Pull-based anti-entropy: when a neighbour's digest of the members differs, this node asks it for
/// the records that it lacks. The neighbour does the same.
#[derive(Default)]
pub(crate) struct Gossip {
    /// The last neighbour whose digest was not ours, and that digest.
    differing: Option<(NodeId, u64)>,
    not_before: Duration,
    pub is_pulling: bool,
}

impl Gossip {
    /// Notes `node` as the next source if its `digest` differs from this node's.
    pub fn compare(&mut self, node: NodeId, digest: u64, known: &Known) {
        if digest != known.members.digest() {
            self.differing = Some((node, digest));
        }
    }

    /// The member to pull records from now, if a pull is due.
    pub fn plan(&mut self, known: &Known, now: Duration) -> Option<Arc<Member>> {
        if self.is_pulling || now < self.not_before {
            return None;
        }
        let (node, digest) = self.differing.take()?;
        let peer = known.members.peer(node)?;
        self.is_pulling = digest != known.members.digest() && !known.health.is_doubtful(node);
        self.is_pulling.then(|| peer.member().clone())
    }
}

impl Chord {
    pub(crate) async fn gossip_with(&self, source: Arc<Member>) {
        let Contacts { host, settings, .. } = &self.contacts;
        let revisions = self.contacts.known().members.revisions();
        let has_learnt = self.contacts.pull_members(&source).await == Ok(true);
        let state = &mut *self.state.lock();
        let known = self.contacts.known();
        // Two tables at capacity hold different subsets and never agree, so they are compared
        // seldom.
        let pause = match (known.members.is_full(), has_learnt) {
            (true, _) => settings.merge_every,
            (false, true) => Duration::ZERO,
            (false, false) => settings.patience,
        };
        state.gossip.is_pulling = false;
        state.gossip.not_before = host.now() + pause;
        if has_learnt {
            self.cache.clear();
        }
        if known.members.revisions() != revisions {
            state.exchanges.to_greet.extend(state.table.neighbours());
        }
    }
}

impl Contacts {
    /// Fetches the records that `source` has and we lack, and says whether there were any.
    /// A full table takes only news of the members that it has.
    pub async fn pull_members(&self, source: &Arc<Member>) -> Result<bool, Unreachable> {
        let mut has_learnt = false;
        for _ in 0..MAX_MEMBERS / MAX_LISTINGS {
            let have = self.known().members.inventory();
            let request = Request::Members { have };
            let Response::Members(listings) = self.call(source, request).await? else {
                return Err(Unreachable);
            };
            let members = &mut self.known().members;
            let mut learnt = 0;
            for Listing { member, retired } in &listings {
                if !members.is_full() || members.get(member.id).is_some() {
                    let is_news = members.learn(member, *retired)
                        || (self.settings.gossip && members.break_tie(member, *retired));
                    learnt += usize::from(is_news);
                }
            }
            has_learnt |= learnt > 0;
            if learnt == 0 || listings.len() < MAX_LISTINGS {
                break;
            }
        }
        Ok(has_learnt)
    }
}
