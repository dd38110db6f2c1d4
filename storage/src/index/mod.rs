//! The rows by id: a table on disk as of the last checkpoint, and the later changes in memory.
//!
//! The table can open cleanly with rows missing. So the bucket sums are kept outside it, and no
//! answer comes from a bucket before its rows have been added up and found to match.

mod part_cache;
mod row_cache;
mod stored;
mod summary;

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use part_cache::{Part, PartCache};
use row_cache::RowCache;
pub(crate) use stored::{Stored, table_bytes};
pub(crate) use summary::{Bucket, Summary};

use crate::{
    BlockId, Error, Fingerprint, Keyspace, Result, Span,
    account::Accounts,
    disk::Table,
    journal::{Key, Position},
};

/// The table's one key that is no row: the journal position that its rows are complete up to.
const MARKER: &[u8] = &[0xff];

/// Returns whether to go on.
type Visit<'a> = &'a mut dyn FnMut(Key, &Stored) -> bool;

pub(crate) struct Index {
    /// Absent until there is something to flush, or while none can be opened.
    table: Option<Box<dyn Table>>,
    /// The table's size when it was last flushed.
    disk_bytes: u64,
    /// `None` is a discarded row.
    unflushed: BTreeMap<Key, Option<Stored>>,
    unflushed_bytes: u64,
    /// Never has a key of `unflushed`, so a flush cannot outdate it.
    row_cache: Mutex<RowCache>,
    part_cache: Mutex<PartCache>,
    buckets: BTreeMap<Bucket, Summary>,
    totals: [Summary; 2],
    accounts: Accounts,
    /// A bit for each bucket whose rows are known to match its sums.
    verified: [AtomicU64; Bucket::COUNT as usize / 64],
}

impl Index {
    /// An index whose rows should add up to `buckets` and `accounts`.
    pub fn new(
        table: Option<Box<dyn Table>>,
        buckets: BTreeMap<Bucket, Summary>,
        accounts: Accounts,
    ) -> Self {
        let mut totals = [Summary::default(); 2];
        buckets
            .iter()
            .for_each(|(bucket, summary)| totals[bucket.keyspace() as usize].add(summary));
        let verified = if table.is_some() { 0 } else { u64::MAX };
        Self {
            disk_bytes: table.as_ref().map_or(0, |table| table.disk_bytes()),
            table,
            unflushed: BTreeMap::new(),
            unflushed_bytes: 0,
            row_cache: Mutex::default(),
            part_cache: Mutex::default(),
            buckets,
            totals,
            accounts,
            verified: std::array::from_fn(|_| verified.into()),
        }
    }

    pub fn get(&self, key: Key) -> Result<Option<Stored>> {
        self.verify(Bucket::of(key))?;
        self.get_unverified(key)
    }

    pub fn get_unverified(&self, key: Key) -> Result<Option<Stored>> {
        match (self.unflushed.get(&key), &self.table) {
            (Some(row), _) => Ok(row.clone()),
            (None, Some(table)) => {
                if let Some(row) = self.row_cache.lock().get(key) {
                    return Ok(row);
                }
                let value = table.get(&key.encode())?;
                let row = value.map(|value| decode_row(&value)).transpose()?;
                self.row_cache.lock().keep(key, row.clone());
                Ok(row)
            }
            (None, None) => Ok(None),
        }
    }

