//! Answering an offer: merge the claims, fetch the missing bodies, and say what is held.

use std::sync::Arc;

use dhtfs_chord::{Member, MemberState};
use dhtfs_rpc::{Offered, Refusal, Verdict, verify_release};
use dhtfs_storage::{Claim, Error as StoreError, Keyspace, Outcome, Row, Store, Write};
use tokio::time::Instant;

use super::Repair;
use super::pace::portion;
use crate::peers::fetch::FetchResult;
use crate::write::hold::outranks;
use crate::write::local::write_in_batches;

impl Repair {
    /// Answers [`dhtfs_rpc::Request::Offer`]. `Held` promises the sender that this node has the
    /// body and the offered claims on its disk, and is not itself handing the block over. With
    /// `handover` the sender will drop its copy on that promise, so the body is read and hashed
    /// first.
    pub(crate) async fn take_offer(
        &self,
        from: Member,
        keyspace: Keyspace,
        mut rows: Vec<Row>,
        handover: bool,
    ) -> Result<Vec<Offered>, Refusal> {
        // The race: two nodes hand one block to each other, each confirms the other's, and both
        // drop it. So a copy that is marked for hand-over is never confirmed. The marks are read
        // before the store: in the other order, a copy could be seen, then discarded and unmarked,
        // and still be confirmed. If this node marks its copy after this point, it must then ask
        // for confirmations, and a sender that is handing over has marked its own by then and gives
        // none. See "Handing over" in `docs/repair.md`.
        let is_giving_up: Vec<bool> = {
            let (marked, leaving) = (self.handing_over.lock(), self.membership.is_leaving());
            let is_giving_up = |row: &Row| leaving || marked.contains(&(keyspace, row.id));
            rows.iter().map(is_giving_up).collect()
        };
        // Merge the offered claims into the rows that are here, which also shows the missing
        // bodies.
        let merged = self.disk.with(move |store| {
            for row in &mut rows {
                strip_invalid_claims(store, keyspace, row)?;
                if handover {
                    store.verify(keyspace, row.id)?;
                }
            }
            let outcomes = write_in_batches(store, keyspace, rows.iter().map(claims_of).collect())?;
            Ok((rows, outcomes))
        });
        let (rows, mut outcomes) = merged.await?;
        let wanted = (0..rows.len())
            .filter(|&i| !is_giving_up[i] && is_wanted(keyspace, &rows[i], &outcomes[i]));
        let mut wanted: Vec<usize> = wanted.collect();
        // What an upload is about to bring stays `Missing` for now. A leaving node cannot wait for that.
        if !handover && from.standing == MemberState::Active && keyspace == Keyspace::Blocks {
            wanted.retain(|&index| !self.writer.expects(rows[index].id));
        }
        self.fetch_wanted(Arc::new(from), keyspace, &rows, &mut outcomes, wanted)
            .await?;
        if outcomes.contains(&Outcome::Full) {
            self.safety.note_refusal();
        }
        // Check again: if the node began to leave during the fetch, its hand-over may have missed
        // these blocks, so it must not confirm them.
        let is_leaving = self.membership.is_leaving();
        let answers = rows.iter().zip(outcomes).zip(is_giving_up);
        Ok(answers
            .map(|((row, outcome), going)| answer(row, outcome, going || is_leaving))
            .collect())
    }

