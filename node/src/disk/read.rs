//! Requests that only look at this node's store.

use bytes::Bytes;
use dhtfs_rpc::limits::{MAX_BATCH_BYTES, MAX_BATCH_CLAIMS, MAX_BATCH_ITEMS};
use dhtfs_rpc::{Fetched, Refusal, Reply, Response, digest_of_ids};
use dhtfs_storage::{
    BlockId, Error as StoreError, Fingerprint, IdPrefix, Keyspace, Row, Span, Store,
};

use super::Disk;
use crate::disk::{DiskFault, FaultKind, refusal};

/// A page is read this many rows at a time, since each may have many claims.
const STEP_ROWS: usize = 64;

impl Disk {
    pub(crate) async fn get(
        &self,
        keyspace: Keyspace,
        ids: Vec<BlockId>,
        max_bytes: u32,
    ) -> Result<Reply, Refusal> {
        let mut room = MAX_BATCH_BYTES.min(max_bytes as usize);
        let read = self.read(move |store| {
            let mut found = Vec::new();
            let mut bodies = Vec::new();
            for id in ids {
                found.push(match store.row(keyspace, id)? {
                    Some(row) if row.present && row.bytes as usize > room => {
                        Fetched::Later(row.bytes)
                    }
                    Some(row) => match store.read(keyspace, id)? {
                        Some(body) => {
                            room = room.saturating_sub(body.len());
                            bodies.push(body);
                            Fetched::Body
                        }
                        None if row.is_live(keyspace) => Fetched::Damaged,
                        None => Fetched::Absent,
                    },
                    None => Fetched::Absent,
                });
            }
            Ok((found, bodies))
        });
        let (found, bodies) = read.await?;
        let response = Response::Fetched(found);
        Ok(Reply { response, bodies })
    }

    pub(crate) async fn get_range(
        &self,
        id: BlockId,
        offset: u32,
        bytes: u32,
    ) -> Result<Reply, Refusal> {
        let range = offset as usize..(offset as usize).saturating_add(bytes as usize);
        let read = self.read(move |store| {
            let body: Option<Bytes> = store.read(Keyspace::Blocks, id)?;
            // A copy, so that a slow reader does not hold the rest of the block in memory.
            Ok(body.and_then(|body| body.get(range).map(Bytes::copy_from_slice)))
        });
        let part: Option<Bytes> = read.await?;
        let found: Fetched = if part.is_some() {
            Fetched::Body
        } else {
            Fetched::Absent
        };
        Ok(Reply {
            response: Response::Fetched(vec![found]),
            bodies: part.into_iter().collect(),
        })
    }

    pub(crate) async fn claimed(
        &self,
        owner: [u8; 32],
        device: [u8; 32],
        prefixes: Vec<IdPrefix>,
    ) -> Result<Response, Refusal> {
        // The index may be in memory, and would vouch for copies on a failing disk.
        if let Some(fault) = self.confirmed_fault().await {
            return Err(refusal(fault));
        }
        let found = self.read(move |store| store.claimed(&owner, &device, &prefixes));
        let found: Vec<Option<(BlockId, u64)>> = found.await?;
        Ok(Response::Claimed {
            numbers: found
                .iter()
                .map(|it| it.map_or(0, |(_, number)| number))
                .collect(),
            digest: digest_of_ids(found.iter().flatten().map(|(id, _)| *id)),
            full: self.store().usage().full,
        })
    }

    pub(crate) async fn have(
        &self,
        keyspace: Keyspace,
        ids: Vec<BlockId>,
        verify: bool,
    ) -> Result<Response, Refusal> {
        let length = move |store: &Store, id| {
            if verify {
                store.verify(keyspace, id)?;
            }
            let row = store.row(keyspace, id)?;
            Ok(row.filter(|row| row.present).map(|row| row.bytes))
        };
        let lengths = self.read(move |store| ids.iter().map(|&id| length(store, id)).collect());
        lengths.await.map(Response::Have)
    }

    pub(crate) async fn rows(
        &self,
        keyspace: Keyspace,
        span: Span,
        owner: Option<[u8; 32]>,
    ) -> Result<Response, Refusal> {
        let (mut rows, rest) = self.read(move |store| page(store, keyspace, span)).await?;
        if let Some(owner) = owner {
            rows.retain_mut(|row| {
                row.claims.retain(|claim| claim.owner == owner);
                !row.claims.is_empty()
            });
        }
        Ok(Response::Rows { rows, rest })
    }

    pub(crate) async fn fingerprints(
        &self,
        keyspace: Keyspace,
        spans: Vec<Span>,
    ) -> Result<Vec<Fingerprint>, Refusal> {
        // The sums are in memory, and would tell repair that a failing disk has all its copies.
        let is_failing = |fault: &DiskFault| fault.kind == FaultKind::Io;
        if let Some(fault) = self.fault().filter(is_failing)
            && keyspace == Keyspace::Blocks
        {
            return Err(refusal(fault));
        }
        let each = move |store: &Store| {
            let prints = spans.iter().map(|&span| store.fingerprint(keyspace, span));
            prints.collect()
        };
        self.read(each).await
    }
}

/// The first rows of `span` that fit one message, and the part of the span after them.
pub(crate) fn page(
    store: &Store,
    keyspace: Keyspace,
    span: Span,
) -> Result<(Vec<Row>, Option<Span>), StoreError> {
    let mut rows = Vec::new();
    let mut rest = Some(span);
    while let Some(unread) = rest.filter(|_| rows.len() < MAX_BATCH_ITEMS) {
        let step = store.rows(keyspace, unread, STEP_ROWS)?;
        rest = (step.get(STEP_ROWS - 1)).and_then(|row| span.after(row.id));
        rows.extend(step);
        let count = fitting(&rows, u64::MAX);
        if count < rows.len() {
            rows.truncate(count);
            rest = rows.last().and_then(|row| span.after(row.id));
            break;
        }
    }
    Ok((rows, rest))
}

/// How many of the first `rows` fit one message and stand for at most `max_bytes` of bodies.
/// The first always does.
pub(crate) fn fitting(rows: &[Row], max_bytes: u64) -> usize {
    let mut claims = 0;
    let mut bytes = 0;
    let fits = |(index, row): &(usize, &Row)| {
        claims += row.claims.len();
        bytes += u64::from(row.bytes);
        *index == 0 || (claims <= MAX_BATCH_CLAIMS && bytes <= max_bytes)
    };
    let first = rows.iter().enumerate().take(MAX_BATCH_ITEMS);
    first.take_while(fits).count()
}