    /// Visits the rows of `span` in order, skipping the buckets that `matters` rules out.
    pub fn scan(
        &self,
        keyspace: Keyspace,
        span: Span,
        matters: impl Fn(&Summary) -> bool,
        visit: Visit<'_>,
    ) -> Result<()> {
        for (bucket, part, summary) in self.parts(keyspace, span) {
            if matters(summary) {
                self.verify(bucket)?;
                if !self.scan_unverified(keyspace, part, visit)? {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Reads rows only in the two buckets that `span` may cut.
    pub fn fingerprint(&self, keyspace: Keyspace, span: Span) -> Result<Fingerprint> {
        let mut sum = Summary::default();
        for (bucket, part, summary) in self.parts(keyspace, span) {
            if part == bucket.span() {
                sum.add(summary);
            } else if summary.held > 0 {
                sum.add(&self.part(bucket, part)?.sum);
            }
        }
        Ok(sum.fingerprint())
    }

    /// The lowest id in `span` that has a row.
    pub fn first(&self, keyspace: Keyspace, span: Span) -> Result<Option<BlockId>> {
        let parts = self.parts(keyspace, span);
        let mut firsts = parts.map(|(bucket, part, _)| Ok(self.part(bucket, part)?.first));
        firsts.find_map(Result::transpose).transpose()
    }

    /// Adds up the rows of `span`, which lies within `bucket`.
    fn part(&self, bucket: Bucket, span: Span) -> Result<Part> {
        if let Some(part) = self.part_cache.lock().get(bucket, span) {
            return Ok(part);
        }
        let mut part: Part = Part::default();
        self.scan(bucket.keyspace(), span, |_| true, &mut |key, row| {
            part.sum.add(&Summary::of(key, row));
            part.first.get_or_insert(key.id);
            true
        })?;
        self.part_cache.lock().keep(bucket, span, part);
        Ok(part)
    }

    pub fn total(&self, keyspace: Keyspace) -> &Summary {
        &self.totals[keyspace as usize]
    }

    pub fn grand_total(&self) -> Summary {
        let [mut total, records] = self.totals;
        total.add(&records);
        total
    }

    /// The buckets that have rows.
    pub fn buckets(&self) -> &BTreeMap<Bucket, Summary> {
        &self.buckets
    }

    pub fn accounts(&self) -> &Accounts {
        &self.accounts
    }

    /// Replaces a row. `old` must be what [`Self::get`] gives now.
    pub fn replace(&mut self, key: Key, old: Option<&Stored>, new: Option<Stored>) {
        let mut change = new
            .as_ref()
            .map(|row| Summary::of(key, row))
            .unwrap_or_default();
        old.inspect(|row| change.subtract(&Summary::of(key, row)));
        self.totals[key.keyspace as usize].add(&change);
        let summary = self.buckets.entry(Bucket::of(key)).or_default();
        summary.add(&change);
        if summary.rows == 0 {
            self.buckets.remove(&Bucket::of(key));
        }
        old.inspect(|row| self.accounts.subtract(key, &row.state));
        new.iter()
            .for_each(|row| self.accounts.add(key, &row.state));
        self.restore(key, new);
    }

    /// Sets a row that the sums already count.
    pub fn restore(&mut self, key: Key, row: Option<Stored>) {
        let size = |row: &Option<Stored>| {
            row.as_ref()
                .map_or(Key::BYTES as u64, |row| table_bytes(&row.state))
        };
        self.row_cache.get_mut().forget(key);
        self.part_cache.get_mut().forget(Bucket::of(key));
        self.unflushed_bytes += size(&row);
        self.unflushed_bytes -= self.unflushed.insert(key, row).as_ref().map_or(0, size);
    }

    pub fn unflushed_bytes(&self) -> u64 {
        self.unflushed_bytes
    }

    pub fn disk_bytes(&self) -> u64 {
        self.disk_bytes
    }

    pub fn has_table(&self) -> bool {
        self.table.is_some()
    }

    /// Takes a table that has the same rows as the one before, which is closed first.
    pub fn open_table(&mut self, open: impl FnOnce() -> Result<Box<dyn Table>>) -> Result<()> {
        self.close_table();
        let table = open()?;
        self.disk_bytes = table.disk_bytes();
        self.table = Some(table);
        Ok(())
    }

    /// Closes the table. Every bucket must then be verified against its sums again.
    pub fn close_table(&mut self) {
        self.row_cache = Mutex::default();
        self.part_cache = Mutex::default();
        if self.table.take().is_some() {
            self.verified = std::array::from_fn(|_| 0.into());
        }
    }

    /// The journal position that the table says it is complete up to.
    pub fn marker(&self) -> Result<Option<Position>> {
        let value = self
            .table
            .as_ref()
            .map_or(Ok(None), |table| table.get(MARKER))?;
        Ok(value.and_then(|value| Position::decode(&mut &value[..])))
    }

    /// Writes the changed rows to the table. They stay in memory until [`Self::mark_flushed`], so
    /// reads go on meanwhile and a failure loses nothing.
    pub fn flush(&self, marker: Option<Position>) -> Result<()> {
        let table = self
            .table
            .as_deref()
            .ok_or_else(|| Error::index("it is not open"))?;
        for (key, row) in &self.unflushed {
            table.set(&key.encode(), row.as_ref().map(Stored::encode).as_deref())?;
        }
        finish(table, marker)
    }

    pub fn mark_flushed(&mut self) {
        self.unflushed.clear();
        self.unflushed_bytes = 0;
        self.disk_bytes = self.table.as_ref().map_or(0, |table| table.disk_bytes());
    }

    /// Writes every row to an empty table.
    pub fn copy_to(&self, table: &dyn Table, marker: Position) -> Result<()> {
        for bucket in self.buckets.keys() {
            let mut rows = Vec::new();
            self.scan(
                bucket.keyspace(),
                bucket.span(),
                |_| true,
                &mut |key, row| {
                    rows.push((key.encode(), row.encode()));
                    true
                },
            )?;
            rows.iter()
                .try_for_each(|(key, value)| table.set(key, Some(value)))?;
        }
        finish(table, Some(marker))
    }

    /// The buckets with rows that `span` touches, each with the part of it in the span.
    fn parts(
        &self,
        keyspace: Keyspace,
        span: Span,
    ) -> impl Iterator<Item = (Bucket, Span, &Summary)> {
        let range = Bucket::of(Key {
            keyspace,
            id: span.first,
        })..=Bucket::of(Key {
            keyspace,
            id: span.last,
        });
        let buckets = (!span.is_empty()).then(|| self.buckets.range(range));
        buckets
            .into_iter()
            .flatten()
            .map(move |(&bucket, summary)| {
                let Span { first, last } = bucket.span();
                (
                    bucket,
                    Span {
                        first: first.max(span.first),
                        last: last.min(span.last),
                    },
                    summary,
                )
            })
    }

    /// Checks, once for each open table, that a bucket's rows add up to the sums in the checkpoint.
    fn verify(&self, bucket: Bucket) -> Result<()> {
        let word = &self.verified[usize::from(bucket.0 / 64)];
        let bit = 1 << (bucket.0 % 64);
        if word.load(Relaxed) & bit != 0 {
            return Ok(());
        }
        let mut rows = 0;
        let mut check = 0u64;
        self.scan_unverified(bucket.keyspace(), bucket.span(), &mut |key, row| {
            rows += 1;
            check = check.wrapping_add(summary::check(key, row));
            true
        })?;
        let expected = self.buckets.get(&bucket).copied().unwrap_or_default();
        if (rows, check) != (expected.rows, expected.check) {
            return Err(Error::index(format_args!(
                "its rows from {} on differ from the checkpoint's",
                bucket.span().first
            )));
        }
        word.fetch_or(bit, Relaxed);
        Ok(())
    }

    /// Merges the table's rows with the changes in memory. Returns whether it reached the end.
    fn scan_unverified(&self, keyspace: Keyspace, span: Span, visit: Visit<'_>) -> Result<bool> {
        let first = Key {
            keyspace,
            id: span.first,
        };
        let last = Key {
            keyspace,
            id: span.last,
        };
        let mut changes = self.unflushed.range(first..=last).peekable();
        let mut going = true;
        if let Some(table) = &self.table {
            table.scan(&first.encode(), &last.encode(), &mut |mut key, value| {
                let key =
                    Key::decode(&mut key).ok_or_else(|| Error::index("a key is malformed"))?;
                let mut replaced = false;
                while going
                    && let Some((&changed, row)) = changes.next_if(|(changed, _)| **changed <= key)
                {
                    replaced = changed == key;
                    going = row.as_ref().is_none_or(|row| visit(changed, row));
                }
                going = going && (replaced || visit(key, &decode_row(value)?));
                Ok(going)
            })?;
        }
        Ok(going && changes.all(|(&key, row)| row.as_ref().is_none_or(|row| visit(key, row))))
    }
}

fn decode_row(value: &[u8]) -> Result<Stored> {
    Stored::decode(value).ok_or_else(|| Error::index("a row is malformed"))
}

fn finish(table: &dyn Table, marker: Option<Position>) -> Result<()> {
    if let Some(marker) = marker {
        let mut value = Vec::new();
        marker.encode(&mut value);
        table.set(MARKER, Some(&value))?;
    }
    table.flush()
}
