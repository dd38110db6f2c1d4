//! Checking what peers send, and writing it to this node's store.

use bytes::Bytes;
use dhtfs_certs::MemberId;
use dhtfs_rpc::{Record, Refusal, Verdict, find_forged_release};
use dhtfs_storage::{Block, BlockId, Claim, Keyspace, Outcome, Write};

use super::Writer;
use crate::disk::refusal;

impl Writer {
    /// The writes that a `Claim`, `Put` or `Hold` asks for, once its bodies are verified.
    pub(crate) async fn verify_writes(
        &self,
        keyspace: Keyspace,
        claim: Option<Claim>,
        ids: Vec<BlockId>,
        bodies: Vec<Bytes>,
    ) -> Result<Vec<Write>, Refusal> {
        let claim_fits = match keyspace {
            Keyspace::Blocks => claim.is_some_and(|claim| claim.is_live()),
            Keyspace::Records => claim.is_none(),
        };
        if !claim_fits || !(bodies.is_empty() || bodies.len() == ids.len()) {
            return Err(Refusal::Malformed);
        }
        let has_bodies = !bodies.is_empty();
        let mut bodies = bodies.into_iter();
        let write = move |id| {
            let body = bodies.next().map(|body| verified(keyspace, id, body));
            Ok(Write {
                id,
                body: body.transpose()?,
                claims: claim.into_iter().collect(),
            })
        };
        let writes = ids.into_iter().map(write);
        if has_bodies {
            self.disk.compute(|| writes.collect()).await
        } else {
            writes.collect()
        }
    }

    /// Stores verified writes for `member`, each with at most one claim. `Held` means that the body
    /// and the claim are fsynced: [`dhtfs_storage::Store::write`] answers only after that.
    pub(crate) async fn hold(
        &self,
        member: MemberId,
        keyspace: Keyspace,
        writes: Vec<Write>,
    ) -> Result<Vec<Verdict>, Refusal> {
        let refusals = vec![Verdict::Leaving; writes.len()];
        if self.membership.is_leaving() {
            return Ok(refusals);
        }
        // A write that changes nothing would be answered from memory, and so vouch for a copy on a
        // failing disk.
        if let Some(fault) = self.disk.confirmed_fault().await {
            return Err(refusal(fault));
        }
        let claims: Vec<_> = writes.iter().map(|w| w.claims.first().copied()).collect();
        let write = || self.write_within_quota(Some(member), keyspace, writes.clone());
        let is_refused = |outcome: &Option<Outcome>| matches!(outcome, None | Some(Outcome::Full));
        let outcomes = self.upkeep.retry_after_freeing(write, is_refused).await?;
        // Check again: if the node began to leave during the write, its hand-over may have missed
        // these blocks, so they must not count as copies.
        if self.membership.is_leaving() {
            return Ok(refusals);
        }
        let full = self.disk.store().usage().full;
        let verdict = |(outcome, claim): (Option<Outcome>, Option<Claim>)| match outcome {
            Some(Outcome::Held(kept) | Outcome::Missing(kept))
                if claim.is_some_and(|claim| kept.iter().any(|kept| outranks(kept, &claim))) =>
            {
                Verdict::Released
            }
            Some(Outcome::Held(_)) => Verdict::Held,
            Some(Outcome::Missing(_)) if !full => Verdict::Missing,
            Some(Outcome::Missing(_) | Outcome::Full) => Verdict::Full,
            None => Verdict::OverQuota,
        };
        let verdicts: Vec<Verdict> = outcomes.into_iter().zip(claims).map(verdict).collect();
        if verdicts
            .iter()
            .any(|it| matches!(it, Verdict::Full | Verdict::OverQuota))
        {
            self.safety.note_refusal();
        }
        if keyspace == Keyspace::Blocks {
            let mut expected = self.expected.lock();
            for (write, verdict) in writes.iter().zip(&verdicts) {
                expected.note(write.id, *verdict == Verdict::Missing);
            }
        }
        Ok(verdicts)
    }

    /// Applies releases, if every one of them is signed by its owner.
    pub(crate) async fn release(&self, releases: Vec<(BlockId, Claim)>) -> Result<(), Refusal> {
        let write = |(id, release): (BlockId, Claim)| Write {
            id,
            body: None,
            claims: vec![release],
        };
        let writes = (self.disk).compute(move || match find_forged_release(&releases) {
            Some(id) => Err(Refusal::Forged(id)),
            None => Ok(releases.into_iter().map(write).collect()),
        });
        let writes: Vec<Write> = writes.await?;
        let write = || self.write(Keyspace::Blocks, writes.clone());
        let outcomes = self
            .upkeep
            .retry_after_freeing(write, |it| *it == Outcome::Full)
            .await?;
        if outcomes.contains(&Outcome::Full) {
            let advice = "no room for more releases; prune again once its trash has been emptied";
            return Err(Refusal::Disk(advice.to_owned()));
        }
        Ok(())
    }
}

/// `bytes` as the block or record `id`, if they match it and, for a record, its owner wrote it.
pub(crate) fn verified(keyspace: Keyspace, id: BlockId, bytes: Bytes) -> Result<Block, Refusal> {
    let block = Block::verify(keyspace, id, bytes).map_err(|_| Refusal::Mismatch(id))?;
    if keyspace == Keyspace::Records && Record::verify(&block).is_none() {
        return Err(Refusal::Forged(id));
    }
    Ok(block)
}

/// Whether `kept` is a release that outranks the live `claim`.
pub(crate) fn outranks(kept: &Claim, claim: &Claim) -> bool {
    (kept.owner, kept.device) == (claim.owner, claim.device)
        && claim.is_live()
        && !kept.is_live()
        && kept.number >= claim.number
}
