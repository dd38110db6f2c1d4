//! Moving the trash of a leaving node to the others, so that pruned blocks stay readable.

use std::sync::Arc;

use dhtfs_chord::Member;
use dhtfs_rpc::{Refusal, Request, Response, Verdict};
use dhtfs_storage::{Block, Claim, Keyspace, Outcome, Row, Write};
use tokio::time::{Instant, sleep};

use super::Repair;
use super::pace::portion;
use super::survey::RingArc;
use super::{POLL_INTERVAL, PassState};
use crate::disk::read::page;
use crate::peers::fetch::FetchResult;

const KEYSPACE: Keyspace = Keyspace::Blocks;

impl Repair {
    /// Offers each block in the trash down its preference list. The owner has given these blocks
    /// up, so the node leaves even if nobody has room for them.
    pub(super) async fn hand_over_trash(&self, passes: &mut PassState) {
        if self.disk.store().usage().trash_bytes == 0 {
            return;
        }
        let mut left_behind = 0;
        for arc in self.survey(KEYSPACE, &mut passes.absences).await {
            let mut rest = Some(arc.span);
            while let Some(span) = rest {
                let read = self.disk.read(move |store| page(store, KEYSPACE, span));
                let Ok((mut rows, next)) = read.await else {
                    break;
                };
                rows.retain(|row| row.present && !row.is_live(KEYSPACE));
                left_behind += self.place_trash(&arc, rows).await;
                rest = next;
            }
        }
        if left_behind > 0 {
            tracing::warn!(
                blocks = left_behind,
                "no other node took some of the trash: they are full, down or of an older release"
            );
        }
    }

    /// Returns how many of `rows` no node took.
    async fn place_trash(&self, arc: &RingArc, rows: Vec<Row>) -> usize {
        let mut copies = vec![0; rows.len()];
        for target in arc
            .preference_list
            .iter()
            .filter(|target| target.id != self.id)
        {
            let mut open: Vec<_> = (0..rows.len())
                .filter(|&i| copies[i] < arc.copies)
                .collect();
            while !open.is_empty() {
                let request = Request::OfferTrash {
                    from: Box::new((*self.chord.me()).clone()),
                    rows: open.iter().map(|&index| rows[index].clone()).collect(),
                };
                let reply = self.peers.call(target, request, Vec::new()).await;
                let Ok(Response::Verdicts(verdicts)) = reply.map(|reply| reply.response) else {
                    break;
                };
                for (index, verdict) in std::mem::take(&mut open).into_iter().zip(verdicts) {
                    match verdict {
                        Verdict::Held | Verdict::Released => copies[index] += 1,
                        Verdict::Missing => open.push(index),
                        Verdict::Full | Verdict::OverQuota | Verdict::Leaving => {}
                    }
                }
                if !open.is_empty() {
                    sleep(POLL_INTERVAL).await;
                }
            }
        }
        copies.iter().filter(|&&copies| copies == 0).count()
    }

    /// Answers [`Request::OfferTrash`]. `Released` is for a block whose time in this node's trash
    /// has run out, and `Missing` for one that the limit on repair has put off.
    pub(crate) async fn take_trash(
        &self,
        from: Member,
        rows: Vec<Row>,
    ) -> Result<Vec<Verdict>, Refusal> {
        if self.membership.is_leaving() {
            return Ok(vec![Verdict::Leaving; rows.len()]);
        }
        if rows.iter().any(|row| row.claims.is_empty()) {
            return Err(Refusal::Malformed);
        }
        // This also checks that every claim is a release with its owner's signature.
        let releases = rows
            .iter()
            .flat_map(|row| row.claims.iter().map(|&it| (row.id, it)));
        self.writer.release(releases.collect()).await?;

        let ids: Vec<_> = rows.iter().map(|row| row.id).collect();
        let known = self.disk.read(move |store| {
            let known = ids.iter().map(|&id| store.row(KEYSPACE, id));
            known.collect::<Result<Vec<_>, _>>()
        });
        let known = known.await?;
        let affordable = self
            .writer
            .affordable(KEYSPACE, rows.iter().map(as_live).collect());
        let verdict = |(known, fits): (Option<Row>, bool)| match known {
            Some(row) if row.present => Verdict::Held,
            Some(row) if !row.is_live(KEYSPACE) => Verdict::Released,
            None if fits => Verdict::Missing,
            _ => Verdict::Full,
        };
        let mut verdicts: Vec<_> = (known.into_iter().zip(affordable.await?))
            .map(verdict)
            .collect();
        self.fetch_trash(Arc::new(from), &rows, &mut verdicts)
            .await?;
        Ok(verdicts)
    }

    /// Fetches and stores the rows that are `Missing`, as far as the limit on repair allows.
    async fn fetch_trash(
        &self,
        from: Arc<Member>,
        rows: &[Row],
        verdicts: &mut [Verdict],
    ) -> Result<(), Refusal> {
        let mut wanted: Vec<_> = (0..rows.len())
            .filter(|&index| verdicts[index] == Verdict::Missing)
            .collect();
        let offered = Instant::now();
        let rate = self.limit_repair.now();
        let mut pace = self.fetching.lock().await;
        while !wanted.is_empty() && pace.wait(offered).await {
            let count = portion(rate, wanted.iter().map(|&index| rows[index].bytes));
            let batch: Vec<usize> = wanted.drain(..count).collect();
            let ids = batch.iter().map(|&index| rows[index].id).collect();
            let start = Instant::now();
            let bodies = self.peers.fetch(&from, KEYSPACE, ids).await;
            let mut fetched = Vec::new();
            let mut writes = Vec::new();
            let mut bytes = 0;
            for (index, got) in batch.into_iter().zip(bodies) {
                match got {
                    FetchResult::Body(block) => {
                        bytes += block.bytes().len() as u64;
                        fetched.push(index);
                        writes.extend(into_trash(&rows[index], block));
                    }
                    FetchResult::Later => wanted.push(index),
                    FetchResult::Nothing => verdicts[index] = Verdict::Full,
                }
            }
            pace.count(rate, start, bytes);
            let outcomes = self
                .disk
                .with(move |store| store.write(KEYSPACE, writes))
                .await?;
            for (index, pair) in fetched.into_iter().zip(outcomes.chunks(2)) {
                verdicts[index] = match pair {
                    [_, Outcome::Held(_)] => Verdict::Held,
                    _ => Verdict::Full,
                };
            }
        }
        Ok(())
    }
}

/// `row` as it was before its claims were released.
fn as_live(row: &Row) -> Row {
    let live = |&claim| Claim {
        release: None,
        ..claim
    };
    Row {
        claims: row.claims.iter().map(live).collect(),
        ..row.clone()
    }
}

/// A store takes a body only with a live claim, so the block is claimed and then released. In
/// one batch the two writes make a single change, and the live claim never reaches the disk.
fn into_trash(row: &Row, block: Block) -> [Write; 2] {
    let write = |body, claims| Write {
        id: row.id,
        body,
        claims,
    };
    [
        write(Some(block), as_live(row).claims),
        write(None, row.claims.clone()),
    ]
}
