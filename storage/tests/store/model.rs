//! A seeded workload, and the plainest statement of what it should leave in a store.

use std::{collections::BTreeMap, time::Duration};

use dhtfs_storage::{
    Account, Block, BlockId, Charge, Claim, Keyspace, Outcome, Result, Row, Span, Store, Write,
};
use fastrand::Rng;

use crate::sample::{block, claim, noise, release};

#[derive(Debug, Clone)]
pub enum Step {
    Write(Keyspace, Vec<Write>),
    Discard(Vec<Row>),
    EmptyTrash,
    Compact,
    Checkpoint,
    Scrub,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Model(pub BTreeMap<(Keyspace, BlockId), Row>);

/// Few enough that steps often meet on one row. The first is empty.
pub fn blocks() -> Vec<Block> {
    let sizes = [
        0, 30, 90, 2048, 2049, 3000, 4000, 5000, 6000, 7000, 9000, 20_000,
    ];
    let records = [50, 3000].map(|len| Block::record([9; 16], noise(99, len).into()));
    (0..)
        .zip(sizes)
        .map(|(seed, len)| block(seed, len))
        .chain(records)
        .collect()
}

impl Step {
    /// Numbers rise with `time`, so that claims and releases keep overtaking each other.
    pub fn random(rng: &mut Rng, time: u64, blocks: &[Block], model: &Model) -> Self {
        match rng.u8(..20) {
            0..11 => {
                let keyspace = if rng.u8(..10) == 0 {
                    Keyspace::Records
                } else {
                    Keyspace::Blocks
                };
                let on_shelf: Vec<_> = blocks
                    .iter()
                    .filter(|block| block.keyspace() == keyspace)
                    .collect();
                let writes = (0..rng.u8(1..5)).map(|_| {
                    let block = on_shelf[rng.usize(..on_shelf.len())];
                    let device = u8::from(rng.u8(..8) == 0);
                    let number = time + rng.u64(..4);
                    let claim = if rng.u8(..5) < 2 {
                        release(device, number)
                    } else {
                        claim(device, number)
                    };
                    Write {
                        id: block.id(),
                        body: (rng.u8(..4) > 0).then(|| block.clone()),
                        claims: vec![claim],
                    }
                });
                Self::Write(keyspace, writes.collect())
            }
            11..13 => {
                let rows = model
                    .0
                    .iter()
                    .filter(|((keyspace, _), _)| *keyspace == Keyspace::Blocks && rng.u8(..3) == 0);
                Self::Discard(rows.map(|(_, row)| row.clone()).collect())
            }
            13 => Self::EmptyTrash,
            14..18 => Self::Compact,
            18 => Self::Checkpoint,
            _ => Self::Scrub,
        }
    }

    pub fn run(&self, store: &Store) -> Result<Vec<Outcome>> {
        match self {
            Self::Write(keyspace, writes) => return store.write(*keyspace, writes.clone()),
            Self::Discard(rows) => assert_eq!(store.discard(Keyspace::Blocks, rows)?, rows.len()),
            Self::EmptyTrash => drop(store.empty_trash(Duration::ZERO)?),
            Self::Compact => drop(store.compact()?),
            Self::Checkpoint => store.checkpoint()?,
            Self::Scrub => drop(store.scrub(10_000)?),
        }
        Ok(Vec::new())
    }
}

impl Model {
    /// The rows of `store`, having checked that each present body can be read, and that the
    /// accounts add up.
    pub fn of(store: &Store) -> Self {
        let mut model = Self::default();
        let charges = store.charges();
        let mut counted = BTreeMap::new();
        let rows =
            Keyspace::ALL.map(|keyspace| store.rows(keyspace, Span::ALL, usize::MAX).unwrap());
        for (keyspace, rows) in Keyspace::ALL.into_iter().zip(rows) {
            for row in rows {
                count(&mut counted, keyspace, &row);
                let body = store.read(keyspace, row.id).unwrap();
                let present =
                    body.is_some_and(|bytes| Block::verify(keyspace, row.id, bytes).is_ok());
                model.0.insert((keyspace, row.id), Row { present, ..row });
            }
        }
        assert_eq!(charges, counted);
        model
    }

    pub fn apply(&mut self, step: &Step) -> Vec<Outcome> {
        match step {
            Step::Write(keyspace, writes) => {
                return writes
                    .iter()
                    .map(|write| self.write(*keyspace, write))
                    .collect();
            }
            Step::Discard(rows) => self.0.retain(|_, row| !rows.contains(row)),
            Step::EmptyTrash => self
                .0
                .iter_mut()
                .for_each(|((keyspace, _), row)| row.present &= row.is_live(*keyspace)),
            Step::Compact | Step::Checkpoint | Step::Scrub => {}
        }
        Vec::new()
    }

    fn write(&mut self, keyspace: Keyspace, write: &Write) -> Outcome {
        let old = self.0.get(&(keyspace, write.id));
        let mut row = old.cloned().unwrap_or(Row {
            id: write.id,
            bytes: 0,
            present: false,
            claims: Vec::new(),
        });
        if keyspace == Keyspace::Blocks {
            row.claims.extend(&write.claims);
            row.claims
                .sort_by_key(|claim| (claim.device, !claim.number, claim.is_live()));
            row.claims.dedup_by_key(|claim: &mut Claim| claim.device);
        }
        if let Some(body) = write.body.as_ref().filter(|_| row.is_live(keyspace)) {
            (row.present, row.bytes) = (true, body.bytes().len() as u32);
        } else if old.is_none() {
            return Outcome::Missing(Vec::new());
        }
        self.0.insert((keyspace, write.id), row.clone());
        if row.present {
            Outcome::Held(row.claims)
        } else {
            Outcome::Missing(row.claims)
        }
    }

    /// A row that an interrupted step cannot explain: its claims and its body must each be as
    /// they were before the step or after it.
    pub fn stray(&self, before: &Self, after: &Self) -> Option<String> {
        let keys = [self, before, after]
            .into_iter()
            .flat_map(|model| model.0.keys());
        keys.map(|key| [self, before, after].map(|model| model.0.get(key)))
            .find_map(|rows| {
                let claims = rows.map(|row| row.map(|row| &row.claims));
                let present = rows.map(|row| row.is_some_and(|row| row.present));
                let explained =
                    claims[1..].contains(&claims[0]) && present[1..].contains(&present[0]);
                (!explained).then(|| format!("found, before, after: {rows:?}"))
            })
    }
}

/// Charges a row whose claims are all of one owner.
fn count(charges: &mut BTreeMap<Account, Charge>, keyspace: Keyspace, row: &Row) {
    let account = match row.claims.first() {
        Some(claim) => Account::Owner(claim.owner),
        None => Account::Address(row.id.address()),
    };
    let charge = charges.entry(account).or_default();
    if row.is_live(keyspace) {
        charge.live +=
            u64::from(row.bytes) + Charge::ITEM * u64::from(keyspace == Keyspace::Records);
    } else if row.present {
        charge.released += u64::from(row.bytes);
    }
    for claim in &row.claims {
        if claim.is_live() {
            charge.live += Charge::ITEM;
        } else {
            charge.released += Charge::ITEM;
        }
    }
}