    /// Fetches and stores the bodies of the rows at the indexes `wanted`, updating `outcomes`.
    async fn fetch_wanted(
        &self,
        from: Arc<Member>,
        keyspace: Keyspace,
        rows: &[Row],
        outcomes: &mut [Outcome],
        mut wanted: Vec<usize>,
    ) -> Result<(), Refusal> {
        if wanted.is_empty() {
            return Ok(());
        }
        let offered = Instant::now();
        let rate = self.limit_repair.now();
        let mut pace = self.fetching.lock().await;
        // Another node's offer may have brought them while this one waited.
        let again = wanted
            .iter()
            .map(|&index| claims_of(&rows[index]))
            .collect();
        for (&index, outcome) in wanted.iter().zip(self.writer.write(keyspace, again).await?) {
            outcomes[index] = outcome;
        }
        wanted.retain(|&index| is_wanted(keyspace, &rows[index], &outcomes[index]));
        // Leave out what the quota would refuse, before any bytes move.
        let asked = wanted.iter().map(|&index| rows[index].clone()).collect();
        for (&index, fits) in wanted
            .iter()
            .zip(self.writer.affordable(keyspace, asked).await?)
        {
            if !fits {
                outcomes[index] = Outcome::Full;
            }
        }
        wanted.retain(|&index| outcomes[index] != Outcome::Full);

        // Fetch in portions within `--limit-repair`. What is left stays `Missing`, and is offered
        // again.
        while !wanted.is_empty() && pace.wait(offered).await {
            if keyspace == Keyspace::Blocks && self.disk.store().usage().full {
                wanted
                    .iter()
                    .for_each(|&index| outcomes[index] = Outcome::Full);
                break;
            }
            let count = portion(rate, wanted.iter().map(|&index| rows[index].bytes));
            let batch: Vec<usize> = wanted.drain(..count).collect();
            let ids = batch.iter().map(|&index| rows[index].id).collect();
            let start = Instant::now();
            let mut bytes = 0;
            let bodies = self.peers.fetch(&from, keyspace, ids).await;
            let mut fetched = Vec::new();
            let mut writes = Vec::new();
            for (index, got) in batch.into_iter().zip(bodies) {
                match got {
                    FetchResult::Body(block) => {
                        let mut progress = self.progress.lock();
                        progress.fetched_blocks += 1;
                        progress.fetched_bytes += block.bytes().len() as u64;
                        bytes += block.bytes().len() as u64;
                        fetched.push(index);
                        writes.push(Write {
                            body: Some(block),
                            ..claims_of(&rows[index])
                        });
                    }
                    FetchResult::Later => wanted.push(index),
                    FetchResult::Nothing => {}
                }
            }
            pace.count(rate, start, bytes);
            let written = self
                .writer
                .write_within_quota(None, keyspace, writes)
                .await?;
            for (index, outcome) in fetched.into_iter().zip(written) {
                outcomes[index] = outcome.unwrap_or(Outcome::Full);
            }
        }
        Ok(())
    }
}

/// Strips from an offered row what must not be merged: claims on a record, and releases that
/// their owner did not sign.
fn strip_invalid_claims(
    store: &Store,
    keyspace: Keyspace,
    row: &mut Row,
) -> Result<(), StoreError> {
    if keyspace == Keyspace::Records {
        row.claims.clear();
    } else if !row.claims.iter().all(Claim::is_live) {
        let Row { id, claims, .. } = row;
        match store.row(keyspace, *id)? {
            None if !claims.iter().any(Claim::is_live) => claims.clear(),
            known => {
                let known = known.map(|row| row.claims).unwrap_or_default();
                claims.retain(|c| c.is_live() || known.contains(c) || verify_release(*id, c));
            }
        }
    }
    Ok(())
}

fn claims_of(row: &Row) -> Write {
    Write {
        id: row.id,
        body: None,
        claims: row.claims.clone(),
    }
}

/// Whether the offered row has a body that this node lacks and has reason to keep.
fn is_wanted(keyspace: Keyspace, row: &Row, outcome: &Outcome) -> bool {
    let Outcome::Missing(kept) = outcome else {
        return false;
    };
    let stands = |claim: &Claim| claim.is_live() && !kept.iter().any(|kept| outranks(kept, claim));
    row.present && (keyspace == Keyspace::Records || row.claims.iter().any(stands))
}

fn answer(row: &Row, outcome: Outcome, is_giving_up: bool) -> Offered {
    let (verdict, mut kept) = match outcome {
        Outcome::Held(kept) | Outcome::Missing(kept) if is_giving_up => (Verdict::Leaving, kept),
        Outcome::Held(kept) => (Verdict::Held, kept),
        Outcome::Missing(kept) => (Verdict::Missing, kept),
        Outcome::Full => (Verdict::Full, Vec::new()),
    };
    kept.retain(|kept| row.claims.iter().any(|claim| outranks(kept, claim)));
    Offered {
        verdict,
        releases: kept,
    }
}
