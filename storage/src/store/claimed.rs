//! Proving that a device's blocks are still here, without writing anything.

use super::Store;
use crate::{
    BlockId, IdPrefix, Keyspace, Result, Span,
    index::{Bucket, Stored},
    journal::Key,
};

/// A bucket with more rows than this for each block asked about is searched, not read through.
const ROWS_PER_SEEK: u64 = 16;

/// A block, and the number of the device's claim on it.
type Found = Option<(BlockId, u64)>;

impl Store {
    /// For each of the sorted `prefixes`, a block with that start that has a good body and a live
    /// claim of the device, and that claim's number. Equal prefixes get successive blocks.
    pub fn claimed(
        &self,
        owner: &[u8; 32],
        device: &[u8; 32],
        prefixes: &[IdPrefix],
    ) -> Result<Vec<Found>> {
        let number = |row: &Stored| {
            let mut claims = row.state.claims.iter();
            let claim =
                claims.find(|it| it.owner == *owner && it.device == *device && it.is_live());
            row.state.body.and(claim).map(|claim| claim.number)
        };
        self.with_sound_index(|| {
            let mut found: Vec<Found> = Vec::with_capacity(prefixes.len());
            for group in prefixes.chunk_by(|a, b| bucket_of(a) == bucket_of(b)) {
                let rows: u64 = (self.state.read().index.buckets().get(&bucket_of(&group[0])))
                    .map_or(0, |sums| sums.rows);
                let is_dense: bool = rows <= ROWS_PER_SEEK * group.len() as u64;
                for run in group.chunk_by(|a, b| is_dense || a == b) {
                    self.match_prefixes(run, &number, &mut found)?;
                }
            }
            // An answer must not rest on a copy that there is reason to doubt.
            if self.state.read().segments.has_suspects() {
                for entry in &mut found {
                    if let Some((id, _)) = *entry {
                        let key: Key = Key {
                            keyspace: Keyspace::Blocks,
                            id,
                        };
                        self.check_if_suspect(&mut self.writer.lock(), key)?;
                        *entry = self
                            .stored(key)?
                            .as_ref()
                            .and_then(number)
                            .map(|number| (id, number));
                    }
                }
            }
            Ok(found)
        })
    }

    /// Appends an entry to `found` for each of `prefixes`, from one scan.
    fn match_prefixes(
        &self,
        prefixes: &[IdPrefix],
        number: &dyn Fn(&Stored) -> Option<u64>,
        found: &mut Vec<Found>,
    ) -> Result<()> {
        let (Some(first), Some(last)) = (prefixes.first(), prefixes.last()) else {
            return Ok(());
        };
        let span: Span = Span {
            first: Span::of_prefix(first).first,
            last: Span::of_prefix(last).last,
        };
        let mut wanted = prefixes.iter().peekable();
        self.state.read().index.scan(
            Keyspace::Blocks,
            span,
            |sums| sums.held > 0,
            &mut |key, row| {
                let prefix: IdPrefix = key.id.prefix();
                while wanted.next_if(|it| **it < prefix).is_some() {
                    found.push(None);
                }
                if let Some(number) = number(row)
                    && wanted.next_if_eq(&&prefix).is_some()
                {
                    found.push(Some((key.id, number)));
                }
                wanted.peek().is_some()
            },
        )?;
        found.extend(wanted.map(|_| None));
        Ok(())
    }
}

fn bucket_of(prefix: &IdPrefix) -> Bucket {
    Bucket::of(Key {
        keyspace: Keyspace::Blocks,
        id: Span::of_prefix(prefix).first,
    })
}
