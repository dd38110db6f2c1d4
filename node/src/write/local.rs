//! Writing to this node's store, within the quota and within bounds on memory.

use std::collections::BTreeSet;
use std::sync::Arc;

use dhtfs_certs::MemberId;
use dhtfs_rpc::{Record, Refusal, Use};
use dhtfs_storage::{Claim, Error as StoreError, Keyspace, Outcome, Row, Store, Write};

use super::Writer;
use crate::quota::Quota;

/// The most existing claims that the rows of one [`Store::write`] may have. The store holds several
/// copies of them meanwhile, and a short request can name rows that have many.
const MAX_CLAIMS_PER_WRITE: usize = 4096;

impl Writer {
    /// Writes what no quota refuses: releases, and claims that repair merges into rows. Each
    /// outcome has only the claims of the devices that its write names.
    pub(crate) async fn write(
        &self,
        keyspace: Keyspace,
        writes: Vec<Write>,
    ) -> Result<Vec<Outcome>, Refusal> {
        let write = move |store: &Store| write_in_batches(store, keyspace, writes);
        self.disk.with(write).await
    }

    /// Writes for `member`, or else for repair. What is over the quota gives `None`.
    pub(crate) async fn write_within_quota(
        &self,
        member: Option<MemberId>,
        keyspace: Keyspace,
        mut writes: Vec<Write>,
    ) -> Result<Vec<Option<Outcome>>, Refusal> {
        let quota = Arc::clone(&self.quota);
        let write = move |store: &Store| {
            if let Some(member) = member {
                let owners = writes.iter().filter_map(|write| owner_of(keyspace, write));
                if !quota.record_uses(owners.map(|owner| Use { member, owner })) {
                    return Ok(vec![None; writes.len()]);
                }
            }
            let rows: Vec<Row> = writes.iter().map(row_of).collect();
            let admission = quota.admit(store, member, keyspace, &rows)?;
            let mut fits = admission.fits.iter();
            writes.retain(|_| fits.next() == Some(&true));
            let mut outcomes = write_in_batches(store, keyspace, writes)?.into_iter();
            let outcome = |&fits: &bool| fits.then(|| outcomes.next()).flatten();
            Ok(admission.fits.iter().map(outcome).collect())
        };
        self.disk.with(write).await
    }

    /// Which of `rows` the quota would let repair bring.
    pub(crate) async fn affordable(
        &self,
        keyspace: Keyspace,
        rows: Vec<Row>,
    ) -> Result<Vec<bool>, Refusal> {
        let quota = Arc::clone(&self.quota);
        let judge =
            move |store: &Store| Ok(quota.admit(store, None, keyspace, &rows)?.fits.clone());
        self.disk.with(judge).await
    }

    /// The uses to send along with an offer of `rows`, and the rows.
    pub(crate) async fn with_uses(
        &self,
        keyspace: Keyspace,
        rows: Vec<Row>,
    ) -> Result<(Vec<Use>, Vec<Row>), Refusal> {
        let quota: Arc<Quota> = Arc::clone(&self.quota);
        self.disk
            .compute(move || Ok((quota.uses_behind(keyspace, &rows), rows)))
            .await
    }

    /// Records which members have used which owners. Returns false if a member has passed its limit
    /// on owners.
    pub(crate) async fn record_uses(&self, uses: Vec<Use>) -> Result<bool, Refusal> {
        let quota = Arc::clone(&self.quota);
        // This may save a file in the home, which can stall with the store's disk.
        let record_uses = move |_: &Store| Ok(quota.record_uses(uses));
        self.disk.with(record_uses).await
    }
}

/// [`Store::write`], a few rows at a time where they have many claims.
pub(crate) fn write_in_batches(
    store: &Store,
    keyspace: Keyspace,
    writes: Vec<Write>,
) -> Result<Vec<Outcome>, StoreError> {
    let device = |claim: &Claim| (claim.owner, claim.device);
    let mut outcomes = Vec::with_capacity(writes.len());
    let mut writes = writes.into_iter().peekable();
    while writes.peek().is_some() {
        let mut run = Vec::new();
        let mut claims = 0;
        while let Some(write) = writes.next_if(|_| claims < MAX_CLAIMS_PER_WRITE) {
            claims += (store.row(keyspace, write.id)?).map_or(0, |row| row.claims.len());
            run.push(write);
        }
        let named = |write: &Write| write.claims.iter().map(device).collect();
        let named: Vec<BTreeSet<_>> = run.iter().map(named).collect();
        let written = if keyspace == Keyspace::Records && run.iter().all(is_removal) {
            store.write_removals(run)?
        } else {
            store.write(keyspace, run)?
        };
        for (mut outcome, named) in written.into_iter().zip(named) {
            if let Outcome::Held(kept) | Outcome::Missing(kept) = &mut outcome {
                let is_named = |claim: &&Claim| named.contains(&device(claim));
                *kept = kept.iter().filter(is_named).copied().collect();
            }
            outcomes.push(outcome);
        }
    }
    Ok(outcomes)
}

/// Whether `write` is a record that its owner signed with no device, as all that remove something
/// are. The node can read no more of it.
fn is_removal(write: &Write) -> bool {
    let record = (write.body.as_ref()).and_then(|body| Record::parse(body.bytes()));
    record.is_some_and(|record| record.grant.device == record.grant.owner)
}

fn owner_of(keyspace: Keyspace, write: &Write) -> Option<[u8; 32]> {
    match keyspace {
        Keyspace::Blocks => write.claims.first().map(|claim| claim.owner),
        Keyspace::Records => Some(Record::parse(write.body.as_ref()?.bytes())?.grant.owner.0),
    }
}

fn row_of(write: &Write) -> Row {
    Row {
        id: write.id,
        bytes: (write.body.as_ref()).map_or(0, |body| body.bytes().len() as u32),
        present: write.body.is_some(),
        claims: write.claims.clone(),
    }
}
